"""Runs the link again on recorded samples."""

import os
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from drivers.radio import Capture
from dsp.csi import ChannelEstimate
from dsp.metrics import effective_sinr
from dsp.mimo.precoding import downlink_sinr
from dsp.streams.choice import stream_channels
from dsp.streams.rows import StreamMap
from testbed.config import Config
from testbed.config.derived import link_settings
from testbed.config.loading import Overrides
from testbed.config.parts import check_parts
from testbed.errors import FrameDropped, InputError
from testbed.frame.bursts import Transmission
from testbed.link.csi.perfect import Ceiling
from testbed.link.knowledge import Decisions
from testbed.link.link import Link
from testbed.metrics.blocks import recorded_blocks
from testbed.metrics.notebook import Figures
from testbed.metrics.results import BlockMetrics, FrameMetrics, FrameResult
from testbed.metrics.scoring import score_frame
from testbed.metrics.summary import Summary
from testbed.metrics.truth import transfer_nmse
from testbed.recording.changes import for_receivers, replay_config
from testbed.recording.reader import Recording

_SAME_PRECODER = 1e-4
"""Relative distance: room for another machine's rounding, and 80 dB below the signal."""
_AS_IT_HAPPENED = (
    *("latency", "gap", "late", "wall_time", "after_pause"),
    *("feedback_bits", "feedback_time", "lost_reports", "traffic"),
)
_SOUNDED_FRAMES_ONLY = " Only the frames with a sounding count, so the ageing of `fused` and `feedback` does not show."
_NOTES = {
    "measured": "The downlink figures are measured: the precoder is the one that was sent.",
    "predicted": "The downlink figures are predicted from the recorded soundings, not measured: "
    "this precoder was never sent.",
    "unavailable": "There are no downlink figures: this precoder was never sent, and the recording has no sounding "
    "to predict from. Record with a C slot in frame.schedule.",
}


def replay(folder: str | os.PathLike[str], overrides: Overrides = ()) -> dict[str, Any]:
    """Process a recording's samples again, and return the figures that `testbed replay --json` prints.

    Args:
        folder: the recording.
        overrides: keys of `processing` or `require`, or `array.selection` or `array.receivers` for a subset.
    """
    recording = Recording(folder)
    if not len(recording):
        raise InputError(f"{folder} holds no frames: its run was cut off before the first. Record again.")
    config = replay_config(recording, overrides)
    check_parts(config, ("transfer", "estimator", "precoder"))
    snr_db = config.sim.snr_db if config.sim.downlink_snr_db is None else config.sim.downlink_snr_db
    link = Link(link_settings(config), ceiling=Ceiling(lambda *_: recorded.true_channel, snr_db))
    metrics = _Totals(config, _precodes_as_recorded(recording, config))
    for recorded in recording:
        metrics.add(recorded, _run_again(link, config, recorded, recording.config))
    stored = {"software_version": recording.software_version, "closed": recording.closed}
    return Figures(metrics.as_dict() | {"files": [], "recording": stored, "receivers": list(config.receive)})


def _precodes_as_recorded(recording: Recording, config: Config) -> bool:
    """Whether a replay asks for the very precoding of a recording that another release made.

    This release's estimates may differ a little from that one's, but the users received what was sent then.
    """
    asked, recorded = (
        each.processing.model_dump(exclude={"detector", "plugins"}) for each in (config, recording.config)
    )
    unchanged = asked == recorded and config.receive == recording.config.receive
    return unchanged and recording.software_version != version("asymimo")


class _RecordedTransport:
    """Answers each burst with its recorded capture. Whoever was not listening at the time hears silence."""

    def __init__(self, recorded: FrameResult) -> None:
        self._bursts = {sent.label: (sent.listeners, capture) for sent, capture in recorded.bursts}
        self._time = recorded.bursts[0][1].time if recorded.bursts else 0.0
        self._taken = {sent.label: now.time - then.time for (_, then), (sent, now) in pairwise(recorded.bursts)}
        self._leads, self._sent = recorded.metrics.leads, 0

    def send(self, frame: int, index: int, transmission: Transmission) -> Callable[[], Capture]:
        return partial(self._capture, transmission)

    def lead(self, label: str) -> float:
        """What the frame planned; or, where it has no such plan, what the burst really took."""
        planned = self._leads.get(f"{self._sent} {label}")
        return self._taken.get(label, 0.0) if planned is None else planned

    def _capture(self, transmission: Transmission) -> Capture:
        self._sent += 1
        wanted, length = transmission.listeners, transmission.samples.shape[1] * (1 + transmission.repeat)
        samples, clipped = np.zeros((len(wanted), length), np.complex64), np.zeros(len(wanted))
        if transmission.label not in self._bursts:
            return Capture(samples, clipped, self._time)
        listeners, capture = self._bursts[transmission.label]
        if capture.samples.shape[1] != length:
            raise FrameDropped(f"the recorded burst {transmission.label!r} has another length than the replay's")
        for row, listener in enumerate(wanted):
            if listener in listeners:
                at = listeners.index(listener)
                samples[row], clipped[row] = capture.samples[at], capture.clipped[at]
        self._time = capture.time
        return Capture(samples, clipped, capture.time, capture.temperature)


def _run_again(link: Link, config: Config, recorded: FrameResult, recorded_config: Config) -> FrameResult:
    live = recorded.metrics
    if live.first:
        link.restart()
    elif live.fresh or live.dropped is not None:
        link.forget()
    if live.dropped is not None:
        return recorded
    called = {sent.label: list(sent.listeners) for sent, _ in recorded.bursts}
    margins = {sent.label: sent.slots[0].start for sent, _ in recorded.bursts if sent.slots}
    decisions = Decisions(recorded_blocks(recorded, link.settings), called, recorded.beams, _sounded(recorded), margins)
    calibration = for_receivers(recorded.calibration, recorded_config, config)
    try:
        log = link.run_frame(_RecordedTransport(recorded), live.frame, calibration, decisions).finish()
    except FrameDropped as error:
        return FrameResult(FrameMetrics(frame=live.frame, method=live.method, dropped=str(error)))
    result = score_frame(link.settings, log)
    for name in _AS_IT_HAPPENED:
        setattr(result.metrics, name, getattr(live, name))
    # A block that the live receiver took was never sent again, so if it fails here it is lost.
    taken = {block.grant for block in live.uplink if block.intact}
    result.metrics.uplink = [
        msgspec.structs.replace(block, will_repeat=False) if block.grant in taken else block
        for block in result.metrics.uplink
    ]
    # The stored truth needs neither the simulator of the day nor the channel file that it played.
    transferred, truth = result.downlink_channel, recorded.true_channel
    result.metrics.nmse = transfer_nmse(transferred, truth, config.ofdm.subcarriers)
    return result


def _sounded(recorded: FrameResult) -> bool:
    return any(span.letter == "C" for sent, _ in recorded.bursts for span in sent.slots)


class _Totals:
    """The replay's figures. The downlink is measured in every frame or in none, so that no figure is a mixture."""

    def __init__(self, config: Config, as_recorded: bool) -> None:
        self._as_recorded, self._rows = as_recorded, config.users.rows
        self._schedule, self._same_precoder = config.frame.schedule, True
        self._soundings: set[bool] = set()
        """Whether frames with a sounding, and frames without one, have occurred."""
        self._limits_blocks = config.require.max_block_error_rate is not None
        self._measured, self._predicted, self._no_downlink = Summary(config), Summary(config), Summary(config)

    def add(self, recorded: FrameResult, result: FrameResult) -> None:
        if result.metrics.dropped is None and not self._as_recorded:
            self._same_precoder &= _alike(recorded.weights, result.weights)
        self._measured.add(result.metrics)
        if result.metrics.dropped is None:
            self._soundings.add(_sounded(recorded))
        if _sounded(recorded):
            self._predicted.add(msgspec.structs.replace(result.metrics, downlink=_predicted_blocks(result, self._rows)))
        self._no_downlink.add(msgspec.structs.replace(result.metrics, downlink=[]))

    def as_dict(self) -> dict[str, Any]:
        basis = "measured" if self._same_precoder else "predicted" if True in self._soundings else "unavailable"
        metrics, note = (self._measured if self._same_precoder else self._no_downlink).as_dict(), _NOTES[basis]
        if basis == "predicted":
            note += _SOUNDED_FRAMES_ONLY * (False in self._soundings)
            for shown, predicted in zip(_downlinks(metrics), _downlinks(self._predicted.as_dict()), strict=True):
                shown.update({key: predicted[key] for key in ("sum_se", "sinr_db") if key in predicted})
        if self._limits_blocks and not self._same_precoder:
            metrics["failures"].append("require.max_block_error_rate is set, but the downlink was not measured")
        if "D" not in self._schedule:
            basis, note = "unavailable", "There are no downlink figures: the recorded schedule has no D slot."
        return metrics | {"downlink_basis": basis, "downlink_note": note}


def _downlinks(metrics: dict[str, Any]) -> list[dict[str, Any]]:
    return [each["downlink"] for each in (metrics, *metrics["methods"].values(), *metrics["users"])]


def _alike(sent: np.ndarray | None, weights: np.ndarray | None) -> bool:
    if sent is None or weights is None:
        return sent is weights
    return bool(np.linalg.norm(weights - sent) <= _SAME_PRECODER * np.linalg.norm(sent))


def _predicted_blocks(result: FrameResult, rows: StreamMap) -> list[BlockMetrics]:
    """The SINR that the frame's precoder would give on its sounded channel; none for an unsynchronised user."""
    if result.weights is None or result.sounded_channel is None or result.sounded_noise_var is None:
        return [BlockMetrics(block.user, 0, 0, 0, 0.0, 0.0) for block in result.metrics.downlink]
    in_noise_units = result.sounded_channel / np.sqrt(result.sounded_noise_var + 1e-20)[:, None, None]
    streams = stream_channels(ChannelEstimate(in_noise_units, np.zeros((rows.ports, 1)), 1.0), rows).channel
    # A block's SINR comes from its mean error over the band, so the subcarriers' errors are averaged.
    sinr = 1 / np.mean(1 / (downlink_sinr(streams, result.weights, 1.0) + 1e-30), axis=1)
    sinr = sinr.reshape(rows.users, rows.layers)
    return [
        BlockMetrics(block.user, 0, 0, 0, 0.0, float(effective_sinr(sinr[block.user, :rank])), block.grant)
        for block in result.metrics.downlink
        for rank in [block.grant.mcs.rank if block.grant else 1]
    ]
