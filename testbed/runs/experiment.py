"""A config on a fleet: calibration, then frames, each completed or dropped."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
from threadpoolctl import ThreadpoolController

from testbed.calibration.calibrator import Calibrator
from testbed.calibration.saved import CalibrationLost
from testbed.config import Config
from testbed.config.derived import calibration_plan, link_settings
from testbed.config.parts import check_parts
from testbed.errors import FrameDropped
from testbed.link.csi.perfect import Ceiling
from testbed.link.link import Link, SentFrame
from testbed.link.warm_up import warm_up, warm_up_ldpc
from testbed.metrics.results import FrameMetrics, FrameResult
from testbed.metrics.scoring import score_frame
from testbed.metrics.truth import TruthScorer, build_truth
from testbed.radios.alignment import TimingLost, open_transport
from testbed.radios.fleet import Fleet
from testbed.radios.wiring import Wiring
from testbed.traffic.carrying import Traffic, frames_per_file


def build_link(config: Config) -> Link:
    """A config's link, once its plugins are loaded and every part and file that it names is found."""
    check_parts(config)
    link = Link(link_settings(config))
    frames_per_file(link.settings)
    return link


def build_ceiling(config: Config, unseen: Callable[[], AbstractContextManager[None]] = nullcontext) -> Ceiling | None:
    """The truth, if a config has the method `perfect`. The time that it takes to work out is spent `unseen`."""
    if "perfect" not in config.processing.transfer or (truth := build_truth(config)) is None:
        return None

    def channel(frame: int, time: float) -> np.ndarray:
        with unseen():
            return truth.downlink(frame, time)

    return Ceiling(channel, config.sim.snr_db if config.sim.downlink_snr_db is None else config.sim.downlink_snr_db)


class Experiment:
    """Runs the frames of one config. Experiments on the same radios share a `calibrator`."""

    def __init__(
        self, config: Config, fleet: Fleet, calibrator: Calibrator | None = None, traffic: Traffic | None = None
    ) -> None:
        check_parts(config)
        self.config, settings = config, link_settings(config)
        self.traffic = traffic or Traffic(settings, config.traffic)
        self.calibrator = calibrator or Calibrator(calibration_plan(config))
        self._fleet, self._wiring, self._truth = fleet, Wiring(config), TruthScorer(config)
        self._transport = open_transport(config, fleet)
        self.link = Link(settings, self.traffic.queues, build_ceiling(config, self._transport.clock.in_the_radios))
        for method in config.processing.transfer:
            warm_up(method)
        if config.uplink.ldpc or config.downlink.ldpc:
            warm_up_ldpc()
        self._threads = ThreadpoolController()
        self._tunings: list[str] = []
        """Of the array's radios, in the last frame."""

    def missing_radios(self) -> list[str]:
        """The radios that the next frame needs, and that are down."""
        config = self.config
        probes = config.probes if self.calibrator.is_due(self._transport) else int(config.tracks_drift)
        rows = config.users.rows
        terminals = [*rows.ports_of(config.users.active), *range(rows.ports, rows.ports + probes)]
        return sorted(self._wiring.radios(terminals) - self._fleet.radios().keys())

    def run_frame(self, number: int) -> FrameResult:
        """Run and score one frame. If it is dropped, its metrics say why."""
        return self._send(number, lambda: None)[0]()

    def run_frames(self, numbers: Iterable[int]) -> Iterator[FrameResult]:
        """Each frame's result, in order.

        With `processing.overlap`, a frame that had more to send is decoded while the next one's downlink is in the
        radios, so its acknowledgements come a frame late.
        """
        waiting: list[Callable[[], FrameResult]] = []
        finished: list[FrameResult] = []

        def finish() -> None:
            while waiting:
                finished.append(waiting.pop()())

        for number in numbers:
            result, full = self._send(number, finish)
            finish()
            waiting.append(result)
            if not (full and self.config.processing.overlap):
                finish()
            while finished:
                yield finished.pop(0)
        finish()
        yield from finished

    def _send(self, number: int, meanwhile: Callable[[], None]) -> tuple[Callable[[], FrameResult], bool]:
        """Send a frame's bursts. Returns what finishes and scores it, and whether it had more to send."""
        began = time.time()
        self.traffic.admit()
        try:
            if missing := self.missing_radios():
                raise FrameDropped(f"radio {', '.join(missing)} is down")
            self._notice_restart()
            calibration = self.calibrator.ready(self._transport, number)
            with self._threads.limit(limits=1):  # On matrices this small, more threads only spin.
                sent = self.link.run_frame(self._transport, number, calibration, meanwhile=meanwhile)
            if self.calibrator.is_due(self._transport):
                sent.drop()
                raise FrameDropped("a radio of the array restarted during the frame")
        except FrameDropped as error:
            if isinstance(error, CalibrationLost | TimingLost):
                self.calibrator.invalidate()
            dropped = self.drop(number, str(error))
            dropped.metrics.wall_time = began
            return lambda: dropped, False
        self.calibrator.current, bursts = sent.station.calibration, sent.log.air.log
        self.calibrator.note_temperature(bursts[-1][1].temperature if bursts else None)
        return partial(self._finish, sent, began), sent.station.mac.full

    def _finish(self, sent: SentFrame, began: float) -> FrameResult:
        with self._threads.limit(limits=1):
            result = score_frame(self.link.settings, sent.finish())
            with self._transport.clock.in_the_radios():  # A lab has no truth, so this is the simulator's time.
                self._truth.score(result)
        metrics = result.metrics
        metrics.wall_time, metrics.traffic = began, self.traffic.deliver(metrics.air_time + metrics.feedback_time)
        return result

    def _notice_restart(self) -> None:
        """A radio can restart between two frames. Its new phases void every sounding, yet may show in no pilot."""
        tunings = [info.tuning for info in self._transport.array_radios().values() if info]
        if self._tunings and tunings != self._tunings:
            self.link.forget()
        self._tunings = tunings

    def drop(self, number: int, reason: str) -> FrameResult:
        """Give a frame up."""
        self.link.forget()
        return FrameResult(FrameMetrics(frame=number, method=self.config.processing.method(number), dropped=reason))
