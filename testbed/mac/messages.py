"""All that the two ends tell each other, beside samples. It passes through the controller, not through the air."""

from dataclasses import dataclass
from typing import Literal

from testbed.phy.data import Mcs

RedundancyVersion = Literal[0, 1, 2, 3]


@dataclass(frozen=True)
class Grant:
    """The base station's word that a user sends, or gets, one block in one data slot."""

    user: int
    slot: int
    """Among the frame's data slots in that direction, from 0."""
    mcs: Mcs
    """Its `modulation`, `bits_per_symbol` and `code_rate`."""
    process: int = 0
    """Of HARQ. It holds the block until that is acknowledged or given up."""
    attempt: int = 1
    """1 for a new block. 0 if HARQ holds back, because the user is due data but cannot be reached."""
    redundancy_version: RedundancyVersion = 0
    offset: int = 0
    """Of the block's first byte, when all of the user's blocks in that direction are laid end to end."""


@dataclass(frozen=True)
class Verdict:
    """The base station's word that HARQ has finished with a block. Like a grant, it always arrives."""

    user: int
    offset: int
    size: int
    """In bytes."""
    acknowledged: bool
    """If not, the block was given up."""


@dataclass(frozen=True)
class UserReport:
    """How one block went, as far as its receiver can know. On the uplink, the base station makes these itself."""

    user: int
    acknowledged: bool
    """Whether the block's CRC held."""
    sinr: float
    """As the receiver estimated it, from known symbols; linear, and 0 if the user was not heard from."""
    process: int = 0
    """That of the block's grant."""
