"""A recording as the page sees it."""

import math
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec

from testbed.errors import InputError, RunError
from testbed.metrics.results import Block, FrameResult
from testbed.metrics.summary import link_of
from testbed.recording import Recording
from testbed.view.history import frame_point
from testbed.view.snapshot import frame_snapshot
from testbed.view.symbols import RECENT_FRAMES

_POINTS = 600


class Playback:
    """Reads a recording's figures once, and any frame's pictures on demand."""

    def __init__(self, folder: Path) -> None:
        self.recording, self.name = Recording(folder), os.fsencode(folder.resolve().name).decode(errors="replace")
        if not len(self.recording):
            raise InputError(f"{folder} holds no frames. Record some with `testbed run --record`.")
        self.summary = self.recording.summary()
        self.stride = math.ceil(len(self.recording) / _POINTS)
        self.history: list[dict[str, Any]] = []
        self.last_completed = 0
        # Thinned method by method, lest the stride fall in step with methods that alternate.
        seen: Counter[str | None] = Counter()
        for position, metrics in enumerate(self.recording.metrics()):
            kind = link_of(self.recording.config, metrics) if metrics.dropped is None else None
            if seen[kind] % self.stride == 0:
                self.history.append(frame_point(self.recording.config, metrics))
            seen[kind] += 1
            if metrics.dropped is None:
                self.last_completed = position
        self._reading = threading.Lock()
        self._blocks = lru_cache(2 * RECENT_FRAMES)(self._read_blocks)

    def snapshot(self, position: int) -> dict[str, Any]:
        """The pictures of the frame at a position, from 0."""
        with self._reading:
            result = self.recording.result(position)
            return frame_snapshot(self.recording.config, result, self._before(position, result))

    def state(self, position: int) -> bytes:
        """The page's JSON. A damaged frame is named, and the others can still be seen."""
        length = len(self.recording)
        state = {"title": self.name, "length": length, "history": self.history, "summary": self.summary}
        try:
            state["snapshot"] = self.snapshot(min(position, length - 1))
        except (InputError, RunError, OSError) as error:
            state["notice"] = str(error)
        return msgspec.json.encode(state)

    def _before(self, position: int, result: FrameResult) -> Iterator[list[Block]]:
        for earlier in reversed(range(position % len(self.recording))[1 - RECENT_FRAMES :]):
            with suppress(InputError):  # A damaged frame is named when it is shown itself.
                method, blocks = self._blocks(earlier)
                if method == link_of(self.recording.config, result.metrics):
                    yield blocks

    def _read_blocks(self, position: int) -> tuple[str, list[Block]]:
        result = self.recording.result(position)
        return link_of(self.recording.config, result.metrics), result.downlink_blocks
