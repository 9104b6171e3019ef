"""Linear downlink precoding, with unit power for each user.

User k hears `sum_m channel[k, ..., m] * weights[j, ..., m]` of stream j. Weights are complex64 and have unit norm
along the antennas, except that a user whose channel is zero gets none.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import broadcast, complex64_array, finite_array, one_variance, variance
from dsp.mimo.inversion import inverse_beams, unit_rows

_CHANNEL_AXES = "users, ..., antennas"


def maximum_ratio(channel: ArrayLike) -> np.ndarray:
    """Channel (K, ..., M) -> weights (K, ..., M) that give each user the most power, heedless of the others."""
    return unit_rows(finite_array("channel", channel, _CHANNEL_AXES).conj())


def zero_forcing(channel: ArrayLike) -> np.ndarray:
    """Channel (K, ..., M) -> weights (K, ..., M) that put a null on every other user.

    Users in the same place share a beam. With more users than antennas the nulls are a least-squares fit.
    """
    return _inverse(complex64_array("channel", channel, _CHANNEL_AXES), 0)


def regularised_zero_forcing(channel: ArrayLike, noise_var: float, error_var: ArrayLike = 0) -> np.ndarray:
    """Channel (K, ..., M) -> weights (K, ..., M) with the best ratio of signal to expected leakage plus noise.

    `error_var` (K,) is the variance of one entry of each user's channel error. Any beam of unit norm leaks that much
    power to that user, wherever it points, so the regularisation is `noise_var + sum(error_var)`.
    """
    channel = complex64_array("channel", channel, _CHANNEL_AXES)
    errors = broadcast("error_var", variance("error_var", error_var), channel.shape[:1])
    return _inverse(channel, one_variance("noise_var", noise_var) + errors.sum())


def _inverse(channel: np.ndarray, loading: float) -> np.ndarray:
    users, *between, antennas = channel.shape
    return inverse_beams(channel.reshape(users, math.prod(between), antennas), loading).weights.reshape(channel.shape)


def precode(symbols: ArrayLike, weights: ArrayLike) -> np.ndarray:
    """Symbols (K, symbols, F) and weights (K, F, M) -> grid (M, symbols, F), complex64."""
    symbols = complex64_array("symbols", symbols, "users, symbols, subcarriers")
    weights = complex64_array("weights", weights, "users, subcarriers, antennas")
    if symbols.shape[::2] != weights.shape[:2]:
        raise ValueError(
            f"symbols (users, symbols, subcarriers) {symbols.shape} do not fit "
            f"weights (users, subcarriers, antennas) {weights.shape}"
        )
    # The grid stays in the product's memory order, which modulation reads just as quickly.
    return (weights.transpose(1, 2, 0) @ np.ascontiguousarray(symbols.transpose(2, 0, 1))).transpose(1, 2, 0)


def limit_peak(samples: ArrayLike, peak: float = 0.98) -> tuple[np.ndarray, float]:
    """Scale the samples (...) of the whole array by one factor, at most 1, so that no I or Q value passes `peak`.

    Returns the samples (complex64) and the factor. One factor for all antennas keeps the beams and their nulls.
    """
    samples = complex64_array("samples", samples, "...")
    if not 0 < peak < np.inf:
        raise ValueError(f"peak must be a positive share of full scale; got {peak}")
    parts = samples.ravel(order="K").view(np.float32)
    highest = float(max(parts.max(initial=0), -parts.min(initial=0)))
    if highest <= peak:
        return samples, 1.0
    scale = peak / highest * (1 - 2**-22)  # The margin covers rounding to single precision.
    return samples * np.float32(scale), scale


def downlink_sinr(channel: ArrayLike, weights: ArrayLike, noise_var: float) -> np.ndarray:
    """Channel and weights (K, ..., M) -> each user's SINR (K, ...), as a power ratio."""
    channel = finite_array("channel", channel, _CHANNEL_AXES).astype(np.complex128, copy=False)
    weights = finite_array("weights", weights, _CHANNEL_AXES)
    noise_var = one_variance("noise_var", noise_var)
    if channel.shape != weights.shape:
        raise ValueError(f"channel {channel.shape} and weights {weights.shape} must have the same shape")
    power = np.abs(np.moveaxis(channel, 0, -2) @ np.moveaxis(weights, 0, -1)) ** 2
    signal = np.diagonal(power, axis1=-2, axis2=-1)
    unwanted = power.sum(axis=-1, where=~np.eye(len(channel), dtype=bool)) + noise_var
    # The floor keeps a perfect, noiseless link finite.
    sinr = np.divide(signal, np.maximum(unwanted, 1e-30 * signal), out=np.zeros_like(unwanted), where=signal > 0)
    return np.moveaxis(sinr, -1, 0)
