"""A config on a fleet: calibration, then frames, each completed or dropped."""

import time

from threadpoolctl import ThreadpoolController

from testbed.calibration.calibrator import Calibrator
from testbed.calibration.saved import CalibrationLost
from testbed.config import Config
from testbed.config.derived import calibration_plan, link_settings
from testbed.config.parts import check_parts
from testbed.errors import FrameDropped
from testbed.link.link import Link
from testbed.link.warm_up import warm_up, warm_up_ldpc
from testbed.metrics.results import FrameMetrics, FrameResult
from testbed.metrics.scoring import score_frame
from testbed.metrics.truth import TruthScorer
from testbed.radios.alignment import TimingLost, open_transport
from testbed.radios.fleet import Fleet
from testbed.radios.wiring import Wiring


def build_link(config: Config) -> Link:
    """A config's link, once its plugins are loaded and every part that it names is found."""
    check_parts(config)
    return Link(link_settings(config))


class Experiment:
    """Runs the frames of one config. Experiments on the same radios share a `calibrator`."""

    def __init__(self, config: Config, fleet: Fleet, calibrator: Calibrator | None = None) -> None:
        self.config, self.link = config, build_link(config)
        self.calibrator = calibrator or Calibrator(calibration_plan(config))
        self._fleet, self._wiring, self._truth = fleet, Wiring(config), TruthScorer(config)
        self._transport = open_transport(config, fleet)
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
        terminals = [*config.users.active, *range(config.users.count, config.users.count + probes)]
        return sorted(self._wiring.radios(terminals) - self._fleet.radios().keys())

    def run_frame(self, number: int) -> FrameResult:
        """Run and score one frame. If it is dropped, its metrics say why."""
        began = time.time()
        result = self._run_frame(number)
        result.metrics.wall_time = began
        return result

    def _run_frame(self, number: int) -> FrameResult:
        try:
            if missing := self.missing_radios():
                raise FrameDropped(f"radio {', '.join(missing)} is down")
            self._notice_restart()
            calibration = self.calibrator.ready(self._transport, number)
            with self._threads.limit(limits=1):  # On matrices this small, more threads only spin.
                result = score_frame(self.link.settings, self.link.run_frame(self._transport, number, calibration))
            if self.calibrator.is_due(self._transport):
                raise FrameDropped("a radio of the array restarted during the frame")
        except FrameDropped as error:
            if isinstance(error, CalibrationLost | TimingLost):
                self.calibrator.invalidate()
            return self.drop(number, str(error))
        self.calibrator.current = self.link.calibration
        self.calibrator.note_temperature(result.bursts[-1][1].temperature if result.bursts else None)
        self._truth.score(result)
        return result

    def _notice_restart(self) -> None:
        """A radio can restart between two frames. Its new phases void every sounding, yet may show in no pilot."""
        tunings = [info.tuning for info in self._transport.array_radios().values() if info]
        if self._tunings and tunings != self._tunings:
            self.link.forget()
        self._tunings = tunings

    def drop(self, number: int, reason: str) -> FrameResult:
        """Give a frame up."""
        self.link.forget(number)
        return FrameResult(FrameMetrics(frame=number, method=self.config.processing.method(number), dropped=reason))
