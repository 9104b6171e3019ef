"""Fires radios that start by time. It chooses each burst's start, and puts that on every radio's own clock."""

import itertools
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TypeVar

from drivers.radio import Burst, Cause, ClockReading, RadioInfo
from drivers.usrp.board import TAIL
from testbed.config import Config
from testbed.errors import FrameDropped
from testbed.radios.beacon_clocks import BeaconClocks
from testbed.radios.fleet import BurstMissed, Bursts, Captures, Firing, Fleet
from testbed.radios.latching import share_time
from testbed.radios.transport import FleetTransport
from testbed.radios.wiring import Wiring

_CHECK_EVERY, _BEACON_EVERY, _OVERDUE = 1.0, 0.2, 2.0
"""Seconds. The clocks are compared, and a beacon is sent, as a frame begins; within one, only when overdue."""
_FRESH, _LONGEST_WAIT = 0.5, 0.25
"""Seconds for which a reading of the array's clock serves, and the most by which a burst is handed over early."""
_AGREEMENT_SAMPLES = 2.5
_TRIES = 4
_SLOW_READING = 0.02
"""Seconds. A host that stalls for longer would leave a user too much to search, so it reads the clocks again."""
_QUEUED_SAMPLES, _QUEUED_BURSTS = 60_000, 16
_Plan = Callable[[float], Sequence[Bursts]]
"""Makes bursts for a start on the array's clock."""
_Result = TypeVar("_Result")


class Lead:
    """How long before its start a burst is handed over: more than this host has lately needed."""

    _FIRST, _SPARE, _CAUTION = 0.02, 1e-3, 1.5

    def __init__(self, padding: float) -> None:
        self._needed, self._least, self._doubling = deque[float](maxlen=200), self._SPARE + padding, 1.0

    @property
    def seconds(self) -> float:
        """For the next burst."""
        usual = max(self._CAUTION * max(self._needed), self._least) if self._needed else self._FIRST
        return min(usual * self._doubling, _LONGEST_WAIT)

    def kept(self, needed: float) -> None:
        """A burst was on time, and its handing over took so long."""
        self._needed.append(needed)
        self._doubling = max(self._doubling * 0.8, 1.0)

    def missed(self) -> None:
        """A burst was late. One long stall says nothing of the next burst, so this wears off."""
        self._doubling = min(2 * self._doubling, _LONGEST_WAIT / self._least)


class TimedFleet(Firing):
    """A fleet with USRPs in it, whose bursts' starts are all on the array's clock.

    A burst whose start the host can no longer keep goes at the first time that it can, and its capture says when.
    """

    def __init__(self, config: Config, fleet: Fleet) -> None:
        self._fleet, self._wiring = fleet, (wiring := Wiring(config))
        usrps = [board for board in config.boards if board.is_usrp]
        self.usrps = [board.name for board in usrps]
        self.wired = [board.name for board in usrps if board.wired("antenna") or board.trigger == "pps"]
        """Those on the array's time."""
        self.unwired = [] if config.free_running else [name for name in self.usrps if name not in self.wired]
        """Those that take it from the beacon."""
        parts = FleetTransport(wiring, fleet).bursts
        self.beacons = BeaconClocks(config, lambda sent: parts(0, -1, sent), self._fire_beacon)
        self.lead, self._rate = Lead(config.radio.padding), config.radio.sample_rate
        self._gap = config.radio.padding + 2 * TAIL / self._rate
        self.bursts, self.misses = 0, Counter[tuple[str, Cause]]()
        """How many were sent, and how many each board lost for each cause."""
        self._reading, self._busy_until = ClockReading(0.0, time.monotonic()), 0.0
        self._checked_at = self._followed_at = -math.inf
        self._frame: int | None = None
        self._tunings: dict[str, str] = {}

    def radios(self) -> Mapping[str, RadioInfo]:
        """The radios that are up now."""
        return self._fleet.radios()

    def now(self) -> float:
        """On the array's clock, by the host's since the last reading."""
        return max(self._reading.now + time.monotonic() - self._reading.host, self._busy_until)

    def earliest(self) -> float:
        """The first start that a burst which is ready now can keep."""
        return self.now() + self.lead.seconds

    def send(self, bursts: Bursts) -> Callable[[], Captures]:
        """A frame's burst that is lost drops the frame. One from ahead of a frame is sent again."""
        first = next(iter(bursts.values()))
        self.keep_time(first.frame)
        if first.repeat:
            captures = self._patiently(lambda: self._repeat(bursts)) if first.index < 0 else self._repeat(bursts)
            return lambda: captures
        if first.index < 0:
            captures = self._fire_patiently(self._placed([bursts]))[0]
            return lambda: captures
        self._refresh()
        pending = self._queue(self._placed([bursts]), planned=first.start)
        return lambda: pending()[0]

    def fire_each(self, plan: Iterable[Bursts]) -> Iterator[Captures]:
        """As many at once as the boards' buffers hold."""
        for first in (remaining := iter(plan)):
            if (burst := next(iter(first.values()))).repeat:
                yield self.fire(first)
                continue
            fitting = min(int(_QUEUED_SAMPLES / (burst.length + self._gap * self._rate)), _QUEUED_BURSTS)
            some = [first, *itertools.islice(remaining, max(fitting - 1, 0))]
            self.keep_time(burst.frame)
            yield from self._fire_patiently(self._placed(some), bursts=len(some))

    def keep_time(self, frame: int) -> None:
        """Compare the boards' clocks, and send a beacon to the users with no wire, if either is due."""
        begins, self._frame = frame != self._frame, frame
        if not self.wired:
            return
        restarted = begins and self._tunings != self._current_tunings()
        if restarted or self.now() > self._checked_at + (_CHECK_EVERY if begins else _OVERDUE):
            self.check_clocks()
        if begins or self.now() > self._followed_at + _OVERDUE:
            self.beacons.update([name for name in self.unwired if name in self._tunings], self.now(), _BEACON_EVERY)
            self._followed_at = self.now()

    def _current_tunings(self) -> dict[str, str]:
        return {name: info.tuning for name, info in self.radios().items() if name in self.usrps}

    def check_clocks(self) -> None:
        """Latch the wired boards if they must be, and read each other board between two readings of the array."""
        tunings, array = self._current_tunings(), self._wiring.array_radios
        wired = [name for name in self.wired if name in tunings]
        latched = share_time(self._fleet, wired, _AGREEMENT_SAMPLES / self._rate)
        moved = [name for name in array if name in latched and self._tunings.get(name) == tunings[name]]
        after = self._read_time(array[0])
        if unwired := [name for name in self.unwired if name in tunings]:
            for _ in range(_TRIES):
                before, readings, after = after, self._fleet.clocks(unwired), self._read_time(array[0])
                if after - before < _SLOW_READING:
                    break
            for name in unwired:
                self.beacons.bracket(name, tunings[name], before, readings[name].now, after)
        self._checked_at, self._followed_at, self._tunings = after, -math.inf, tunings
        if moved:
            raise FrameDropped(f"the clock of board {', '.join(moved)} had left the others, and was set again")

    def _read_time(self, wired: str) -> float:
        reading = self._fleet.clocks([wired])[wired]
        self._reading, self._busy_until = reading, 0.0
        return reading.now

    def _refresh(self) -> None:
        """The host's clock stands in for the array's only for a short while."""
        if self.wired and time.monotonic() > self._reading.host + _FRESH:
            self._read_time(self._wiring.array_radios[0])

    def _placed(self, plan: Sequence[Bursts]) -> _Plan:
        """One after another from a start, each radio's part on its own clock."""

        def place(start: float) -> list[Bursts]:
            placed, holding = list[Bursts](), set[str]()
            for bursts in plan:
                placed.append({name: self._own(name, each, start, name in holding) for name, each in bursts.items()})
                holding.update(bursts)
                start = self._on_a_sample(start + max(each.length for each in bursts.values()) / self._rate + self._gap)
            return placed

        return place

    def _own(self, name: str, burst: Burst, start: float, queued: bool) -> Burst:
        if name not in self.unwired or name not in self._tunings:
            return replace(burst, start=start if name in self.wired else None, queued=queued)
        if not self.beacons.heard(name):  # At a wrong time it would only jam the others.
            burst = replace(burst, transmit=None, chains=())
        return replace(burst, start=self.beacons.own_time(name, start), queued=queued)

    def _on_a_sample(self, seconds: float) -> float:
        return math.ceil(seconds * self._rate - 1e-3) / self._rate

    def _queue(
        self, plan: _Plan, planned: float | None = None, sooner: float = 0.0, bursts: int = 1
    ) -> Callable[[], list[Captures]]:
        """Hand over so many bursts, of which the first may begin `sooner` than its start."""
        now = self.now()
        wait = min(max(bursts * self.lead.seconds, (planned or now) - now), _LONGEST_WAIT)
        start = self._on_a_sample(now + wait + sooner)
        with self._counted(bursts):
            pending = self._fleet.queue(placed := plan(start))

        def collect() -> list[Captures]:
            with self._counted(0):
                captures = pending()
            readings = {name: each.clock for name, each in captures[-1].items() if each.clock}
            if wired := [name for name in readings if name in self.wired]:
                longest = max(max(each.length, each.capture) for each in placed[-1].values())
                self._reading = max((readings[name] for name in wired), key=lambda each: each.now - each.host)
                self._busy_until = captures[-1][wired[0]].time + (longest + TAIL) / self._rate
            if wired and bursts == 1:
                self.lead.kept(start - sooner - now - min(reading.slack for reading in readings.values()))
            return captures

        return collect

    def _repeat(self, bursts: Bursts) -> Captures:
        """With free-running terminals, a USRP may only begin to capture once the senders are on the air."""
        later = {name: burst for name, burst in bursts.items() if burst.capture and name in self.usrps}
        if wired := [name for name in later if name in self.wired]:
            later |= {name: burst for name, burst in bursts.items() if name in self.wired and not burst.chains}
        self._refresh()
        first = self._placed([{name: burst for name, burst in bursts.items() if name not in later}])
        with self._counted(1):
            release = self._fleet.hold(first(self._on_a_sample(self.earliest()))[0])
        try:
            if wired:
                self._read_time(wired[0])
            captures = self._queue(self._placed([later]))()[0] if later else {}
        except FrameDropped:
            with suppress(FrameDropped):
                release()
            raise
        with self._counted(0):
            captures |= release()
        if self.wired:
            self._read_time(self.wired[0])
        return captures

    def _fire_beacon(self, bursts: Callable[[float], Bursts], sooner: float) -> Captures:
        return self._fire_patiently(lambda start: [bursts(start)], sooner=sooner)[0]

    def _fire_patiently(self, plan: _Plan, sooner: float = 0.0, bursts: int = 1) -> list[Captures]:
        self._refresh()
        return self._patiently(lambda: self._queue(plan, None, sooner, bursts)())

    def _patiently(self, attempt: Callable[[], _Result]) -> _Result:
        for _ in range(_TRIES - 1):
            with suppress(BurstMissed):
                return attempt()
            if self.wired:
                self.check_clocks()
        return attempt()

    @contextmanager
    def _counted(self, bursts: int) -> Iterator[None]:
        """After a failure the radios have spent time on draining, so their clocks are read again."""
        self.bursts += bursts
        try:
            yield
        except FrameDropped as error:
            self._checked_at = -math.inf
            if isinstance(error, BurstMissed):
                self.misses.update(error.causes.items())
                if "late" in error.causes.values():
                    self.lead.missed()
            raise
