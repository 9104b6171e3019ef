"""When bursts start, in seconds on the array's clock."""

import statistics
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sim_backend.settings import SimSettings
from testbed.config import Config
from testbed.config.derived import frame_timeline
from testbed.frame.bursts import Transmission

_REMEMBERED = 9
"""Bursts of one kind, whose median lead is that of the next."""


class Clock:
    """For radios that start as soon as they can, and say when that was. It learns how long each burst takes."""

    def __init__(self) -> None:
        self._leads: dict[tuple[str, str], deque[float]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._label, self._time, self._latest_lead = "", 0.0, 0.0

    def lead(self, label: str) -> float:
        """Seconds from the latest burst to the next, if that has this label."""
        leads = self._leads.get((self._label, label))
        return self._planned(leads) if leads else self._latest_lead

    def start(self, frame: int, index: int, transmission: Transmission) -> float | None:
        """The time to ask of the radios for a burst that is ready now; None for as soon as they can."""
        return transmission.start

    def started(self, transmission: Transmission, start: float) -> None:
        """Take note of a burst whose capture has come."""
        if self._label:
            self._latest_lead = max(start - self._time, 0.0)
            self._leads[self._label, transmission.label].append(self._latest_lead)
        self._label, self._time = transmission.label, start

    @contextmanager
    def in_the_radios(self) -> Iterator[None]:
        """Marks the time that the host spends on handing a burst over, or on waiting for it."""
        yield

    def _planned(self, leads: deque[float]) -> float:
        return statistics.median(leads)


class TimedClock(Clock):
    """For radios that wait for a burst's time. It plans for when the host is nearly always ready."""

    def __init__(self, earliest: Callable[[], float]) -> None:
        """`earliest` gives the first time that a burst which is ready now can keep."""
        super().__init__()
        self._earliest, self._ready = earliest, 0.0

    def start(self, frame: int, index: int, transmission: Transmission) -> float | None:
        """The time for which the burst was made."""
        self._ready = self._earliest()
        return transmission.start

    def started(self, transmission: Transmission, start: float) -> None:
        """Learn from when the burst was ready. Its start would teach nothing, as it waited for the last plan."""
        super().started(transmission, min(self._ready, start))
        self._time = start

    def _planned(self, leads: deque[float]) -> float:
        return sorted(leads)[(len(leads) - 1) * 7 // 8]


class SimulatedClock(Clock):
    """Simulated time, which moves on by `sim.burst_interval` for each burst that is sent."""

    def __init__(self, settings: SimSettings, most_bursts: int) -> None:
        super().__init__()
        self._settings, self._most_bursts = settings, most_bursts
        self._frame: int | None = None
        self._frame_start, self._begun = 0.0, False

    def lead(self, label: str) -> float:
        """Seconds from the latest burst to the next."""
        return self._settings.least_interval

    def start(self, frame: int, index: int, transmission: Transmission) -> float:
        """A frame waits for `sim.frame_interval`. The bursts of a calibration fit into the last gap ahead of it."""
        if frame != self._frame:
            self._frame_start, self._frame, self._begun = self._first_start(frame), frame, False
        if index < 0 and not self._begun:
            return self._frame_start - self._settings.least_interval / (1 - index)
        begun, self._begun = self._begun, True
        return self._earliest() if begun else self._frame_start

    def _first_start(self, frame: int) -> float:
        if self._frame is None or frame < self._frame:  # A run that goes on later must never go back in time.
            return self._settings.nominal_time(frame, 0, self._most_bursts)
        return max(self._frame_start + (frame - self._frame) * self._settings.frame_interval, self._earliest())

    def _earliest(self) -> float:
        return self._time + self._settings.least_interval


class HostClock(SimulatedClock):
    """Simulated time that runs while this host works, and stands while the simulator does."""

    def __init__(self, settings: SimSettings, most_bursts: int, sample_rate: float) -> None:
        super().__init__(settings, most_bursts)
        self._sample_rate, self._now, self._resumed = sample_rate, 0.0, time.perf_counter()

    def lead(self, label: str) -> float:
        """Seconds from the latest burst to the next, if that has this label."""
        return max(Clock.lead(self, label), self._settings.least_interval)

    def start(self, frame: int, index: int, transmission: Transmission) -> float:
        """`sim.radio_latency` from now."""
        start = super().start(frame, index, transmission)
        self._now = start - self._settings.least_interval
        return start

    def started(self, transmission: Transmission, start: float) -> None:
        """A capture cannot come before its burst has ended."""
        super().started(transmission, start)
        self._now = max(self._now, start + transmission.samples.shape[1] / self._sample_rate)

    @contextmanager
    def in_the_radios(self) -> Iterator[None]:
        """Stop the clock."""
        self._now += time.perf_counter() - self._resumed
        try:
            yield
        finally:
            self._resumed = time.perf_counter()

    def _earliest(self) -> float:
        return self._now + self._settings.least_interval


def open_clock(config: Config) -> Clock:
    """The clock of a config's radios."""
    if not config.simulated:
        return Clock()
    most_bursts = frame_timeline(config).most_bursts
    if config.sim.burst_interval == "host":
        return HostClock(config.sim, most_bursts, config.radio.sample_rate)
    return SimulatedClock(config.sim, most_bursts)
