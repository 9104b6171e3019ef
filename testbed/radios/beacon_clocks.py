"""Users with no wire: each maps the array's time onto its own board's clock, from the beacon that it hears.

The beacon's arrival gives one moment on both clocks. Its frequency gives their ratio, because one oscillator drives a
board's carrier and its clock. The host only tells a user roughly where to listen.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from drivers.radio import Burst
from dsp.mimo.precoding import limit_peak
from dsp.modem.sync import Arrival
from testbed.config import Config
from testbed.config.derived import frame_layout
from testbed.frame.bursts import Transmission
from testbed.radios.fleet import Bursts, Captures
from testbed.radios.ranging import LONGEST_DELAY

_REACH = 768
"""Samples on each side of its expected time within which a user follows the beacon."""
_LONGEST_CAPTURE, _MOST_CAPTURES = 1 << 15, 16
"""A search takes up to so many captures of so many samples."""
_HOST_DOUBT = 5e-4
"""Seconds that are added to what the host can tell of a user's clock."""
_SEARCH_EVERY = 1.0
"""Seconds. A search is slow, and a user that is out of range must not hold up the others."""
Fire = Callable[[Callable[[float], Bursts], float], Captures]
"""Takes what makes the bursts for a start on the array's clock, and the seconds by which any of them begins sooner."""


@dataclass(frozen=True)
class UserClock:
    """One moment on both clocks, in seconds, and how fast the user's runs against the array's."""

    array: float
    own: float
    speed: float = 1.0

    def at(self, array: float) -> float:
        """The user's time, at one of the array's."""
        return self.own + (array - self.array) * self.speed


@dataclass
class _User:
    tuning: str
    rough: UserClock
    doubt: float
    """Seconds by which `rough` may be off."""
    last: UserClock | None = None
    """From the last beacon that it found."""
    lost: bool = True
    searched_at: float = -math.inf


class BeaconClocks:
    """The clocks of the boards that share no time with the array, by name."""

    def __init__(self, config: Config, parts: Callable[[Transmission], Bursts], fire: Fire) -> None:
        """`parts` gives each radio's part in a transmission."""
        layout, self._fire = frame_layout(config), fire
        self._beacon, self._max_frequency, self._rate = layout.beacon, layout.max_frequency, layout.sample_rate
        self._carrier, self._window = config.carrier, layout.burst_length(layout.beacon.length + 2 * _REACH)
        samples = np.pad(limit_peak(layout.beacon.samples * layout.level)[0], ((0, 0), (0, layout.beacon.length % 2)))
        self._sending = parts(Transmission("timing", "downlink", layout.beacon_antennas, samples, (), (), False))
        self._users: dict[str, _User] = {}
        self.delay = 0.0
        """Samples by which these users are to hear the downlink late, so as to be level with wired terminals."""

    def heard(self, name: str) -> UserClock | None:
        """A board's clock by the last beacon; None while it cannot find one, and must not send."""
        return None if (user := self._users[name]).lost else user.last

    def own_time(self, name: str, array: float) -> float:
        """When a board must start, on its own clock, to be in step with a burst of the array."""
        user = self._users[name]
        return (user.last or user.rough).at(array) - self.delay / self._rate

    def bracket(self, name: str, tuning: str, before: float, own: float, after: float) -> None:
        """Take a board's time, which the host read between two of the array's. It shows a restart, or a jump."""
        rough, doubt = UserClock((before + after) / 2, own), (after - before) / 2 + _HOST_DOUBT
        user, doubt = self._users.get(name), doubt + LONGEST_DELAY / self._rate
        if user and user.tuning == tuning and (not user.last or abs(user.last.at(rough.array) - own) <= doubt):
            user.rough, user.doubt = rough, doubt
        else:
            self._users[name] = _User(tuning, rough, doubt)

    def update(self, names: Collection[str], now: float, oldest: float) -> None:
        """Send a beacon if a board's last is over `oldest` seconds old. One that misses it also searches."""
        clocks = {name: clock for name in names if (clock := self._users[name].last)}
        if any(now - clock.array > oldest for clock in clocks.values()):
            self._follow(clocks)
        for name in names:
            user = self._users[name]
            if user.lost and abs(now - user.searched_at) > _SEARCH_EVERY:
                user.searched_at = now
                if found := self._search(name, user):  # It may have caught half a beacon, or noise, so look again.
                    self._follow({name: found})

    def _follow(self, clocks: dict[str, UserClock]) -> None:
        for name, clock in self._listen(clocks, -_REACH, self._window).items():
            user = self._users[name]
            user.last, user.lost = clock or user.last, clock is None

    def _search(self, name: str, user: _User) -> UserClock | None:
        reach = math.ceil(user.doubt * self._rate)
        length = self._window + 2 * min(reach, _LONGEST_CAPTURE // 2)
        firsts = sorted(range(-reach, reach, length - self._window), key=abs)[:_MOST_CAPTURES]
        return next(filter(None, (self._listen({name: user.rough}, first, length)[name] for first in firsts)), None)

    def _listen(self, clocks: dict[str, UserClock], first: int, length: int) -> dict[str, UserClock | None]:
        """The array sends a beacon. Each board captures from `first` samples after the time that it expects it."""

        def bursts(start: float) -> Bursts:
            starts = {name: clock.at(start) + first / self._rate for name, clock in clocks.items()}
            listening = {name: Burst(0, -1, length, capture=length, start=own) for name, own in starts.items()}
            return {name: replace(burst, start=start) for name, burst in self._sending.items()} | listening

        captures = self._fire(bursts, max(-first, 0) / self._rate)
        sent_at, found = captures[next(iter(self._sending))].time, dict[str, UserClock | None].fromkeys(clocks)
        for name in clocks:
            if arrival := self._find(captures[name].samples):
                speed = 1 - arrival.frequency * self._rate / self._carrier
                found[name] = UserClock(sent_at, captures[name].time + arrival.start / self._rate, speed)
        return found

    def _find(self, samples: np.ndarray) -> Arrival | None:
        """Window by window, since the search for a frequency keeps a table for each length."""
        samples, last = samples - samples.mean(axis=1, keepdims=True), samples.shape[1] - self._window
        for first in [*range(0, last, self._window - self._beacon.length), last]:
            if arrival := self._beacon.find(samples[:, first : first + self._window], self._max_frequency):
                return Arrival(first + arrival.start, arrival.frequency)
        return None
