"""Transfer on a file's channels: the result, and how far to trust it. Work goes in blocks, to bound its memory."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.csi import ChannelEstimate
from dsp.metrics import decibels
from dsp.transfer.api import explain_transfer
from dsp.transfer.auto import distrust, explain_wideband
from testbed import plugins
from testbed.files.channels.result import ChannelFile, blocks
from testbed.link.csi.own import Units, apply_wideband

ZERO_FILL = "zero-fill"


def fill_in(
    file: ChannelFile, receive: np.ndarray, geometry: ArrayGeometry, snr_db: float, method: str
) -> tuple[np.ndarray, dict[str, Any]]:
    """(channels, subcarriers, M) from a file of N antennas, with its expected NMSE and any warning.

    The result keeps the file's order, with zeros for what was left out. `snr_db` is that of one entry of the file.
    """
    subcarriers = np.flatnonzero(file.used)
    kept = np.flatnonzero(file.used[file.positions])
    in_file = kept[np.argsort(file.positions[kept])]
    filled = np.zeros((len(file.channels), len(file.positions), geometry.antennas), complex)
    expected = 0.0
    for rows, uplink in _present(file, geometry):
        filled[np.ix_(rows, in_file)], errors = _transfer(uplink, subcarriers, receive, geometry, snr_db, method)
        expected += errors / file.present.sum()
    return filled, _trust(expected, receive, geometry, snr_db, method)


def score_methods(
    file: ChannelFile, receive: np.ndarray, geometry: ArrayGeometry, snr_db: float, methods: list[str], seed: int
) -> dict[str, dict[str, Any]]:
    """Mask a file of full channels, add noise, and give each method's mean NMSE over all M antennas."""
    rng, subcarriers = np.random.default_rng(seed), np.flatnonzero(file.used)
    sums = {method: np.zeros(2) for method in methods}
    for _, channels in _present(file, geometry):
        power, observed = _power(channels)[:, None, None], channels.any(axis=-1, keepdims=True)
        noise = rng.standard_normal((*channels.shape[:2], len(receive), 2)).view(complex)[..., 0]
        uplink = channels[..., receive] + observed * noise * np.sqrt(power / 2 / 10 ** (snr_db / 10))
        for method, total in sums.items():
            filled, expected = _transfer(uplink, subcarriers, receive, geometry, snr_db, method)
            errors = np.sum(np.abs(filled - channels) ** 2, axis=(1, 2)) / np.sum(np.abs(channels) ** 2, axis=(1, 2))
            total += np.array([errors.sum(), expected]) / file.present.sum()
    return {
        method: {"nmse_db": float(decibels(nmse))} | _trust(expected, receive, geometry, snr_db, method)
        for method, (nmse, expected) in sums.items()
    }


def _present(file: ChannelFile, geometry: ArrayGeometry) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the channels that are not blocked: their rows, and their values on the used subcarriers."""
    rows = np.flatnonzero(file.present)
    for block in blocks(len(rows), len(file.used) * geometry.antennas):
        yield rows[block], file.channels[rows[block]][:, file.used].astype(complex)


def _power(channels: np.ndarray) -> np.ndarray:
    """(channels,) mean power of an entry, on the subcarriers that each channel has."""
    return np.sum(np.mean(np.abs(channels) ** 2, axis=-1), axis=-1) / channels.any(axis=-1).sum(axis=-1).clip(1)


def _transfer(
    uplink: np.ndarray,
    subcarriers: np.ndarray,
    receive: np.ndarray,
    geometry: ArrayGeometry,
    snr_db: float,
    method: str,
) -> tuple[np.ndarray, float]:
    """(channels, S, N) -> (channels, S, M), and the sum of the channels' expected NMSE."""
    if method == ZERO_FILL:
        filled = np.zeros((*uplink.shape[:-1], geometry.antennas), complex)
        filled[..., receive] = uplink
        return filled, 0.0
    noise_var = _power(uplink) / (1 + 10 ** (snr_db / 10))
    if own := plugins.wideband_transfer(method):
        if own.remembers:
            raise ValueError(f"{method} has a memory, so it needs a run; play the file with sim.channel.file")
        scale = np.sqrt(noise_var)[:, None, None]
        heard = ChannelEstimate(uplink / scale, np.ones(uplink.shape[::2]), 1.0)
        csi, nmse = apply_wideband(method, heard, receive, geometry, Units(subcarriers))
        return csi.channel * scale, math.nan if nmse is None else float(nmse.sum())
    if method == "auto" and uplink.shape[1] > 1:
        found = explain_wideband(uplink, receive, geometry, noise_var, subcarriers=subcarriers)
        return found.channel, float(np.sum(np.asarray(found.expected_nmse)))
    found, observed = explain_transfer(uplink, receive, geometry, noise_var[:, None], method), uplink.any(axis=-1)
    expected = np.sum(np.asarray(found.expected_nmse), axis=1, where=observed) / observed.sum(axis=1).clip(1)
    return found.channel, float(expected.sum())


def _trust(expected: float, receive: np.ndarray, geometry: ArrayGeometry, snr_db: float, method: str) -> dict[str, Any]:
    if method == ZERO_FILL or math.isnan(expected):
        return {"expected_nmse_db": None, "warning": None}
    warning = distrust(expected, 10 ** (snr_db / 10), receive, geometry)
    return {"expected_nmse_db": float(decibels(expected)), "warning": warning}
