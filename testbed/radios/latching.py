"""Gives the boards on the shared PPS one time, whichever nodes and hosts they are on.

Each is told the time that it is to take on the next edge. If an edge falls between two of those orders, the boards
differ by a second. So the orders go out just after an edge, and what the boards read on a later one is compared.
"""

import math
from collections.abc import Sequence

from drivers.radio import ClockReading
from testbed.errors import FrameDropped
from testbed.radios.fleet import Fleet

TRIES = 3
_POLL_SECONDS, _POLLS = 0.05, 30
_Readings = dict[str, ClockReading]


def share_time(fleet: Fleet, names: Sequence[str], tolerance: float) -> set[str]:
    """Latch the boards that are more than `tolerance` seconds from the rest, and return their names.

    Raises `FrameDropped` with the board and the fix, if they cannot be made to agree.
    """
    readings = fleet.clocks(names)
    if unlocked := [name for name in names if not readings[name].locked]:
        raise FrameDropped(f"board {', '.join(unlocked)} has lost the shared reference. Check its 10 MHz cable.")
    # An edge may fall between two boards' readings, but not twice running.
    if len(names) < 2 or not _strays(readings, tolerance) or not _strays(fleet.clocks(names), tolerance):
        return set()
    readings, latched = _after_an_edge(fleet, names), set[str]()
    for _ in range(TRIES):
        if not (strays := _strays(readings, tolerance)):
            return latched
        # Boards that agree keep their time, and with it their calibration. Time never runs backwards.
        kept = [readings[name].last_pps for name in names if name not in strays]
        edge = kept[0] if len(kept) > 1 else math.ceil(max(reading.now for reading in readings.values()))
        latched |= set(moved := strays if len(kept) > 1 else names)
        fleet.clocks(moved, latch=edge + 1)
        _after_an_edge(fleet, names)
        readings = _after_an_edge(fleet, names)  # A second on, a board that runs from its own oscillator shows too.
    if not (strays := _strays(readings, tolerance)):
        return latched
    right = next(readings[name].last_pps for name in names if name not in strays)
    apart = "; ".join(f"board {name} is {abs(readings[name].last_pps - right):.3g} s from the rest" for name in strays)
    raise FrameDropped(
        f"{apart}, after {TRIES} tries to set the time on a PPS edge. A whole second means that the order comes "
        "an edge late: check that host's load and network. Otherwise take the 10 MHz and the PPS from one source."
    )


def _strays(readings: _Readings, tolerance: float) -> list[str]:
    """All but the largest group that read the same on the last edge. A board that has seen none agrees with nobody."""

    def group(name: str) -> set[str]:
        edge = readings[name].last_pps
        return {name} | {other for other, each in readings.items() if edge and abs(each.last_pps - edge) <= tolerance}

    agreeing = group(max(readings, key=lambda name: (len(group(name)), readings[name].last_pps)))
    return [name for name in readings if name not in agreeing]


def _after_an_edge(fleet: Fleet, names: Sequence[str]) -> _Readings:
    """Wait until every board has seen a new edge, and read them with most of a second to spare."""
    before, unchanged = fleet.clocks(names), list(names)
    for _ in range(_POLLS):
        fleet.clocks(names[:1], wait=_POLL_SECONDS)
        readings = fleet.clocks(unchanged)
        if not (unchanged := [name for name in unchanged if readings[name].last_pps == before[name].last_pps]):
            return fleet.clocks(names)
    raise FrameDropped(
        f"board {', '.join(unchanged)} sees no PPS. Check the cable to its PPS IN; "
        'or, for a user with no wire, set trigger = "none".'
    )
