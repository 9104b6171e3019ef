"""True time on the bench, and each board's own count of it. Both are in seconds."""

import math
import threading
from collections.abc import Callable

import numpy as np

_STREAM_PATIENCE = 10.0
"""Seconds of real time for which the bench waits for a host to go on with a burst that it has not ended."""


class BenchTime:
    """It moves only when a host waits for a board, so the machine's speed makes nothing late. Hold `changed`."""

    def __init__(self, changed: threading.Condition) -> None:
        self.now, self.changed = 0.0, changed
        self.stream_ends: list[Callable[[], float]] = []
        """For each transmitter, when its samples run out in mid-burst; infinite between bursts."""

    def advance(self, target: float) -> None:
        """Move on to a time, but never past a host that is still feeding a burst."""
        while self.now < target:
            patient = self.changed.wait_for(lambda: self._fed_until() > self.now, _STREAM_PATIENCE)
            self.now = max(self.now, min(target, self._fed_until()) if patient else target)
            self.changed.notify_all()

    def _fed_until(self) -> float:
        return min((end() for end in self.stream_ends), default=math.inf)


class Host:
    """The time at which one board's commands arrive. Each board has a host of its own, and they work side by side."""

    def __init__(self, bench: BenchTime, command_seconds: float) -> None:
        self.bench, self.command_seconds, self._now = bench, command_seconds, 0.0

    @property
    def now(self) -> float:
        """No earlier than the bench's."""
        return max(self._now, self.bench.now)

    def command(self) -> float:
        """When the next command arrives."""
        self.stall(self.now + self.command_seconds)
        return self._now

    def stall(self, until: float) -> None:
        """Be busy with something else."""
        self._now = max(self._now, until)

    def wait(self, until: float) -> None:
        """Block in a call, while the whole bench moves on."""
        self.bench.advance(max(until, self.now))


class Timekeeper:
    """Counts the ticks of a master clock, whose phase is its own, and sees a PPS edge on the first tick after it."""

    def __init__(self, now: float, tick_rate: float, rng: np.random.Generator) -> None:
        self.tick_rate, self.speed = tick_rate, 1.0
        self.pps_phase: float | None = None
        """Where in each second its PPS edge comes; None if none does."""
        self.missed_edges = 0
        """Edges that pass before a new time is latched."""
        self._origin, self._count = now + rng.random() / tick_rate, 0.0
        """The true time of one tick, and the count there."""
        self._seen, self._last_pps = now, 0.0
        self._next: tuple[float, int] | None = None

    def read(self, true: float) -> float:
        """The count at a true time."""
        self._catch_up(true)
        return self._count + self._ticks(true) / self.tick_rate

    def last_pps(self, true: float) -> float:
        """The count on the last edge."""
        self._catch_up(true)
        return self._last_pps

    def when(self, count: float) -> float:
        """The true time of the tick that is nearest to a count."""
        return self._origin + round((count - self._count) * self.tick_rate) / self.tick_rate / self.speed

    def at(self, true: float) -> float:
        """The count on the tick that is nearest to a true time, as a timestamp gives it."""
        return self._count + round((true - self._origin) * self.speed * self.tick_rate) / self.tick_rate

    def set(self, true: float, count: float) -> None:
        """Take a new count on the next tick."""
        self._origin += (self._ticks(true) + 1) / self.tick_rate / self.speed
        self._count = round(count * self.tick_rate) / self.tick_rate

    def set_next_pps(self, true: float, count: float) -> None:
        """Take a new count on the next edge."""
        self._catch_up(true)
        self._next = count, self.missed_edges

    def run_at(self, true: float, speed: float, tick_rate: float) -> None:
        """Go on from the present count, with another reference or master clock."""
        self.set(true, self.read(true))
        self.speed, self.tick_rate = speed, tick_rate

    def _ticks(self, true: float) -> int:
        return math.floor((true - self._origin) * self.speed * self.tick_rate)

    def _catch_up(self, true: float) -> None:
        seen, self._seen = self._seen, max(self._seen, true)
        if (phase := self.pps_phase) is None:
            return
        first, last = math.floor(seen - phase) + 1, math.floor(true - phase)
        if last < first:
            return
        if self._next:
            count, skipped = self._next
            self._next = (count, skipped - (last - first + 1)) if first + skipped > last else None
            if self._next is None:
                self.set(first + skipped + phase, count)
        ticks = math.ceil((last + phase - self._origin) * self.speed * self.tick_rate)
        self._last_pps = self._count + ticks / self.tick_rate
