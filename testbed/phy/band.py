"""What each receiver has learnt of the other signals in its band: tones to cancel, and where the noise is high."""

import statistics
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsp.interference.noise import NoiseProfile, Window, noise_floor
from dsp.interference.spurs import Spur, cancel_spurs, find_spurs
from testbed.frame.layout import QUIET_SYMBOLS, Layout
from testbed.frame.slots import Direction

_CAPTURES, _RECEIVERS = 6, 4
"""That a search for tones looks at."""
_SEARCH_PERIOD = 16
"""Frames between two searches, for as long as there is a reason for them."""
_WATCH_PERIOD = 4
"""Frames between two looks at a noise that has been white."""
_FLOORS, _BURST = 9, 4.0
"""Noise that is this many times the median of so many bursts' is a burst of interference."""
_NEGLIGIBLE = 1e-4
"""Of the signal. That far down, the quiet symbols hold the burst's own ringing."""
_SETTLED = 4
"""Bursts after which a noise's shape is worth telling."""
_SAME_TONE = 0.2
"""Subcarriers."""


def path_window(layout: Layout) -> Window:
    """The delays that the cyclic prefix holds, in cycles per subcarrier."""
    return -layout.advance / layout.ofdm.fft_size, (layout.ofdm.cyclic_prefix - layout.advance) / layout.ofdm.fft_size


class Heard(NamedTuple):
    """What one listener knew of the band as a frame ended."""

    spurs: list[Spur]  # at their distance from the array's carrier
    shape: np.ndarray | None  # as in `NoiseProfile`
    hit: bool  # by a burst of interference, in that frame


class Listener:
    """The array, or one terminal. In a clean band it searches once, and then only watches its quiet symbols."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.spurs: list[Spur] = []
        self.noise = NoiseProfile(layout.subcarriers, path_window(layout))
        self._carriers: dict[int, float] = {}
        self._captures: deque[np.ndarray] = deque(maxlen=_CAPTURES)
        self.hit = False
        """Whether a burst of interference fell on the latest grid."""
        self._floors: deque[float] = deque(maxlen=_FLOORS)
        self._quiet: np.ndarray | None = None
        self._frames = self._heard_at = self._hit_at = self._search_at = 0
        self._new_carrier, self._negligible = True, 0.0

    def expect(self, carriers: Mapping[int, float]) -> None:
        """Take note of the other end's carriers, which may leak: in cycles per sample, by terminal."""
        self._new_carrier |= not carriers.keys() <= self._carriers.keys()
        self._carriers |= carriers

    def hear(self, samples: np.ndarray) -> list[float]:
        """Keep a (receivers, samples) capture. Returns the frequencies to cancel in it."""
        self._captures.append(samples[:: -(-len(samples) // _RECEIVERS)])
        if self._new_carrier and len(self._captures) > 1:  # Worth the wait: a leak would spoil the first pilots.
            self._search()
        return [spur.frequency for spur in self.spurs]

    def hear_grid(self, grid: np.ndarray) -> None:
        """Keep the quiet end of a ([receivers,] symbols, F) grid."""
        self._quiet = grid[..., -QUIET_SYMBOLS:, :]
        self._negligible = _NEGLIGIBLE * noise_floor(grid[..., 0, :])
        floor = noise_floor(self._quiet, self.noise)
        usual = statistics.median_low(self._floors) if self._floors else floor
        self.hit = floor > _BURST * (usual + self._negligible) and usual > 0
        self._floors.append(floor)
        self._hit_at = self._frames + 1 if self.hit else self._hit_at

    def learn(self, carrier_of: int | None = None) -> Heard:
        """The slow work, once in a frame. A terminal gives its number, to have its tones placed as the array's are."""
        white, quiet, self._quiet = self.noise.shape is None, self._quiet, None
        self._frames += 1
        if quiet is not None:
            self._heard_at = self._frames
            if not white or self._frames <= _WATCH_PERIOD or self._frames % _WATCH_PERIOD == 0:
                self.noise.learn(quiet.reshape(-1, quiet.shape[-1]), self._negligible)
        if white and self.noise.shape is not None:  # By then, most of the captures will hold what has come.
            self._search_at = self._frames + 2
        deaf = self._frames - self._heard_at > 1  # A strong tone can keep a terminal from ever finding the beacon.
        if self._captures and self._frames >= self._search_at and (self.spurs or deaf or self.noise.shape is not None):
            self._search()
        carrier = 0.0 if carrier_of is None else self._carriers.get(carrier_of, 0.0)
        spurs = [Spur(spur.frequency - carrier, spur.level) for spur in self.spurs]
        return Heard(spurs, self.noise.shape if self.noise.bursts >= _SETTLED else None, self._hit_at == self._frames)

    def _search(self) -> None:
        before, likely = len(self.spurs), list(self._carriers.values())
        self.spurs = find_spurs(self._captures, likely, self._layout.max_frequency)
        self._new_carrier = False
        self._search_at = self._frames + min(2 * self._frames, _SEARCH_PERIOD)  # The first have few captures.
        if len(self.spurs) > before:  # What it knew of the noise held those tones.
            self.noise = NoiseProfile(self._layout.subcarriers, path_window(self._layout))


class Band:
    """The listeners of one link. Each learns from its own captures only."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.array = Listener(layout)
        self.terminals: dict[int, Listener] = {}
        self.heard: dict[Direction, list[Heard]] = {"uplink": [], "downlink": []}
        """By the listeners of each direction, in the last frame."""
        self._tones: deque[float] = deque(maxlen=64)

    def terminal(self, number: int) -> Listener:
        """The listener of one terminal."""
        if number not in self.terminals:
            self.terminals[number] = Listener(self._layout)
        return self.terminals[number]

    def cleaned(self, direction: Direction, listeners: Sequence[int], samples: np.ndarray) -> np.ndarray:
        """A (listeners, samples) capture without each receiver's DC, and without the tones that it knows."""
        if direction == "uplink" and (frequencies := self.array.hear(samples)):
            return cancel_spurs(samples, frequencies)
        cleaned = samples - samples.sum(axis=1, keepdims=True) / samples.shape[1]
        for row, number in enumerate(listeners if direction == "downlink" else ()):
            if frequencies := self.terminal(number).hear(samples[row : row + 1]):
                cleaned[row] = cancel_spurs(samples[row : row + 1], frequencies)[0]
        return cleaned

    def undisturbed(self, grids: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Those of the terminals' latest grids that no burst hit. A sounding that was hit is not worth its report."""
        return {number: grid for number, grid in grids.items() if not self.terminal(number).hit}

    def coloured(self) -> dict[int, NoiseProfile]:
        """The noise of each terminal at which that is not white."""
        return {number: each.noise for number, each in self.terminals.items() if each.noise.shape is not None}

    def learn(self) -> None:
        """The slow work, after a frame."""
        downlink = [self._named(listener.learn(number)) for number, listener in self.terminals.items()]
        self.heard = {"uplink": [self._named(self.array.learn())], "downlink": downlink}

    def _named(self, heard: Heard) -> Heard:
        """With each tone at the frequency at which it was first heard, so that one tone makes one warning."""
        for row, spur in enumerate(heard.spurs):
            reach = _SAME_TONE / self._layout.ofdm.fft_size
            if (first := next((each for each in self._tones if abs(each - spur.frequency) < reach), None)) is None:
                self._tones.append(first := spur.frequency)
            heard.spurs[row] = Spur(first, spur.level)
        return heard
