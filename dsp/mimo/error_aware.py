"""Precoding that knows how far off each part of the channel estimate may be."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import broadcast, complex64_array, one_variance, variance
from dsp.csi import ChannelEstimate
from dsp.mimo.error import (
    beam_covariance,
    columns,
    diagonal_error_var,
    hermitian,
    scale_users,
    sounded_basis,
    times_covariance,
)
from dsp.mimo.inversion import inverse_beams, unit_rows
from dsp.mimo.leakage_cost import LEAST_LOADING, leakage_costs

_SUBCARRIERS_AT_ONCE = 4  # Every user's basis on a whole band would take more memory than all the rest of a frame.


def error_aware_precoder(channel: ArrayLike, error_var: ArrayLike, noise_var: float) -> np.ndarray:
    """Weights that give each user the most signal for the leakage that they are expected to cause, plus noise.

    For the (K, M) estimate H of one subcarrier, whose entry for user k and antenna m has the error variance v[k, m],

        W = (H^H H + diag(sum_k v[k]) + noise_var I)^-1 H^H,

    and each column is then scaled to unit norm. An antenna whose channel is a guess gets little power, so the weights
    move smoothly between zero forcing on the whole array and zero forcing on the antennas that are known.

    Args:
        channel: (K, ..., M) estimate, at any scale.
        error_var: (K, M) in the units of the channel squared, or any shape that broadcasts to it.
        noise_var: of a user's receiver, in the same units.

    Returns:
        (K, ..., M) complex64 weights.

    Source: the leakage criterion of Sadek, Tarighat and Sayed (IEEE Trans. Wireless Commun., 2007), in expectation
    over the error, which gives the MMSE precoder of Bjornson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017.

    Example:
        >>> weights = error_aware_precoder([[1, 1]], error_var=[[0, 0.99]], noise_var=0.01)
        >>> round(float(abs(weights[0, 1] / weights[0, 0])), 3)
        0.01
    """
    channel = complex64_array("channel", channel, "users, ..., antennas")
    errors = broadcast("error_var", variance("error_var", error_var), (len(channel), channel.shape[-1]), float)
    flat = channel.reshape(len(channel), int(np.prod(channel.shape[1:-1])), channel.shape[-1])
    csi = ChannelEstimate(flat, errors, one_variance("noise_var", noise_var))
    return leakage_weights(csi).reshape(channel.shape)


def error_aware_weights(csi: ChannelEstimate) -> np.ndarray:
    """`leakage_weights`, with the leakage to each user counted by the rate that it would cost that user.

    A user whose own error already drowns it in interference, such as one who walks, then no longer keeps all the others
    off the antennas that it is unsure of.
    """
    if csi.sounded is not None:
        return leakage_weights(csi)
    cost = leakage_costs(csi.channel, diagonal_error_var(csi), csi.noise_var)
    return leakage_weights(scale_users(csi, cost) if (cost != 1).any() else csi)


def leakage_weights(csi: ChannelEstimate) -> np.ndarray:
    """`error_aware_precoder`, with the error's low-rank part and the sounded beams beside the bare diagonal."""
    if not (power := float(np.vdot(csi.channel, csi.channel).real)) and not csi.channel.any():
        return np.zeros(csi.channel.shape, np.complex64)
    least = LEAST_LOADING * min(power, 1e38) / csi.channel.size + 1e-300
    loading = np.maximum(diagonal_error_var(csi).sum(axis=0) + csi.noise_var, least)
    if csi.error_basis is None and csi.sounded is None:
        whitening = np.sqrt(loading.min() / loading).astype(np.float32)
        whitened = np.asarray(csi.channel * whitening, np.complex64)
        return unit_rows(inverse_beams(whitened, loading.min()).weights * whitening)

    users, subcarriers, antennas = csi.channel.shape
    bases = np.zeros((users, 0, antennas)) if csi.error_basis is None else csi.error_basis.astype(complex)
    rows, matched = bases.reshape(-1, antennas), columns(csi.channel.conj())
    solved, along = _solve_for_errors(csi, loading, rows, matched)
    inverse_gram = np.linalg.inv(hermitian(matched) @ solved + np.eye(users))
    weights = solved @ inverse_gram
    if rows.any() and not (csi.sounded and csi.sounded.covers_basis):
        along = np.broadcast_to(along, (subcarriers, antennas, len(rows)))
        for first in range(0, subcarriers, _SUBCARRIERS_AT_ONCE):
            few = slice(first, first + _SUBCARRIERS_AT_ONCE)
            rest = along[few] - weights[few] @ (hermitian(matched[few]) @ along[few])
            weights[few] = _without_own_basis(weights[few], rest.reshape(len(rest), antennas, users, -1), bases)
    return unit_rows(weights.transpose(2, 0, 1))


def _solve_for_errors(
    csi: ChannelEstimate, loading: np.ndarray, rows: np.ndarray, matched: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A^-1 `matched` and A^-1 `rows`^H, where A is the noise plus all users' error covariances."""
    # Woodbury's identity keeps the inverses small.
    scaled = hermitian(rows) / loading[:, None]
    along = scaled @ np.linalg.inv(np.eye(len(rows)) + rows @ scaled)

    def solve(right: np.ndarray) -> np.ndarray:
        return right / loading[:, None] - along @ (hermitian(scaled) @ right)

    solved = solve(matched)
    if csi.sounded is None or not (reported := np.isfinite(csi.sounded.error_var)).any():
        return solved, along
    # The users that reported are pooled as one. That is exact if their errors are alike, and cautious otherwise.
    beams = columns(csi.sounded.beams)
    pooled_var = diagonal_error_var(csi)[reported].sum(axis=0)
    spread = times_covariance(pooled_var, sounded_basis(csi, reported), beams)
    solved_spread = solve(spread)
    inner = beam_covariance(beams, spread, csi.sounded.error_var[reported].sum()) - hermitian(spread) @ solved_spread
    gain = solved_spread @ np.linalg.inv(inner)
    return solved + gain @ (hermitian(spread) @ solved), along + gain @ (hermitian(spread) @ along)


def _without_own_basis(weights: np.ndarray, along: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Take each user's own (R, M) basis B out of the matrix whose inverse gave the (F, M, K) weights.

    What a beam sends along its own user's paths is signal, not leakage. `along` (F, M, K, R) is that inverse times B^H.
    """
    along, own = along.transpose(0, 2, 1, 3), weights.mT[..., None]
    rest = np.eye(bases.shape[1]) - bases @ along
    return (own + along @ np.linalg.solve(rest, bases @ own))[..., 0].mT
