"""Takes the boards' own timing out of every burst: the delay through their filters, and their slips.

A board starts on the first valid beat after its gate opens, and only every second interface clock is one. The trigger
lands on either, so two boards whose beats alternate differ by a sample more or less from burst to burst. Opening the
gate of one of them a clock later makes both wait, or neither, and they then keep step for as long as they stay tuned.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from drivers.radio import Capture
from testbed.config import Config
from testbed.config.derived import frame_layout
from testbed.errors import FrameDropped
from testbed.frame.bursts import Transmission
from testbed.frame.layout import Layout
from testbed.frame.slots import DIRECTIONS, Direction
from testbed.radios.clock import TimedClock, open_clock
from testbed.radios.fleet import BurstMissed, Fleet
from testbed.radios.ranging import LONGEST_DELAY, Ranger, Receptions
from testbed.radios.timed import TimedFleet
from testbed.radios.transport import FleetTransport
from testbed.radios.wiring import Wiring

STEADY_BURSTS = 16
"""Two boards that can slip keep step for this long by chance once in 65,000 times."""
_CORRECTIONS = 3
_SLIP_SAMPLES = 0.5


class TimingLost(FrameDropped):
    """A burst failed, after which the array's boards may stand a sample from where they were calibrated."""


@dataclass
class Timing:
    """What was measured of the boards, in samples."""

    downlink: dict[int, Receptions] = field(default_factory=dict)
    """By terminal, before any slip was corrected."""
    steady: dict[Direction, Receptions] = field(default_factory=dict)
    """The latest, with the terminal that hears the array best."""
    slipped: dict[Direction, set[str]] = field(default_factory=lambda: {each: set() for each in DIRECTIONS})
    """The radios that slipped against the first."""
    restless: set[str] = field(default_factory=set)
    """Those that no lag of their gates keeps in step."""

    def terminal_delays(self) -> dict[int, float]:
        """Of the downlink."""
        return {terminal: _median_delay(receptions) for terminal, receptions in self.downlink.items()}


class AlignedTransport(FleetTransport):
    """Times the boards before the first burst, and again after a restart or a burst that failed."""

    def __init__(self, config: Config, fleet: Fleet) -> None:
        self.timed = timed = TimedFleet(config, fleet) if any(board.is_usrp for board in config.boards) else None
        clock = TimedClock(timed.earliest) if timed and timed.wired else open_clock(config)
        super().__init__(Wiring(config), timed or fleet, clock)
        self.timing = Timing()
        self.delay: dict[Direction, int] = dict.fromkeys(DIRECTIONS, 0)
        """Samples by which each direction's captures are moved."""
        self._layout = frame_layout(config)
        probes = range(config.users.rows.ports, config.users.rows.ports + config.probes)
        self._terminals = {*config.users.rows.ports_of(config.users.active), *probes}
        """A probe sees the whole array, where a user may miss a board."""
        self._frame: int | None = None
        self._warning: str | None = None
        self._tunings: list[str | None] | None = None
        """Of the array's radios when they were timed; None if they must be timed."""

    def send(self, frame: int, index: int, transmission: Transmission) -> Callable[[], Capture]:
        """As to radios with no delay, whose buffers start together."""
        with self._retimed_on_failure():
            if frame != self._frame:
                self._frame = frame
                if self._tunings != self._current_tunings():
                    own = transmission.senders if transmission.direction == "uplink" else transmission.listeners
                    self.align(frame, sorted({*own, *self._terminals}))
                    self._warn()
            return self._retimed_on_failure()(self._send_on_time(frame, index, transmission))

    @contextmanager
    def _retimed_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BurstMissed:
            raise
        except FrameDropped as error:  # Giving a burst up reopens the transmit buffers, which may move their beats.
            self._frame = self._tunings = None
            if len(self._wiring.array_radios) > 1:
                raise TimingLost(str(error)) from error
            raise

    def align(self, frame: int, terminals: Sequence[int]) -> None:
        """Time the boards against any of these terminals that are up. If none hears them, the next frame retries."""
        self._frame, self._tunings, self.timing, tunings = frame, None, Timing(), self._current_tunings()
        if self._layout.free_running and len(tunings) == 1:  # A preamble places each burst, and nothing can slip.
            self._tunings = tunings
            return
        ranger = Ranger(self._wiring, self._layout, partial(self.fire_again, frame, -1))
        up, reach = self._fleet.radios(), LONGEST_DELAY * (not self._layout.free_running)
        terminals = [terminal for terminal in terminals if self._wiring.terminals[terminal][0] in up]
        arrivals = self.timing.downlink = next(ranger.downlink(terminals, reach))
        if self._level_the_unwired():
            arrivals = self.timing.downlink = next(ranger.downlink(terminals, reach))
        if not arrivals:
            return
        best = max(
            arrivals, key=lambda terminal: (len(arrivals[terminal]), min(r.power for r in arrivals[terminal].values()))
        )
        if not (answer := next(ranger.uplink(best, reach))):
            return
        late = max(0, *(reception.start for reception in [*arrivals[best].values(), *answer.values()]))
        self._stop_slips(
            "downlink",
            arrivals[best],
            lambda times: (each.get(best, {}) for each in ranger.downlink([best], late, times)),
        )
        self._stop_slips("uplink", answer, partial(ranger.uplink, best, late))
        if not self._layout.free_running:
            delays = self.timing.terminal_delays()
            middle = round((min(delays.values()) + max(delays.values())) / 2)
            self.delay = {"downlink": middle, "uplink": round(delays[best] + _median_delay(answer)) - middle}
        self._tunings = tunings

    def _level_the_unwired(self) -> bool:
        """A user that is timed by the beacon hears it with no delay. Give it that of any wired terminals beside it."""
        if not (self.timed and self.timed.unwired):
            return False
        delays = self.timing.terminal_delays()
        if wired := [
            delays[terminal] for terminal in delays if self._wiring.terminals[terminal][0] in self.timed.wired
        ]:
            self.timed.beacons.delay = float(np.median(wired))
        return bool(wired)

    def _warn(self) -> None:
        """Tell what the timing could not put right, once for as long as it lasts."""
        warning = None
        if self._tunings is None:
            warning = out_of_reach(self._layout)
        elif restless := ", ".join(sorted(self.timing.restless)):
            warning = f"these boards slip against the rest, and cannot precode with them: {restless}."
        if warning and warning != self._warning:
            logging.getLogger("testbed").warning("Warning: %s Run `testbed doctor`.", warning)
        self._warning = warning

    def _current_tunings(self) -> list[str | None]:
        return [info.tuning if info else None for info in self.array_radios().values()]

    def _stop_slips(
        self, direction: Direction, first: Receptions, measure: Callable[[int], Iterator[Receptions]]
    ) -> None:
        """Change the lag of each radio that slips against the first, until none does."""
        before = dict(self.lags[direction])
        for attempt in range(_CORRECTIONS + 1):
            self.timing.steady[direction] = first = next(measure(1)) if attempt else first
            bursts = itertools.chain([first], measure(STEADY_BURSTS * (len(first) > 1)))
            # Each burst is held against the one before, so that a channel that moves is not taken for a slip.
            if not (slipped := next(filter(None, itertools.starmap(_slipped, itertools.pairwise(bursts))), set())):
                return
            self.timing.slipped[direction] |= slipped
            self.lags[direction] |= {radio: 1 - self.lags[direction].get(radio, 0) for radio in slipped}
        self.timing.restless |= slipped
        self.lags[direction] = before

    def _send_on_time(self, frame: int, index: int, transmission: Transmission) -> Callable[[], Capture]:
        """Lengthen the burst by the delay, and keep the part of the capture in which it arrives."""
        delay, length = self.delay[transmission.direction], transmission.samples.shape[1]
        if not delay:
            return super().send(frame, index, transmission)
        late, early = max(delay, 0), max(-delay, 0)
        padded = np.pad(transmission.samples, ((0, 0), (early, late + delay % 2)))
        pending = super().send(frame, index, replace(transmission, samples=padded))

        def collect() -> Capture:
            capture = pending()
            return replace(capture, samples=np.ascontiguousarray(capture.samples[:, late : late + length]))

        return collect


def open_transport(config: Config, fleet: Fleet) -> FleetTransport:
    """What carries a config's bursts. Simulated radios have no delay and never slip."""
    if config.simulated:
        return FleetTransport(Wiring(config), fleet, open_clock(config))
    return AlignedTransport(config, fleet)


def out_of_reach(layout: Layout) -> str:
    """What to tell when the boards could not be timed."""
    if layout.free_running:
        return "the array and the terminals do not hear each other. Check the gains and the cables."
    return (
        f"the array and the terminals do not hear each other within {LONGEST_DELAY + layout.margin} samples. "
        "Check the gains and the cables; if the radios delay a signal by more, raise frame.timing_margin."
    )


def _slipped(first: Receptions, later: Receptions) -> set[str]:
    moves = {radio: later[radio].later_than(first[radio]) for radio in first if radio in later}
    common = next(iter(moves.values()), 0.0)
    return {radio for radio, move in moves.items() if abs(move - common) > _SLIP_SAMPLES}


def _median_delay(receptions: Receptions) -> float:
    return float(np.median([reception.delay for reception in receptions.values()]))
