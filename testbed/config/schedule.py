"""The frame schedule: one letter per slot, cut into parts wherever the air changes direction or the host computes."""

from dataclasses import dataclass
from typing import Literal

SLOTS = {
    "B": "beacon",
    "P": "uplink pilots",
    "U": "uplink data",
    "D": "downlink",
    "G": "guard",
    "N": "noise capture",
    "C": "sounding",
    "L": "calibration pilot",
}
MAX_SLOTS = 256
Kind = Literal["access", "uplink", "sounding", "downlink"]
_KINDS: dict[str, Kind] = {"B": "access", "C": "sounding", "D": "downlink"}
_KINDS.update((letter, "uplink") for letter in "PUNL")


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
        return f"{self.position} {self.slots}"


def fault(schedule: str, position: int, problem: str) -> ValueError:
    """An error that points at one slot, counted from 0."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in schedule)
    return ValueError(f"position {position + 1}: {problem}\n    {shown}\n    {' ' * position}^")


def parse_schedule(schedule: str) -> tuple[Part, ...]:
    """Cut a schedule into its parts, or raise `ValueError` with the position at fault."""
    if not 0 < len(schedule) <= MAX_SLOTS:
        raise ValueError(f'a schedule has 1 to {MAX_SLOTS} slots, such as "BGPUNGD"; this has {len(schedule)}')
    parts: list[Part] = []
    for position, letter in enumerate(schedule):
        _check_slot(schedule, position)
        kind = _KINDS.get(letter)
        if parts and (kind is None or (kind == parts[-1].kind and kind in ("uplink", "downlink"))):
            parts[-1] = Part(parts[-1].kind, parts[-1].slots + letter, parts[-1].position)
        elif kind is not None:
            parts.append(Part(kind, letter, position))
    if not parts:
        raise ValueError('the schedule holds only guards; add slots, as in "BGPUNGD"')
    return tuple(parts)


def _check_slot(schedule: str, position: int) -> None:
    letter, before = schedule[position], schedule[:position]
    if letter not in SLOTS:
        known = ", ".join(f"{key} {meaning}" for key, meaning in SLOTS.items())
        raise fault(schedule, position, f"{letter!r} is not a slot. Use {known}.")
    if letter == "U" and "P" not in before:
        raise fault(schedule, position, "U comes before any P, so it cannot be detected. Put a P ahead of it.")
    if letter == "D" and "P" not in before and "C" not in before:
        raise fault(schedule, position, "D comes before any P, so it cannot be precoded. Put a P ahead of it.")
    if letter in "PUL" and before.endswith(("D", "C")):
        raise fault(schedule, position, f"the downlink turns to uplink with no guard. Put a G before this {letter}.")
