"""From the sparse and the dense account of a channel to one answer."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dsp.transfer.auto.lattice import Lattice

LEAST_NOISE = 1e-12  # Of the signal's power. Below it, rounding would pass for paths.
_TEMPERATURE = 5.0  # The accounts' costs are approximate, so a difference counts for this much less.


class Account(NamedTuple):
    """An estimate of B channels of unit power, at the antennas that their lattice reaches."""

    channel: np.ndarray  # (B, subcarriers, antennas)
    error: np.ndarray  # (B,) expected squared error of one entry
    cost: np.ndarray  # (B,) negative log evidence


def blend(accounts: list[Account]) -> Account:
    """The average by evidence. Where the accounts disagree, that is error too."""
    channels, errors, costs = (np.array(each) for each in zip(*accounts, strict=True))
    weights = softmax(-costs / _TEMPERATURE, axis=0)
    mean = np.einsum("ab,absm->bsm", weights, channels)
    error = np.sum(weights * (errors + np.mean(abs(channels - mean) ** 2, axis=(2, 3))), axis=0)
    return Account(mean, error, costs.min(axis=0))


def normalise(values: np.ndarray, noise_var: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(B, S, N) values at unit power, their (B,) noise variances on that scale, and the scale, which may be zero."""
    peak = abs(values).max(axis=(1, 2), initial=0)  # Squares alone could overflow.
    values = values / np.where(peak > 0, peak, 1)[:, None, None]
    size = np.sqrt(np.mean(abs(values) ** 2, axis=(1, 2)))
    values[peak == 0], size[peak == 0] = 1, 1
    deviation = np.minimum(np.sqrt(noise_var), 1e3 * size * peak) / np.where(peak > 0, size * peak, 1)
    return np.ascontiguousarray(values / size[:, None, None]), np.maximum(deviation**2, LEAST_NOISE), size * peak


def at_all_antennas(account: Account, lattice: Lattice, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (B, subcarriers, M) channel at its own scale, zero where it is unknowable, and its (B,) expected NMSE."""
    channel = account.channel * scale[:, None, None]
    if not lattice.reached.all():
        channel, known = np.zeros((*channel.shape[:2], len(lattice.reached)), complex), channel
        channel[..., lattice.reached] = known
    flat = account.channel.reshape(len(channel), np.prod(account.channel.shape[1:]))
    power = np.vecdot(flat, flat).real / flat.shape[1]
    right = np.divide(power, power + account.error, out=np.zeros_like(power), where=(power > 0) & (scale > 0))
    return channel, 1 - right * lattice.reached.mean()
