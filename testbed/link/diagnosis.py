"""What a frame can say of its own quality with no simulator: the transfer's error, and warnings."""

from collections.abc import Mapping

import numpy as np

from dsp.metrics import aligned_nmse
from dsp.transfer.auto import distrust
from testbed.config import Config
from testbed.link.exchange import Exchange
from testbed.link.pilots import Sounded
from testbed.link.results import FrameResult
from testbed.link.transfer import DownlinkChannel

_CLIPPED_SHARE = 1e-3


def diagnose(
    config: Config,
    result: FrameResult,
    exchange: Exchange,
    downlink: DownlinkChannel | None,
    reports: Mapping[int, Sounded],
) -> None:
    """Add the measured and expected NMSE, and the warnings, to a frame's result."""
    metrics = result.metrics
    if reports:
        _compare_with_sounding(config, result, reports)
    if downlink and downlink.expected_nmse:
        metrics.expected_nmse = float(np.mean(list(downlink.expected_nmse.values())))
        if result.uplink_channel is not None and result.noise_var and metrics.method != "feedback":
            snr = np.mean(np.abs(result.uplink_channel[list(downlink.expected_nmse)]) ** 2) / result.noise_var
            cause = distrust(metrics.expected_nmse, float(snr), np.array(config.receive), config.array.geometry)
            if cause:
                metrics.warnings.append(f"The {metrics.method} transfer cannot be trusted: {cause}.")
    if metrics.missed:
        metrics.warnings.append(
            "Users sat out after missing the beacon or its acknowledgement. Check the SNR, "
            "frame.timing_margin and users.max_frequency_offset_ppm."
        )
    if config.tracks_drift and config.users.count not in exchange.locks:
        metrics.warnings.append("The probe missed the beacon, so drift was not tracked. Check its link.")
    if exchange.power_scale < 0.9:
        metrics.warnings.append(
            "Bursts were scaled down so that no DAC clips. Raise radio.backoff_db for a steady level."
        )
    for direction, side in (("uplink", "array's"), ("downlink", "terminals'")):
        if any(sent.direction == direction and heard.clipped.max() > _CLIPPED_SHARE for sent, heard in exchange.log):
            metrics.warnings.append(f"The {side} receivers clipped. Lower their gain.")


def _compare_with_sounding(config: Config, result: FrameResult, reports: Mapping[int, Sounded]) -> None:
    result.sounded_channel = np.zeros((config.users.count, config.frame.used, config.array.antennas), np.complex64)
    result.sounded_noise_var = np.zeros(config.users.count)
    for user, report in reports.items():
        result.sounded_channel[user], result.sounded_noise_var[user] = report.channel, report.noise_var
    transferred = result.downlink_channel
    users = [user for user in reports if transferred is not None and transferred[user].any()]
    if transferred is None or not users:
        return
    result.metrics.sounding_nmse = own = float(np.mean([reports[user].nmse for user in users]))
    if result.metrics.method != "feedback":  # A sounding cannot judge itself.
        apart = aligned_nmse(transferred[users], result.sounded_channel[users], config.ofdm.subcarriers).mean()
        # The two errors add. Far below the sounding's own, the difference is only noise.
        result.metrics.measured_nmse = float(max(apart - own * (1 - apart), own / 10))
