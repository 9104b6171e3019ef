"""What each slot is, and how a schedule of their letters is cut into the parts of a frame."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Literal, NamedTuple

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, ...] = ("uplink", "downlink")
Kind = Literal["access", "uplink", "sounding", "beams", "downlink"]
MAX_SLOTS = 256
DOWNLINK_PILOTS = 2
"""Precoded symbols at the start of a D slot."""


class SlotSizes(NamedTuple):
    """What the lengths of the slots depend on."""

    antennas: int
    ports: int
    """The users' antennas."""
    beams: int
    """The most of those that the downlink serves at once."""
    pilot_comb: int
    sounding_comb: int
    data_symbols: int


@dataclass(frozen=True)
class Slot:
    """One letter of a schedule."""

    name: str
    kind: Kind | None
    """The step of the procedure that handles it; None joins it to the slot before."""
    sender: Direction | None
    """Which way its signal goes, if it has one and only one."""
    symbols: Callable[[SlotSizes], int]
    """Its length in OFDM symbols."""
    needs: str = ""
    """One of these slots must come earlier in the frame."""
    purpose: str = ""
    """What could not be done without that."""


SLOTS = {
    "B": Slot("beacon", "access", None, lambda _: 0),  # Its three bursts hold preambles, not OFDM symbols.
    "P": Slot("uplink pilots", "uplink", "uplink", lambda n: ceil(n.ports / n.pilot_comb)),
    "U": Slot("uplink data", "uplink", "uplink", lambda n: n.data_symbols, "P", "detected"),
    "D": Slot("downlink", "downlink", "downlink", lambda n: DOWNLINK_PILOTS + n.data_symbols, "PC", "precoded"),
    "G": Slot("guard", None, None, lambda _: 1),
    "N": Slot("noise capture", "uplink", None, lambda _: 4),
    "C": Slot("sounding", "sounding", "downlink", lambda n: ceil(n.antennas / n.sounding_comb)),
    "R": Slot("beam sounding", "beams", "downlink", lambda n: max(n.beams, 1), "PC", "steered"),
    "L": Slot("calibration pilot", "uplink", "uplink", lambda _: 1),
}
DATA_SLOTS: dict[Direction, str] = {"uplink": "U", "downlink": "D"}


@dataclass(frozen=True)
class Part:
    """Slots that go out together, with no work for the host between them."""

    kind: Kind
    slots: str
    position: int
    """Of its first slot in the schedule, from 0."""

    @property
    def label(self) -> str:
        """Names its bursts, in a recording too."""
        return f"{self.position} {self.slots}" if self.slots else "first"

    def split_sounding(self) -> tuple["Part", "Part | None"]:
        """A downlink part without the sounding that rides in it, and that sounding if there is one."""
        if (at := self.slots.find("C")) < 0:
            return self, None
        return Part(self.kind, self.slots[:at], self.position), Part("sounding", self.slots[at:], self.position + at)


def fault(schedule: str, position: int, problem: str) -> ValueError:
    """An error that points at one slot, counted from 0."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in schedule)
    return ValueError(f"position {position + 1}: {problem}\n    {shown}\n    {' ' * position}^")


def parse_schedule(schedule: str, riding: bool = False) -> tuple[Part, ...]:
    """Cut a schedule wherever the air turns round or the host must compute, or raise `ValueError`.

    With `riding`, a C slot that follows the downlink ends its burst.
    """
    if not 0 < len(schedule) <= MAX_SLOTS:
        raise ValueError(f'a schedule has 1 to {MAX_SLOTS} slots, such as "BGPUNGD"; this has {len(schedule)}')
    parts: list[Part] = []
    for position, letter in enumerate(schedule):
        _check_slot(schedule, position)
        kind = SLOTS[letter].kind
        open_kind = parts[-1].kind if parts and "C" not in parts[-1].slots else None
        rides = riding and letter == "C" and open_kind == "downlink"
        if parts and (kind is None or rides or (kind == open_kind and kind in DIRECTIONS)):
            parts[-1] = Part(parts[-1].kind, parts[-1].slots + letter, parts[-1].position)
        elif kind is not None:
            parts.append(Part(kind, letter, position))
    if not parts:
        raise ValueError('the schedule holds only guards; add slots, as in "BGPUNGD"')
    return tuple(parts)


def _check_slot(schedule: str, position: int) -> None:
    letter, before = schedule[position], schedule[:position]
    if letter not in SLOTS:
        known = ", ".join(f"{key} {slot.name}" for key, slot in SLOTS.items())
        raise fault(schedule, position, f"{letter!r} is not a slot. Use {known}.")
    slot = SLOTS[letter]
    if slot.needs and not set(slot.needs) & set(before):
        usual = slot.needs[0]
        problem = f"{letter} comes before any {usual}, so it cannot be {slot.purpose}. Put a {usual} ahead of it."
        raise fault(schedule, position, problem)
    if slot.sender == "uplink" and before and SLOTS[before[-1]].sender == "downlink":
        raise fault(schedule, position, f"the downlink turns to uplink with no guard. Put a G before this {letter}.")
