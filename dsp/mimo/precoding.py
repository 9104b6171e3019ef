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
    """Weights that give each user the most power, heedless of the others.

    With h_k the (M,) channel of user k on one subcarrier,

        w_k = conj(h_k) / |h_k|.

    Args:
        channel: (K, ..., M), at any scale.

    Returns:
        (K, ..., M) weights.

    Source: Bjornson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, section 4.3.

    Example:
        >>> weights = maximum_ratio([[3, 4j]])
        >>> round(float(abs(weights[0] @ [3, 4j])), 5)
        5.0
    """
    return unit_rows(finite_array("channel", channel, _CHANNEL_AXES).conj())


def zero_forcing(channel: ArrayLike) -> np.ndarray:
    """Weights that put a null on every other user.

    With H the (K, M) channel of one subcarrier,

        W = H^H (H H^H)^-1,

    and each column is then scaled to unit norm. Users in the same place share a beam. With more users than antennas the
    nulls are a least-squares fit.

    Args:
        channel: (K, ..., M), at any scale.

    Returns:
        (K, ..., M) weights.

    Source: Bjornson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, section 4.3.

    Example:
        >>> channel = np.array([[1, 1], [0, 1]])
        >>> abs(channel @ zero_forcing(channel).T).astype(float).round(3)
        array([[1.   , 0.   ],
               [0.   , 0.707]])
    """
    return _inverse(complex64_array("channel", channel, _CHANNEL_AXES), 0)


def regularised_zero_forcing(channel: ArrayLike, noise_var: float, error_var: ArrayLike = 0) -> np.ndarray:
    """Weights with the best ratio of signal to expected leakage plus noise, where every antenna is known equally well.

    Any beam of unit norm leaks the power v_k to user k through the error of its estimate, wherever it points. So

        W = H^H (H H^H + (noise_var + sum_k v_k) I)^-1,

    and each column is then scaled to unit norm.

    Args:
        channel: (K, ..., M) estimate H, at any scale.
        noise_var: of a user's receiver, in the units of the channel squared.
        error_var: (K,) variance v_k of one entry of each user's channel error, in the same units.

    Returns:
        (K, ..., M) weights.

    Source: Peel, Hochwald and Swindlehurst, IEEE Trans. Commun., 2005.

    Example:
        Where noise outweighs interference, nulls are not worth their cost.

        >>> channel = [[1, 1], [0, 1]]
        >>> np.allclose(regularised_zero_forcing(channel, noise_var=1e6), maximum_ratio(channel), atol=1e-4)
        True
    """
    channel = complex64_array("channel", channel, _CHANNEL_AXES)
    errors = broadcast("error_var", variance("error_var", error_var), channel.shape[:1])
    return _inverse(channel, one_variance("noise_var", noise_var) + errors.sum())


def _inverse(channel: np.ndarray, loading: float) -> np.ndarray:
    users, *between, antennas = channel.shape
    return inverse_beams(channel.reshape(users, math.prod(between), antennas), loading).weights.reshape(channel.shape)


def precode(symbols: ArrayLike, weights: ArrayLike) -> np.ndarray:
    """Put each user's symbols on its beam, and add the users up.

    Antenna m sends, in symbol t on subcarrier f,

        x[m, t, f] = sum_k weights[k, f, m] symbols[k, t, f].

    Args:
        symbols: (K, symbols, F).
        weights: (K, F, M).

    Returns:
        The (M, symbols, F) grid, complex64.

    Example:
        >>> precode(symbols=[[[1]], [[-1]]], weights=[[[1, 1]], [[0, 1]]]).real.ravel()
        array([1., 0.], dtype=float32)
    """
    symbols = complex64_array("symbols", symbols, "users, symbols, subcarriers")
    weights = complex64_array("weights", weights, "users, subcarriers, antennas")
    if symbols.shape[::2] != weights.shape[:2]:
        raise ValueError(
            f"symbols (users, symbols, subcarriers) {symbols.shape} do not fit "
            f"weights (users, subcarriers, antennas) {weights.shape}"
        )
    # The grid stays in the product's memory order, which modulation reads just as quickly.
    return (weights.transpose(1, 2, 0) @ np.ascontiguousarray(symbols.transpose(2, 0, 1))).transpose(1, 2, 0)


def limit_peak(samples: ArrayLike, peak: float = 0.98, in_place: bool = False) -> tuple[np.ndarray, float]:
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
    return np.multiply(samples, np.float32(scale), out=samples if in_place else None), scale


def downlink_sinr(channel: ArrayLike, weights: ArrayLike, noise_var: float) -> np.ndarray:
    """The SINR that some weights give each user on a channel, with symbols of unit power.

        SINR_k = |h_k w_k|^2 / (sum over j != k of |h_k w_j|^2 + noise_var).

    Args:
        channel, weights: (K, ..., M).
        noise_var: of a user's receiver, in the units of the channel squared.

    Returns:
        (K, ...) power ratios.

    Source: Bjornson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, section 4.3.

    Example:
        >>> downlink_sinr(channel=[[1, 0.5], [0, 1]], weights=np.eye(2), noise_var=0.25)
        array([2., 4.])
    """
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
