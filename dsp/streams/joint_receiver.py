"""What a user with several antennas does to its one or two streams: it receives them with all its antennas together."""

from functools import lru_cache

import numpy as np

from dsp.delay import bulk_delay, delay_ramp, smooth_band

COVERS = np.array([[1, 1], [1, -1]], np.float32)
"""(stream, symbol): each of a user's streams sends the user's two pilot symbols times its row, so that they part."""
_NOISE_SHARES = np.array([1, 0.3])
"""A precoded gain has a long, weak tail in delay. Smoothing as if for less noise keeps more of it, and the mean of the
two results gains about 0.3 dB."""
_CHUNK = 64
_LOADING = 1e-6


def equalise_jointly(
    grid: np.ndarray, pilots: np.ndarray, subcarriers: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Separate `rank` streams in (users, antennas, 2 + symbols, F), which starts with the (users, 2, F) pilots.

    Returns (users, rank, symbols, F) unbiased symbols and their (users, rank, F) error variance. What the pilots leave
    unexplained gives the covariance R of noise and other users' streams, across the antennas. With the streams'
    (antennas, rank) gains G, the combiner is the one of least mean square error, which rejects that interference:

        (G^H R^-1 G + I)^-1 G^H R^-1.

    Source: Tse and Viswanath, "Fundamentals of Wireless Communication", 2005, section 8.3.3.
    """
    users, antennas = grid.shape[:2]
    parted = COVERS @ (grid[:, :, :2] * pilots[:, None].conj()).astype(complex) / 2
    unused = parted[:, :, rank:].reshape(users, antennas, -1)
    unexplained = np.concatenate([_far_delays(parted[:, :, :rank], subcarriers), unused], axis=-1)
    # Without the correction for the antennas, the inverse of a sample covariance is too large.
    covariance = 2 * unexplained @ unexplained.conj().mT / max(unexplained.shape[-1] - antennas, 1)
    floor = _LOADING * np.mean(np.abs(parted) ** 2, axis=(1, 2, 3)) + 1e-30
    whitening = np.linalg.inv(np.linalg.cholesky(covariance + floor[:, None, None] * np.eye(antennas)))

    gains, gain_var = _smoothed(whitening[:, None] @ parted[:, :, :rank].swapaxes(1, 2), subcarriers)
    gains = gains.transpose(0, 3, 1, 2)  # Each is G transposed.
    matched = gains.conj() / (1 + gain_var.sum(axis=1))[:, None, None, None]
    inverse = np.linalg.inv(matched @ gains.mT + np.eye(rank))
    error = np.diagonal(inverse, axis1=-2, axis2=-1).real
    passed = np.maximum(1 - error, 1e-6)
    combiner = (inverse @ matched @ whitening[:, None] / passed[..., None]).astype(np.complex64)
    symbols = np.einsum("ufra,uasf->ursf", combiner, grid[:, :, 2:].astype(np.complex64, copy=False))
    return symbols, np.maximum(error / passed, 1e-9).swapaxes(1, 2)


def _smoothed(noisy: np.ndarray, subcarriers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(users, rank, antennas, F) gains from whitened pilots, and the (users, rank) variance of their error.

    A precoded stream keeps nearly one direction across the band. Each direction is smoothed by itself, so that the
    noise in the weak ones is dropped.
    """
    directions = np.linalg.eigh(noisy @ noisy.conj().mT)[1]
    rows = (directions.conj().mT @ noisy).reshape(-1, 1, len(subcarriers))
    noise_var = np.repeat(0.5 * _NOISE_SHARES, len(rows))
    smooth, error_var = smooth_band(np.tile(rows, (len(_NOISE_SHARES), 1, 1)), subcarriers, noise_var, subcarriers)
    smooth = smooth.reshape(-1, *noisy.shape).mean(axis=0)
    error_var = error_var.reshape(-1, *noisy.shape[:3]).mean(axis=3) / _NOISE_SHARES[:, None, None]
    return directions @ smooth, error_var.mean(axis=0)


def _far_delays(gains: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """(users, antennas, rank, F) -> (users, antennas, samples) of what lies too far in delay to be a channel."""
    users, antennas, _, count = gains.shape
    delay = bulk_delay(gains.reshape(users, -1, count), subcarriers)
    centred = gains * delay_ramp(-delay, subcarriers)[:, None, None]
    chunks = np.array_split(np.arange(count), -(-count // _CHUNK))
    far = [centred[..., at] @ _far_basis(tuple((subcarriers[at] - subcarriers[at[0]]).tolist())) for at in chunks]
    return np.concatenate(far, axis=-1).reshape(users, antennas, -1)


@lru_cache(maxsize=16)
def _far_basis(subcarriers: tuple[int, ...]) -> np.ndarray:
    """(F, F / 3) orthonormal responses that paths within a quarter of a symbol of the strongest reach least."""
    return np.linalg.eigh(np.sinc(0.5 * np.subtract.outer(subcarriers, subcarriers)))[1][:, : len(subcarriers) // 3]
