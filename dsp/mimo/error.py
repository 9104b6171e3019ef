"""What a channel estimate's error lets through. Weights here are columns, (F, M, J); `dsp.csi` has the model."""

from dataclasses import replace

import numpy as np

from dsp.csi import ChannelEstimate

_FEW_SUBCARRIERS = 4


def few_subcarriers(count: int) -> slice:
    """Enough of a band of `count` subcarriers for a statistic that varies little over it."""
    step = max(1, count // _FEW_SUBCARRIERS)
    return slice(step // 2, None, step)


def columns(weights: np.ndarray) -> np.ndarray:
    """(J, F, M) -> (F, M, J), in double precision."""
    return np.ascontiguousarray(weights.transpose(1, 2, 0), complex)


def hermitian(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each."""
    return matrices.conj().mT


def times_covariance(variance: np.ndarray, basis: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
    """C W, for the covariance C of an (M,) `variance` and (R, M) `basis`."""
    product = variance[:, None] * weights
    return product if basis is None else product + hermitian(basis) @ (basis @ weights)


def beam_covariance(beams: np.ndarray, spread: np.ndarray, error_var: float) -> np.ndarray:
    """(F, S, S) V^H C V + s I: of the reported gains about their prediction, given `spread` = C V."""
    gram = hermitian(beams) @ spread
    floor = 1e-12 * np.abs(gram).max(initial=0) + 1e-60
    return gram + max(error_var, floor) * np.eye(beams.shape[-1])


def sounded_basis(csi: ChannelEstimate, users: int | np.integer | np.ndarray) -> np.ndarray | None:
    """(rows, M) of some users' low-rank error, if the sounded beams shrink it."""
    if csi.error_basis is None or csi.sounded is None or not csi.sounded.covers_basis:
        return None
    return csi.error_basis[users].reshape(-1, csi.error_basis.shape[-1])


def scale_users(csi: ChannelEstimate, power: np.ndarray) -> ChannelEstimate:
    """Each user's row and its error at (K,) times the power. Any sounded beams are left as they are."""
    amplitude = np.sqrt(power).astype(np.float32)[:, None, None]
    basis = None if csi.error_basis is None else csi.error_basis * amplitude
    return replace(csi, channel=csi.channel * amplitude, error_var=csi.error_var * power[:, None], error_basis=basis)


def diagonal_error_var(csi: ChannelEstimate) -> np.ndarray:
    """`error_var` as (K, M)."""
    shape = csi.channel.shape[::2]
    return csi.error_var if np.shape(csi.error_var) == shape else np.broadcast_to(csi.error_var, shape)


def total_error_var(csi: ChannelEstimate) -> np.ndarray:
    """(K, M) error variance at each antenna, leaving any sounded beams aside."""
    variance = diagonal_error_var(csi)
    return variance if csi.error_basis is None else variance + np.sum(np.abs(csi.error_basis) ** 2, axis=1)


def mean_error_var(csi: ChannelEstimate) -> np.ndarray:
    """(K,) error variance of one entry, over all antennas, leaving any sounded beams aside."""
    return total_error_var(csi).mean(axis=1)


def error_power(csi: ChannelEstimate, weights: np.ndarray) -> np.ndarray:
    """(K, F, J) power of each of (J, F, M) weights that is expected to reach each user through its error."""
    variance = diagonal_error_var(csi)
    power = (np.abs(weights) ** 2 @ variance.T).T
    if csi.error_basis is not None:
        along = weights.reshape(-1, weights.shape[-1]) @ csi.error_basis.mT
        power = power + np.sum(np.abs(along) ** 2, axis=-1).reshape(len(variance), *weights.shape[:2]).mT
    if csi.sounded is None:
        return power
    beams, sent = columns(csi.sounded.beams), columns(weights)
    for user in np.flatnonzero(np.isfinite(csi.sounded.error_var)):
        spread = times_covariance(variance[user], sounded_basis(csi, user), beams)
        overlap = hermitian(spread) @ sent
        explained = np.linalg.solve(beam_covariance(beams, spread, csi.sounded.error_var[user]), overlap)
        power[user] -= np.vecdot(overlap.mT, explained.mT).real
    return np.maximum(power, 0)


def predicted_sinr(csi: ChannelEstimate, weights: np.ndarray) -> np.ndarray:
    """The SINR that each user should get from some weights, as far as the estimate and its error can tell.

    With h_k the estimate of user k on one subcarrier, C_k its error covariance and w_j the weights of user j,

        SINR_k = |h_k w_k|^2 / (sum over j != k of (|h_k w_j|^2 + w_j^H C_k w_j) + noise_var).

    The error along a user's own beam is left out, since the user measures that from its precoded pilots.

    Args:
        csi: of the K served users.
        weights: (K, F, M).

    Returns:
        (K, F) power ratios.

    Source: Bjornson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, section 4.3.

    Example:
        >>> csi = ChannelEstimate(np.eye(2)[:, None], error_var=np.full((2, 2), 0.04), noise_var=0.01)
        >>> predicted_sinr(csi, weights=np.eye(2)[:, None]).round(6)
        array([[20.],
               [20.]])
    """
    signal, interference = beam_gains(csi, weights)
    return signal / np.maximum(interference.sum(axis=2) + csi.noise_var, 1e-15 * signal + 1e-300)


def beam_gains(csi: ChannelEstimate, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (K, F, M) weights: each user's (K, F) power from its own beam, and (K, F, K) from each of the others."""
    if weights.shape != csi.channel.shape:
        raise ValueError(f"channel {csi.channel.shape} and weights {weights.shape} must have the same shape")
    gain = np.abs(csi.channel.transpose(1, 0, 2) @ weights.transpose(1, 2, 0)).transpose(1, 0, 2).astype(float) ** 2
    others = ~np.eye(len(weights), dtype=bool)[:, None]
    return np.einsum("kfk->kf", gain), (gain + error_power(csi, weights)) * others
