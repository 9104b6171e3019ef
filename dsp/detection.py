"""Linear detection of the users' uplink symbols."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.inversion import inverse_beams, matched_beams
from dsp.shapes import complex64_array, one_variance

_UNHEARD_VAR = 1e12  # Stands for infinity, and keeps whatever is computed from it finite.


def detect(grid: ArrayLike, channel: ArrayLike, noise_var: float, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Separate the users' unit-power symbols by the method "mrc", "zf" or "lmmse".

    `grid` (N, symbols, F) is what the antennas received through `channel` (K, F, N), with noise of `noise_var` in
    each entry. Returns the unbiased symbols (K, symbols, F) and the variance (K, F) of their noise plus interference.
    A user whose channel is zero gets zeros, with a variance of 1e12. Users that cannot be told apart (in the same
    place, or more of them than antennas) interfere with each other, and their variance says so.
    """
    grid = complex64_array("grid", grid, "antennas, symbols, subcarriers")
    channel = complex64_array("channel", channel, "users, subcarriers, antennas")
    noise_var = one_variance("noise_var", noise_var)
    if method not in ("mrc", "zf", "lmmse"):
        raise ValueError(f"method must be mrc, zf or lmmse; got {method!r}")
    if channel.shape[1:] != (grid.shape[2], grid.shape[0]):
        raise ValueError(
            f"channel (users, subcarriers, antennas) {channel.shape} does not fit "
            f"grid (antennas, symbols, subcarriers) {grid.shape}"
        )
    beams = matched_beams(channel) if method == "mrc" else inverse_beams(channel, noise_var if method == "lmmse" else 0)
    unwanted = beams.leakage + noise_var
    heard = beams.gain**2 * _UNHEARD_VAR > unwanted
    unbias = np.divide(1, beams.gain, out=np.zeros_like(unwanted), where=heard)
    # The product is quick only if each subcarrier's matrix is contiguous.
    combined = beams.weights.transpose(1, 0, 2) @ np.ascontiguousarray(grid.transpose(2, 0, 1))
    symbols = np.multiply(combined.transpose(1, 2, 0), unbias[:, None].astype(np.complex64), order="C")
    return symbols, np.where(heard, unwanted * unbias**2, _UNHEARD_VAR).astype(np.float32)
