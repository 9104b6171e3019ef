"""Two looks at one channel. Each has a gain, a phase and a delay of its own, from the user's oscillator and clock."""

import numpy as np
import scipy.fft

from dsp.delay import Centred, centred


def mean_power(values: np.ndarray) -> np.ndarray:
    """The mean squared magnitude over the last two axes."""
    flat = values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
    return np.vecdot(flat, flat).real / max(flat.shape[-1], 1)


def best_fit(
    older: np.ndarray, newer: np.ndarray, subcarriers: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The (...) gain and delay, in cycles per subcarrier, that bring (..., F, columns) `older` nearest to `newer`.

    For a weighted fit, `weights` is `older` times the inverse covariance of the difference.
    """
    gain, found = _fitted(older, newer, subcarriers, weights)
    shape = np.broadcast_shapes(older.shape, newer.shape)[:-2]
    return gain.reshape(shape), found.delay.reshape(shape)


def best_gain(
    older: np.ndarray, newer: np.ndarray, subcarriers: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """`best_fit` as a (..., F) response."""
    gain, found = _fitted(older, newer, subcarriers, weights)
    return (gain[:, None] * found.ramp).reshape(np.broadcast_shapes(older.shape, newer.shape)[:-1])


def best_ramp(older: np.ndarray, newer: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """(B, F) the ramp alone that gives (B, F, columns) `older` the timing of `newer`."""
    return centred(np.vecdot(older, newer)[:, None], subcarriers).ramp


def _fitted(
    older: np.ndarray, newer: np.ndarray, subcarriers: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, Centred]:
    weights = older if weights is None else weights
    found = centred(np.vecdot(weights, newer).reshape(-1, 1, len(subcarriers)), subcarriers)
    energy = np.vecdot(weights, older).real.sum(axis=-1, dtype=float).ravel() + 1e-300
    return found.parts.sum(axis=-1).view(complex).ravel() / energy, found


def align(estimate: np.ndarray, reference: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """Give each of (..., F, antennas) estimates the gain, phase and delay that bring it nearest its reference."""
    return estimate * best_gain(estimate, reference, subcarriers)[..., None]


def misfit(older: np.ndarray, newer: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """(...) the share of the power of (..., F, columns) `newer` that `older` misses, at a (..., F) gain."""
    return mean_power(newer - older * gain[..., None]) / (mean_power(newer).astype(float) + 1e-300)


def independent_subcarriers(channel: np.ndarray) -> np.ndarray:
    """(...) how many independent samples the subcarriers of (..., F, antennas) channels are worth: 1 if flat."""
    count = channel.shape[-2]
    spectra = scipy.fft.fft(channel, 2 * count, axis=-2)
    correlation = np.abs(np.fft.rfft(np.vecdot(spectra, spectra).real.astype(float))[..., :count]) ** 2
    pairs = count - np.arange(count)
    return correlation[..., 0] / (2 * correlation @ (1 / pairs) - correlation[..., 0] / count + 1e-300)
