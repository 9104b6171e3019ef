"""How long a frame leaves its channel to age, between the pilots and the downlink."""

import itertools
import math
from collections import Counter

from testbed.phy.air import AirInterface

_LATE = 0.5
"""Of the time that was planned since the burst before."""


def pilots_to_downlink(air: AirInterface) -> tuple[float, float] | None:
    """Seconds from the last pilots to the first D slot: on the wall clock, and on the array's. None with no such pair.

    Where users send their pilots in turn, the second is from the first user's, who waits longest.
    A frame that precodes from a sounding alone has no pilots, and counts from that.
    """
    letters = [{span.letter for span in sent.slots} for sent, _ in air.log]
    downlink = next((burst for burst, held in enumerate(letters) if "D" in held), 0)
    for letter in "PC":
        if measured := [burst for burst in range(downlink) if letter in letters[burst]]:
            wall = air.wall_times[downlink].armed - air.wall_times[measured[-1]].collected
            part = air.log[measured[-1]][0].label.partition(" from ")[0]
            first = next(capture for sent, capture in air.log if sent.label.partition(" from ")[0] == part)
            return wall, air.log[downlink][1].time - first.time
    return None


def went_late(air: AirInterface) -> bool:
    """Whether a burst that was made for a time started well after it."""
    return any(
        sent.start is not None and capture.time - sent.start > _LATE * (sent.start - before.time) + 1e-9
        for (_, before), (sent, capture) in itertools.pairwise(air.log)
    )


class Quantiles:
    """Of any number of durations, in bounded memory, to three digits."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()

    def add(self, seconds: float, count: int = 1) -> None:
        """Count a duration, once or several times."""
        self._counts[float(f"{1e3 * seconds:.3g}")] += count

    def milliseconds(self, share: float) -> float | None:
        """The least duration that this share of them does not pass; None if there are none."""
        rank = math.ceil(share * self._counts.total())
        for duration in sorted(self._counts):
            if (rank := rank - self._counts[duration]) <= 0:
                return duration
        return None
