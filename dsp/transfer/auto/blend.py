"""From the sparse and the dense account of a channel to one answer."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dsp.transfer.auto.lattice import Lattice

LEAST_NOISE = 1e-12  # Of the signal's power. Below it, rounding would pass for paths.
_SLACK = 0.4  # How far a learned spectrum's cost may be off, for each unknown. Smaller differences decide little.


class Account(NamedTuple):
    """An estimate of B channels of unit power, at the antennas that their lattice reaches."""

    channel: np.ndarray  # (B, subcarriers, antennas)
    error: np.ndarray  # (B,) expected squared error of one entry
    cost: np.ndarray  # (B,) negative log evidence
    freedom: np.ndarray  # (B,) effective number of complex unknowns
    belief: np.ndarray  # (B,) that the order found across the antennas is more than chance


def mean_power(values: np.ndarray) -> np.ndarray:
    """The mean squared magnitude over the last two axes."""
    flat = values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
    return np.vecdot(flat, flat).real / flat.shape[-1]


def blend(sparse: Account, dense: list[Account], lattice: Lattice, noise: np.ndarray | float) -> Account:
    """The average by evidence, shrunk toward zero at the antennas that do not receive as far as it may be chance."""
    channels, errors, costs, freedoms, beliefs = (np.array(each) for each in zip(sparse, *dense, strict=True))
    weights = softmax(-costs / np.maximum(_SLACK * freedoms.max(axis=0), 1), axis=0)
    mean = np.einsum("ab,absm->bsm", weights, channels)
    # The weights are cautious, against a rare bad miss. The error to expect takes the evidence more at its word.
    error = np.average(errors + mean_power(channels - mean), axis=0, weights=weights**3)
    doubt = (1 - beliefs[1:].max(axis=0)) * (1 - weights[0] * sparse.belief)
    mean *= 1 - doubt[:, None, None] * lattice.unseen
    error += doubt * np.maximum(lattice.unseen.mean() * (1 - noise) - error, 0)
    return Account(mean, error, costs.min(axis=0), freedoms.max(axis=0), 1 - doubt)


def normalise(values: np.ndarray, noise_var: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(B, S, N) values at unit power, their (B,) noise variances on that scale, and the scale, which may be zero."""
    peak = abs(values).max(axis=(1, 2), initial=0)  # Squares alone could overflow.
    values = values / np.where(peak > 0, peak, 1)[:, None, None]
    size = np.sqrt(mean_power(values))
    values[peak == 0], size[peak == 0] = 1, 1
    deviation = np.minimum(np.sqrt(noise_var), 1e3 * size * peak) / np.where(peak > 0, size * peak, 1)
    return np.ascontiguousarray(values / size[:, None, None]), np.maximum(deviation**2, LEAST_NOISE), size * peak


def at_all_antennas(account: Account, lattice: Lattice, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (B, subcarriers, M) channel at its own scale, zero where it is unknowable, and its (B,) expected NMSE."""
    channel = account.channel * scale[:, None, None]
    if not lattice.reached.all():
        channel, known = np.zeros((*channel.shape[:2], len(lattice.reached)), complex), channel
        channel[..., lattice.reached] = known
    power = mean_power(account.channel)
    right = np.divide(power, power + account.error, out=np.zeros_like(power), where=(power > 0) & (scale > 0))
    return channel, 1 - right * lattice.reached.mean()
