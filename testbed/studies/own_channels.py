"""Transfer on a file's channels: the result, and how far to trust it."""

from typing import Any

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.metrics import decibels
from dsp.transfer.api import explain_transfer
from dsp.transfer.auto import distrust, explain_wideband

ZERO_FILL = "zero-fill"


def transfer_file(
    uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, snr_db: float, method: str
) -> tuple[np.ndarray, dict[str, Any]]:
    """(channels, subcarriers, N) -> (channels, subcarriers, M), with its expected NMSE and any warning.

    `snr_db` is that of one entry of `uplink`, whose power includes the noise.
    """
    if method == ZERO_FILL:
        filled = np.zeros((*uplink.shape[:-1], geometry.antennas), complex)
        filled[..., receive] = uplink
        return filled, {"expected_nmse_db": None, "warning": None}
    snr = 10 ** (snr_db / 10)
    noise_var = np.mean(np.abs(uplink) ** 2, axis=(1, 2)) / (1 + snr)
    if method == "auto" and uplink.shape[1] > 1:
        found = explain_wideband(uplink, receive, geometry, noise_var)
    else:
        found = explain_transfer(uplink, receive, geometry, noise_var[:, None], method)
    expected = float(np.mean(np.asarray(found.expected_nmse)))
    warning = distrust(expected, snr, receive, geometry)
    return found.channel, {"expected_nmse_db": float(decibels(expected)), "warning": warning}


def score_methods(
    channels: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, snr_db: float, methods: list[str], seed: int
) -> dict[str, dict[str, Any]]:
    """Mask full (channels, subcarriers, M), add noise, and give each method's mean NMSE over all M antennas."""
    power = np.mean(np.abs(channels) ** 2, axis=(1, 2), keepdims=True)
    noise = np.random.default_rng(seed).standard_normal((*channels.shape[:2], len(receive), 2)).view(complex)[..., 0]
    uplink = channels[..., receive] + noise * np.sqrt(power / 2 / 10 ** (snr_db / 10))
    scores = {}
    for method in methods:
        filled, trust = transfer_file(uplink, receive, geometry, snr_db, method)
        scores[method] = {"nmse_db": float(decibels(np.mean(np.abs(filled - channels) ** 2 / power)))} | trust
    return scores
