"""A config on a fleet: calibration, then frames, each completed or dropped."""

from threadpoolctl import ThreadpoolController

from testbed.calibration.calibrator import Calibrator
from testbed.calibration.saved import CalibrationLost
from testbed.config import Config
from testbed.link.link import Link
from testbed.link.results import FrameMetrics, FrameResult
from testbed.link.rig import LiveRig, Wiring
from testbed.link.warm_up import warm_up
from testbed.radios.fleet import Fleet, FrameDropped
from testbed.runs.scoring import Scorer


class Experiment:
    """Runs the frames of one config. Experiments on the same radios share a `calibrator`."""

    def __init__(self, config: Config, fleet: Fleet, calibrator: Calibrator | None = None) -> None:
        self.config, self.link = config, Link(config)
        self.calibrator = calibrator or Calibrator(config)
        self._fleet, self._wiring, self._scorer = fleet, Wiring(config), Scorer(config)
        self._rig = LiveRig(self._wiring, fleet)
        for method in config.processing.transfer:
            warm_up(method)
        self._threads = ThreadpoolController()

    def missing_radios(self) -> list[str]:
        """The radios that the next frame needs, and that are down."""
        config = self.config
        probes = config.probes if self.calibrator.is_due(self._fleet) else int(config.tracks_drift)
        terminals = [*config.users.active, *range(config.users.count, config.users.count + probes)]
        return sorted(self._wiring.radios(terminals) - self._fleet.radios().keys())

    def run_frame(self, number: int) -> FrameResult:
        """Run and score one frame. If it is dropped, its metrics say why."""
        try:
            if missing := self.missing_radios():
                raise FrameDropped(f"radio {', '.join(missing)} is down")
            calibration = self.calibrator.ready(self._fleet, number)
            with self._threads.limit(limits=1):  # On matrices this small, more threads only spin.
                result, drifted = self.link.run_frame(self._rig, number, calibration)
            if self.calibrator.is_due(self._fleet):
                raise FrameDropped("a radio of the array restarted during the frame")
        except FrameDropped as error:
            if isinstance(error, CalibrationLost):
                self.calibrator.invalidate()
            return self.drop(number, str(error))
        self.calibrator.current = drifted
        self.calibrator.note_temperature(result.bursts[-1][1].temperature if result.bursts else None)
        self._scorer.score(result)
        return result

    def drop(self, number: int, reason: str) -> FrameResult:
        """Give a frame up."""
        self.link.forget()
        return FrameResult(FrameMetrics(frame=number, method=self.config.processing.method(number), dropped=reason))
