"""A burst between antennas and terminals, and what carries it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drivers.radio import Capture
from testbed.frame.slots import Direction


@dataclass(frozen=True)
class Span:
    """A slot's place in a burst, in samples."""

    letter: str
    start: int
    length: int


@dataclass(frozen=True)
class Transmission:
    """One burst. Senders and listeners are antennas or terminals, by direction; terminals are users, then probes."""

    label: str
    """Names the burst within its frame, whatever else the frame held."""
    direction: Direction
    senders: tuple[int, ...]
    samples: np.ndarray
    """(senders, length) complex64."""
    listeners: tuple[int, ...]
    slots: tuple[Span, ...]
    repeat: bool
    """Sent over and over and captured for twice its length, so the slots may start anywhere."""
    start: float | None = None
    """The time for which it was made, in seconds on the array's clock; None if any time will do."""


class BurstTransport(Protocol):
    """Live radios, or a recording of them."""

    def lead(self, label: str) -> float:
        """Seconds from the latest burst to the start of the next, if that has this label."""

    def send(self, frame: int, index: int, transmission: Transmission) -> Callable[[], Capture]:
        """Hand a burst over. Call the result for what the listeners heard, a row each, timed by the array's clock.

        Either step may raise `FrameDropped`. A burst is collected before the next is sent.
        """
