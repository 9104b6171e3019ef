"""Keeps a calibration current for as long as a fleet is up."""

from testbed.calibration.probe import ProbeStation, describe_setup
from testbed.calibration.saved import CalibrationLost, SavedCalibration, read_calibration
from testbed.config import Config
from testbed.errors import InputError
from testbed.link.rig import Wiring
from testbed.radios.fleet import Fleet, FrameDropped

_TEMPERATURE_STEP = 5.0


class Calibrator:
    """One array's calibration, which the jobs on it share."""

    def __init__(self, config: Config) -> None:
        self._config, self._array = config, Wiring(config).array_radios
        settings = config.calibration
        self.current = read_calibration(settings.file) if settings.method == "file" and settings.file else None
        self._tunings: list[str] | None = None
        """Of the array's radios when the phases were last measured; None if they must be measured."""
        self._temperature: float | None = None
        if self.current and not config.probes and len(self._array) > 1:
            raise InputError(
                "boards take new phases whenever they start, which no file can hold. "
                'Wire a chain as "probe 0", from which they are measured again.'
            )

    def ready(self, fleet: Fleet, frame: int) -> SavedCalibration | None:
        """The calibration for a frame, measured first if it must be; or raise `FrameDropped`."""
        config, settings, radios = self._config, self._config.calibration, fleet.radios()
        if not self.is_due(fleet):
            return self.current
        if not radios.keys() >= set(self._array):
            raise FrameDropped("a radio of the array went down before its calibration")
        station = ProbeStation(config, fleet, frame)
        if settings.method == "probe":
            self.current = station.calibrate()
        elif self.current and settings.file:
            self.current.check_fits(describe_setup(config, radios), settings.max_age, settings.file)
            # Simulated chains keep their phases, so cabled measurements hold there as they are.
            if config.probes and not (config.simulated and self.current.source == "cabled"):
                try:
                    self.current = station.refresh(self.current)
                except CalibrationLost as error:
                    raise InputError(f"{settings.file} is stale: {error} Run `testbed calibrate` again.") from error
        self._tunings, self._temperature = [radios[name].tuning for name in self._array], None
        return self.current

    def is_due(self, fleet: Fleet) -> bool:
        """Whether the next frame needs the probes first."""
        radios = fleet.radios()
        tunings = [radios[name].tuning for name in self._array if name in radios]
        return self._config.calibration.method != "none" and tunings != self._tunings

    def invalidate(self) -> None:
        """Measure again before the next frame."""
        self._tunings = None

    def note_temperature(self, celsius: float | None) -> None:
        """Measure again after a step in the array's temperature."""
        if self._temperature is None:
            self._temperature = celsius
        elif celsius is not None and abs(celsius - self._temperature) > _TEMPERATURE_STEP:
            self.invalidate()
