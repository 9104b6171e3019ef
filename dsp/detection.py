"""Linear detection of the users' uplink symbols."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import finite_array, variance
from dsp.inversion import inverse_rows, unit_rows
from dsp.shapes import broadcast


def detect(grid: ArrayLike, channel: ArrayLike, noise_var: float, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Grid (N, symbols, F) and channel (K, F, N) -> unbiased symbols (K, symbols, F) and their error_var (K, F)."""
    grid = finite_array("grid", grid, "antennas, symbols, subcarriers")
    channel = finite_array("channel", channel, "users, subcarriers, antennas")
    noise_var = float(broadcast("noise_var", variance("noise_var", noise_var), ()))
    if method not in ("mrc", "zf", "lmmse"):
        raise ValueError(f"method must be mrc, zf or lmmse; got {method!r}")
    if channel.shape[1:] != (grid.shape[2], grid.shape[0]):
        raise ValueError(f"channel {channel.shape} and grid {grid.shape} must agree in subcarriers and antennas")
    weights = unit_rows(channel.conj()) if method == "mrc" else inverse_rows(channel, noise_var * (method == "lmmse"))
    gains = weights.transpose(1, 0, 2) @ channel.transpose(1, 2, 0).astype(np.complex128)
    own = np.einsum("fkk->kf", gains).real
    leak = (np.abs(gains * (1 - np.eye(len(channel)))) ** 2).sum(-1).T
    scale = np.divide(1, own, out=np.zeros_like(own), where=own > 0)
    symbols = (weights * scale[..., None]).transpose(1, 0, 2) @ grid.transpose(2, 0, 1)
    error_var = np.where(own > 0, np.minimum((leak + noise_var) * scale**2, 1e12), 1e12)
    return symbols.transpose(1, 2, 0).astype(np.complex64, order="C"), error_var.astype(np.float32)
