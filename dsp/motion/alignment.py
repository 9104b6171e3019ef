"""Two looks at one channel. Each has a gain, a phase and a delay of its own, from the user's oscillator and clock."""

import numpy as np
import scipy.fft

from dsp.delay import delay_ramp, strongest_tap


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
    weights = older if weights is None else weights
    delay, overlap = strongest_tap(np.vecdot(weights, newer), subcarriers)
    return overlap / (np.vecdot(weights, older).real.sum(axis=-1, dtype=float) + 1e-300), delay


def best_gain(
    older: np.ndarray, newer: np.ndarray, subcarriers: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """`best_fit` as a (..., F) response."""
    gain, delay = best_fit(older, newer, subcarriers, weights)
    return gain[..., None] * delay_ramp(delay, subcarriers)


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
