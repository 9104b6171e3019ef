"""Linear detection of the users' uplink symbols."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import complex64_array, one_variance, per_channel
from dsp.compiled import kernel
from dsp.mimo.inversion import inverse_beams, matched_beams

_UNDETECTABLE_VAR = 1e12  # Stands for infinity, and keeps whatever is computed from it finite.


def detect(grid: ArrayLike, channel: ArrayLike, noise_var: ArrayLike, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Separate the users' uplink symbols, which have unit power.

    On one subcarrier the antennas receive y = H s + n, with H of shape (N, K). The combiner V is H for `mrc`,
    H (H^H H)^-1 for `zf`, and H (H^H H + noise_var I)^-1 for `lmmse`. User k's unbiased symbol is

        v_k^H y / (v_k^H h_k).

    A user whose channel is zero gets zeros, with a variance of 1e12. Users that cannot be told apart (in the same
    place, or more of them than antennas) interfere with each other, and their variance says so.

    Args:
        grid: (N, symbols, F) as received.
        channel: (K, F, N).
        noise_var: of one entry of the grid; one number, or (F,) where it differs between the subcarriers.
        method: `mrc`, `zf` or `lmmse`.

    Returns:
        The (K, symbols, F) symbols, and the (K, F) variance of their noise plus interference.

    Source: Bjornson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, section 4.1.

    Example:
        >>> symbols, error_var = detect([[[2]], [[2]]], channel=[[[2, 2]]], noise_var=0.8, method="zf")
        >>> round(symbols.item().real, 5), round(error_var.item(), 5)
        (1.0, 0.1)
    """
    grid = complex64_array("grid", grid, "antennas, symbols, subcarriers")
    channel = complex64_array("channel", channel, "users, subcarriers, antennas")
    if method not in ("mrc", "zf", "lmmse"):
        raise ValueError(f"method must be mrc, zf or lmmse; got {method!r}")
    if channel.shape[1:] != (grid.shape[2], grid.shape[0]):
        raise ValueError(
            f"channel (users, subcarriers, antennas) {channel.shape} does not fit "
            f"grid (antennas, symbols, subcarriers) {grid.shape}"
        )
    if np.size(noise_var) > 1:  # Scale each subcarrier to a noise of 1.
        scale = np.maximum(per_channel(noise_var, grid.shape[2:]), 1e-30).astype(np.float32) ** -0.5
        grid, channel, noise_var = grid * scale, channel * scale[:, None], 1.0
    noise_var = one_variance("noise_var", noise_var)
    beams = matched_beams(channel) if method == "mrc" else inverse_beams(channel, noise_var if method == "lmmse" else 0)
    # The product is quick only if each subcarrier's matrix is contiguous.
    combined = beams.weights.transpose(1, 0, 2) @ np.ascontiguousarray(grid.transpose(2, 0, 1))
    return _unbiased(combined, beams.gain, beams.leakage, noise_var)


@kernel
def _unbiased(
    combined: np.ndarray, gain: np.ndarray, leakage: np.ndarray, noise_var: float
) -> tuple[np.ndarray, np.ndarray]:
    """What the beams passed, (F, K, symbols) -> the results of `detect`."""
    subcarriers, users, count = combined.shape
    symbols, error_var = np.empty((users, count, subcarriers), np.complex64), np.empty(gain.shape, np.float32)
    for k in range(users):
        for f in range(subcarriers):
            unwanted = leakage[k, f] + noise_var
            detectable = gain[k, f] ** 2 * _UNDETECTABLE_VAR > unwanted
            unbias = 1 / gain[k, f] if detectable else 0.0
            error_var[k, f] = unwanted * unbias**2 if detectable else _UNDETECTABLE_VAR
            for s in range(count):
                symbols[k, s, f] = complex(combined[f, k, s].real * unbias, combined[f, k, s].imag * unbias)
    return symbols, error_var
