"""What a frame can say of its own quality with no simulator: the transfer's error, and warnings."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dsp.csi import CsiReport
from dsp.metrics import aligned_nmse
from dsp.transfer.auto import distrust
from testbed.frame.layout import Layout
from testbed.link.csi.source import Findings
from testbed.link.link import FrameLog
from testbed.metrics import health
from testbed.metrics.results import BlockMetrics, FrameResult
from testbed.settings.link import LinkSettings

_MUCH_AGEING = 0.1
_POOR_SINR = 10.0
_FAR_TOO_HOPEFUL = 10.0
"""The factor by which a poor SINR must fall short of its prediction to be worth a warning."""
_FEW_LEVELS = 32
"""Of a converter in a whole capture. Rounding then leaves an SNR of about 20 dB at best."""
_ALIKE = 0.9
"""Share of one user's channel that lies along another's."""


def diagnose(settings: LinkSettings, log: FrameLog, result: FrameResult) -> None:
    """Add the measured and expected NMSE, and the warnings, to a frame's result."""
    metrics, downlink = result.metrics, log.station.downlink
    if log.station.soundings:
        judges = not (downlink and downlink.findings.from_sounding)  # A sounding cannot judge itself.
        _compare_with_sounding(settings.layout, result, log.station.soundings, judges)
    if downlink and downlink.expected_nmse:
        metrics.expected_nmse = float(np.mean(list(downlink.expected_nmse.values())))
    # A symptom's own text can only guess at the cause, so it gives way to a cause that shows in the samples.
    lost, causes = list(_lost_terminals(settings.probe, log)), [*health.bursts(log), *_alike_users(settings, result)]
    found = [
        *(causes or _symptoms(settings, log, result)),
        *health.antennas(settings, log, result),
        *health.noisy_bands(log),
    ]
    coarse = list(_coarse_converters(log)) if lost or found else []  # These would pass for any of the others.
    metrics.warnings += [*lost, *(coarse or found), *health.tones(log), *health.clipping(log)]
    if log.air.power_scale < 0.9:
        metrics.warnings.append(
            "Bursts were scaled down so that no DAC clips. Raise radio.backoff_db for a steady level."
        )


def _symptoms(settings: LinkSettings, log: FrameLog, result: FrameResult) -> Iterator[str]:
    findings = log.station.downlink.findings if log.station.downlink else Findings()
    if findings.transfer_nmse and result.uplink_channel is not None and result.noise_var:
        nmse = float(np.mean(list(findings.transfer_nmse.values())))
        snr = np.mean(np.abs(result.uplink_channel[list(findings.transfer_nmse)]) ** 2) / result.noise_var
        if cause := distrust(nmse, float(snr), settings.layout.receive, settings.geometry):
            yield f"The {result.metrics.method} transfer cannot be trusted: {cause}."
    if findings.ageing and np.mean(list(findings.ageing.values())) > _MUCH_AGEING:
        yield (
            "The channels change by more than a tenth before the downlink goes out. Shorten the gap between the "
            "bursts, put fewer slots between P and D, or slow the users down."
        )
    if _falls_far_short(result.metrics.downlink):
        yield (
            "Most users get far less SINR than the base station predicted, so its channel estimate is wrong in a way "
            "that it cannot see. Calibrate the array, or use the transfer `fused` and check that reports arrive. "
            "If the estimate is right, the array's DACs or amplifiers distort, or bursts of interference hit the users."
        )


def _falls_far_short(blocks: Sequence[BlockMetrics]) -> bool:
    short = [b.sinr < min(_POOR_SINR, b.predicted_sinr / _FAR_TOO_HOPEFUL) for b in blocks if b.predicted_sinr]
    return sum(short) > len(short) / 2


def _lost_terminals(probe: int | None, log: FrameLog) -> Iterator[str]:
    if any(terminal != probe for terminal in log.not_synchronised):
        yield (
            "Users were not synchronised after missing the beacon or its acknowledgement. Check the SNR, "
            "frame.timing_margin and users.max_frequency_offset_ppm."
        )
    if probe in log.not_synchronised:
        yield "The probe missed the beacon, so drift was not tracked. Check its link."


def _coarse_converters(log: FrameLog) -> Iterator[str]:
    for direction, side in health.SIDES.items():
        rows = [capture.samples[0] for sent, capture in log.air.log if sent.direction == direction]
        if rows and max(len(np.unique(row.real)) for row in rows) <= _FEW_LEVELS:
            yield (
                f"The {side} ADCs use only a few of their levels, and rounding limits the link. Raise the receive gain "
                "or sim.rx_level_db, or give the converters more bits."
            )


def _alike_users(settings: LinkSettings, result: FrameResult) -> Iterator[str]:
    poor = sorted({block.user for block in result.metrics.downlink if block.sinr < _POOR_SINR})
    if len(poor) < 2 or result.downlink_channel is None:
        return
    first_ports = result.downlink_channel[:: len(result.downlink_channel) // settings.users.count]
    channel = first_ports[poor].swapaxes(0, 1)
    unit = channel / (np.linalg.norm(channel, axis=-1, keepdims=True) + 1e-30)
    shared = np.triu(np.mean(np.abs(unit @ unit.conj().mT) ** 2, axis=0), 1)
    first, second = np.unravel_index(shared.argmax(), shared.shape)
    if shared[first, second] > _ALIKE:
        yield (
            f"Users {poor[first]} and {poor[second]} have nearly the same channel, as at one angle, so no precoder can "
            "separate them. Move one, or serve them in turn with users.at_once."
        )


def _compare_with_sounding(layout: Layout, result: FrameResult, reports: Mapping[int, CsiReport], judges: bool) -> None:
    result.sounded_channel = np.zeros((layout.ports, len(layout.subcarriers), layout.antennas), np.complex64)
    result.sounded_noise_var = np.zeros(layout.ports)
    for user, report in reports.items():
        result.sounded_channel[user], result.sounded_noise_var[user] = report.channel, report.noise_var
    transferred = result.downlink_channel
    users = [user for user in reports if transferred is not None and transferred[user].any()]
    if transferred is None or not users:
        return
    result.metrics.sounding_nmse = own = float(np.mean([reports[user].nmse for user in users]))
    if judges:
        apart = aligned_nmse(transferred[users], result.sounded_channel[users], layout.subcarriers).mean()
        # The two errors add. Far below the sounding's own, the difference is only noise.
        result.metrics.measured_nmse = float(max(apart - own * (1 - apart), own / 10))
