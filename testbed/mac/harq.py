"""Hybrid ARQ for one user in one direction: which block goes next, and what its receiver keeps of earlier tries."""

from bisect import insort
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from testbed.mac.messages import Grant, RedundancyVersion
from testbed.phy.data import Mcs

_NEXT_VERSION: dict[RedundancyVersion, RedundancyVersion] = {0: 2, 2: 3, 3: 1, 1: 0}


class Processes:
    """Gives each new block its place in the user's flow, and a process. All the methods of a list draw on one."""

    def __init__(self, first_offset: int) -> None:
        self._next_offset = first_offset
        self._busy: set[int] = set()

    def open(self, user: int, slot: int, mcs: Mcs, size: int) -> Grant:
        """The first try of a block of `size` bytes."""
        process = next(each for each in count() if each not in self._busy)
        offset, self._next_offset = self._next_offset, self._next_offset + size
        self._busy.add(process)
        return Grant(user, slot, mcs, process, offset=offset)

    def close(self, grant: Grant) -> None:
        """Free a block's process."""
        self._busy.remove(grant.process)


class Repeats:
    """The blocks that one method must send again, the oldest first."""

    def __init__(self) -> None:
        self._waiting: list[Grant] = []
        self._passed_over = 0

    @property
    def rank(self) -> int | None:
        """That of the oldest; None if none waits."""
        return self._waiting[0].mcs.rank if self._waiting else None

    def take(self, slot: int) -> Grant:
        """The next try of the oldest, in the scheme that it had."""
        self._passed_over = 0
        return replace(self._waiting.pop(0), slot=slot)

    def put_back(self, grant: Grant) -> None:
        """Send this very try later."""
        insort(self._waiting, grant, key=lambda each: each.offset)

    def retry(self, grant: Grant, refused: bool) -> None:
        """Follow a try that was not acknowledged. With no report it may not have been heard, so its version stays."""
        version = _NEXT_VERSION[grant.redundancy_version] if refused else grant.redundancy_version
        self.put_back(replace(grant, attempt=grant.attempt + 1, redundancy_version=version))

    def abandon(self, patience: int) -> list[Grant]:
        """Count a frame. After `patience` in which none could go, give them all up, as later packets wait for them."""
        self._passed_over = self._passed_over + 1 if self._waiting else 0
        if self._passed_over <= patience:
            return []
        abandoned, self._waiting = self._waiting, []
        return abandoned


@dataclass(frozen=True)
class Tries:
    """What a receiver has of the block in one process."""

    grant: Grant
    """Of the latest try."""
    versions: tuple[int, ...]
    llrs: tuple[np.ndarray, ...]
    """(coded bits,) for each of those. There are none once the block is decoded."""


def combine(kept: Tries | None, grant: Grant, llr: np.ndarray) -> Tries:
    """A try with the earlier ones of its own block, if that is the one which its process has `kept`."""
    if kept is None or (kept.grant.offset, kept.grant.mcs) != (grant.offset, grant.mcs):
        return Tries(grant, (grant.redundancy_version,), (llr,))
    if kept.grant.attempt >= grant.attempt:  # Earlier releases gave an offset to more than one block.
        return combine(None, grant, llr)
    if not kept.llrs:
        return Tries(grant, (), ())
    return Tries(grant, (*kept.versions, grant.redundancy_version), (*kept.llrs, llr))
