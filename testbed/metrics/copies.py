"""Follows the copies of `payload.file` through the figures of a run's frames."""

from collections import Counter
from typing import Any

import msgspec

from testbed.config import Config
from testbed.frame.slots import DATA_SLOTS, Direction
from testbed.metrics.results import FrameMetrics

_PATIENCE = 100
"""Frames in a row in which a user is served and gets nothing, after which its link counts as dead.

A user that the scheduler passes over for as many of its turns counts as starved.
"""


class Copies:
    """One for each user in each direction; none at all without a file."""

    def __init__(self, config: Config) -> None:
        ways = [way for way, letter in DATA_SLOTS.items() if config.payload.file and letter in config.frame.schedule]
        self._waiting = {(way, user) for way in ways for user in config.users.wanting(way)}
        self._idle_frames: Counter[tuple[Direction, int]] = Counter()
        self._unserved_frames: Counter[tuple[Direction, int]] = Counter()
        self._turns = config.users.turns
        self._arrived: list[dict[str, Any]] = []

    @property
    def finished(self) -> bool:
        """Whether there was a file, and every copy has arrived or has stalled."""
        stalled = all(self._idle_frames[key] >= _PATIENCE or self._starved(key) for key in self._waiting)
        return bool(self._arrived or self._waiting) and stalled

    def add(self, frame: FrameMetrics) -> None:
        """Count one frame."""
        for copy in frame.traffic.files if frame.traffic else ():
            if (copy.direction, copy.user) in self._waiting:
                self._waiting.remove((copy.direction, copy.user))
                self._arrived.append(msgspec.structs.asdict(copy))
        for way, user in self._waiting:
            blocks = [block for block in getattr(frame, way) if block.user == user]
            due, progress = bool(blocks) or frame.dropped is not None, any(block.delivered_bits for block in blocks)
            self._unserved_frames[way, user] = 0 if due else self._unserved_frames[way, user] + 1
            self._idle_frames[way, user] = 0 if progress else self._idle_frames[way, user] + due

    def metrics(self) -> list[dict[str, Any]]:
        """The copies that arrived whole."""
        return self._arrived

    def failures(self) -> list[str]:
        """A sentence, if any copy is still missing."""
        if not self._waiting:
            return []
        copies = len(self._waiting) + len(self._arrived)
        advice = "run more frames, or slower"
        if starved := sorted({key[1] for key in self._waiting if self._starved(key)}):
            advice = f"users.scheduler does not serve the users {starved}, so choose one that takes turns"
        return [f"{len(self._waiting)} of {copies} copies of the file did not arrive whole; {advice}"]

    def _starved(self, key: tuple[Direction, int]) -> bool:
        return self._unserved_frames[key] >= _PATIENCE * self._turns
