"""A fleet is all the radios of a testbed, fired together."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Protocol

from drivers.radio import (
    CAUSES,
    Burst,
    BurstLost,
    Capture,
    Cause,
    ClockReading,
    Radio,
    RadioError,
    RadioInfo,
    TimedRadio,
)
from testbed.errors import FrameDropped

Bursts = Mapping[str, Burst]
"""Each radio's part in one burst."""
Captures = dict[str, Capture]
NOTHING = Burst(0, 0, length=64)
"""Arming a radio with it drops any other burst and, unlike closing, keeps the phases."""


class BurstMissed(FrameDropped):
    """Some timed radios did not keep an appointment. Their clocks and their phases are as they were."""

    def __init__(self, causes: Mapping[str, Cause]) -> None:
        super().__init__("; ".join(f"board {name}: {CAUSES[cause]}" for name, cause in sorted(causes.items())))
        self.causes = causes


class Firing(Protocol):
    """Radios by name: "array" and "terminals" in simulation, and otherwise the boards' names."""

    def radios(self) -> Mapping[str, RadioInfo]:
        """The radios that are up now."""

    def send(self, bursts: Bursts) -> Callable[[], Captures]:
        """Arm and trigger the named radios; the result collects them. Either step may raise `FrameDropped`."""

    def fire(self, bursts: Bursts) -> Captures:
        """Send and collect."""
        return self.send(bursts)()

    def fire_each(self, plan: Iterable[Bursts]) -> Iterator[Captures]:
        """Bursts that do not depend on one another's captures."""
        return map(self.fire, plan)


class Fleet(Firing, Protocol):
    """The radios themselves, with what it takes to keep timed ones on time."""

    def hold(self, bursts: Bursts) -> Callable[[], Captures]:
        """As `send`, but the radios go on sending until the result is called."""

    def queue(self, plan: Sequence[Bursts]) -> Callable[[], list[Captures]]:
        """Hand timed radios several bursts at once; the result collects them all."""

    def clocks(self, names: Collection[str], wait: float = 0.0, latch: float | None = None) -> dict[str, ClockReading]:
        """Read timed radios' clocks, after `wait` seconds. With `latch`, they take that time on the next PPS edge."""


def collection_order(bursts: Bursts) -> tuple[list[str], list[str]]:
    """The radios that capture, then the rest, which keep sending until those are done."""
    return [n for n, burst in bursts.items() if burst.capture], [n for n, burst in bursts.items() if not burst.capture]


def read_clock(radio: Radio, wait: float, latch: float | None) -> ClockReading:
    """One radio's part in `Fleet.clocks`."""
    if not isinstance(radio, TimedRadio):
        raise RadioError(f"{radio.info.name} has no clock to read")
    if latch is not None:
        radio.latch(latch)
    return radio.read_clock(wait)


class DirectFleet(Fleet):
    """Calls radios in this process, with no ZeroMQ between."""

    def __init__(self, radios: Mapping[str, Radio]) -> None:
        self._radios = radios

    def radios(self) -> Mapping[str, RadioInfo]:
        """All of them."""
        return {name: radio.info for name, radio in self._radios.items()}

    def send(self, bursts: Bursts) -> Callable[[], Captures]:
        """Nothing runs beside this process, so the burst is over when this returns."""
        captures = self.fire(bursts)
        return lambda: captures

    def fire(self, bursts: Bursts) -> Captures:
        """Arm, trigger and collect the named radios, or raise `FrameDropped`."""
        return self.hold(bursts)()

    def hold(self, bursts: Bursts) -> Callable[[], Captures]:
        """Arm and trigger the named radios; the result collects them."""
        with self._working(bursts) as each:
            for name, burst in bursts.items():
                each(name).arm(burst)
            for name in bursts:
                each(name).trigger()

        def collect() -> Captures:
            with self._working(bursts) as each:
                return {name: each(name).collect() for names in collection_order(bursts) for name in names}

        return collect

    def queue(self, plan: Sequence[Bursts]) -> Callable[[], list[Captures]]:
        """Hand timed radios several bursts at once; the result collects them all."""
        pending = [self.hold(bursts) for bursts in plan]
        return lambda: [collect() for collect in pending]

    def clocks(self, names: Collection[str], wait: float = 0.0, latch: float | None = None) -> dict[str, ClockReading]:
        """Read timed radios' clocks, after `wait` seconds. With `latch`, they take that time on the next PPS edge."""
        with self._working({}) as each:
            return {name: read_clock(each(name), wait, latch) for name in names}

    @contextmanager
    def _working(self, bursts: Bursts) -> Iterator[Callable[[str], Radio]]:
        """Gives the radios by name, and turns an error of the one that was last asked for into a dropped frame."""
        asked = []

        def each(name: str) -> Radio:
            asked.append(name)
            return self._radios[name]

        try:
            yield each
        except BurstLost as error:
            for name in bursts:  # One that repeats would go on for ever.
                with suppress(RadioError):
                    self._radios[name].arm(NOTHING)
            raise BurstMissed({asked[-1]: error.cause}) from error
        except RadioError as error:
            raise FrameDropped(str(error)) from error
