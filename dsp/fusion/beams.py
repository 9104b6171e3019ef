"""Reports of R slots in a fused estimate: this frame's, and each user's last one where this frame brought none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.csi import ChannelEstimate, CsiReport, SoundedBeams
from dsp.fusion import tuning
from dsp.mimo.beam_sounding import fuse_beam_gains
from dsp.mimo.error import error_power, mean_error_var
from dsp.motion.alignment import mean_power


class BeamReport(NamedTuple):
    """A report of an R slot, with what it takes to use it in a later frame."""

    beams: np.ndarray  # (S, F, M)
    gains: CsiReport
    time: float
    pilots: ChannelEstimate  # all users', of the same frame


def with_beam_reports(
    csi: ChannelEstimate,
    reports: Mapping[int, BeamReport],
    ageing: np.ndarray,
    beams: np.ndarray | None,
    subcarriers: np.ndarray,
) -> ChannelEstimate:
    """Correct each row by its user's latest report, since which a (K,) share of its channel has changed.

    `beams` (S, F, M) are those of this frame, once it has sent any.
    """
    channel, current, gain_var = csi.channel.copy(), {}, np.full(len(ageing), np.inf)
    for user, report in reports.items():
        if report.beams is beams:
            current[user] = report.gains
        elif corrected := _from_earlier(csi.of([user]), report, ageing[user], subcarriers):
            channel[user] = corrected.channel[0]
            gain_var[user] = np.inf if beams is None else _as_if_reported(corrected, beams)
    csi = replace(csi, channel=channel)
    if beams is None:
        return csi
    csi = fuse_beam_gains(csi, beams, current, subcarriers, ageing)
    gain_var = np.minimum(gain_var, csi.sounded.error_var) if csi.sounded else gain_var
    return replace(csi, sounded=SoundedBeams(beams, gain_var)) if np.isfinite(gain_var).any() else csi


def _from_earlier(
    row: ChannelEstimate, report: BeamReport, change: float, subcarriers: np.ndarray
) -> ChannelEstimate | None:
    """One user's estimate after a report of an earlier frame; None if that has aged too far to add anything."""
    row = replace(row, noise_var=0.0)  # The row keeps its scale.
    error_var, power = float(mean_error_var(row)[0]), float(mean_power(row.channel)[0])
    if change * (power + error_var) > tuning.STILL_OF_USE * error_var:
        return None
    corrected = fuse_beam_gains(row, report.beams, {0: report.gains}, subcarriers, np.array([change]))
    return corrected if corrected.sounded else None


def _as_if_reported(row: ChannelEstimate, beams: np.ndarray) -> float:
    """The error variance of a report of `beams` that would leave as much error along them as one user's row has."""
    left, before = error_power(row, beams).mean(), error_power(replace(row, sounded=None), beams).mean()
    return float(left * before / (before - left)) if left < before else np.inf
