"""The view of a run in this process."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec

from testbed.config import Config
from testbed.metrics.results import Block, FrameResult
from testbed.metrics.summary import Summary
from testbed.radios.wiring import Wiring
from testbed.view.history import frame_point
from testbed.view.server import serve
from testbed.view.snapshot import frame_snapshot
from testbed.view.symbols import RECENT_FRAMES

HISTORY = 300
_MIN_INTERVAL = 0.3
_CPU_SHARE = 0.02


class LiveView:
    """Keeps the latest frames. Pictures are made only when a browser asks, in that browser's thread."""

    url: str

    def __init__(self, config: Config, total_frames: int) -> None:
        self._config, self._total, self._summary = config, total_frames, Summary(config)
        self._history: deque[dict[str, Any]] = deque(maxlen=HISTORY)
        self._shown: FrameResult | None = None
        self._blocks: deque[tuple[str, list[Block]]] = deque(maxlen=RECENT_FRAMES)
        self._added_at: float | None = None
        self._adding, self._building = threading.Lock(), threading.Lock()
        self._built, self._rebuild_at = b"", -math.inf

    def add(self, result: FrameResult) -> None:
        """Take one frame. A dropped frame leaves the pictures of the last completed one in place."""
        with self._adding:
            self._summary.add(result.metrics)
            self._history.append(frame_point(self._config, result.metrics))
            self._added_at = time.monotonic()
            if result.metrics.dropped is None or self._shown is None:
                self._shown = result
                self._blocks.appendleft((self._history[-1]["method"], result.downlink_blocks))

    def state(self, position: int = 0) -> bytes:
        """The page's JSON. However many browsers ask, building it takes a fixed small share of the time."""
        with self._building:
            if time.monotonic() >= self._rebuild_at:
                start = time.thread_time()
                self._built = msgspec.json.encode(self._build())
                self._rebuild_at = time.monotonic() + max(_MIN_INTERVAL, (time.thread_time() - start) / _CPU_SHARE)
            return self._built

    def _build(self) -> dict[str, Any]:
        with self._adding:
            summary, history, shown = self._summary.as_dict(), list(self._history), self._shown
            earlier = [blocks for method, blocks in self._blocks if method == self._blocks[0][0]][1:]
        done = summary["frames"]["scheduled"]
        return {
            "title": "Run",
            "age": self._added_at and time.monotonic() - self._added_at,
            "snapshot": shown and frame_snapshot(self._config, shown, earlier),
            "history": history,
            "summary": summary,
            "nodes": _node_health(self._config, history),
            "jobs": [{"name": "This run", "state": "running", "done": done, "total": self._total}],
        }


def _node_health(config: Config, history: list[dict[str, Any]]) -> list[dict[str, str]]:
    """A run shows its nodes through its frames: one that fails drops a frame, for a reason that names it."""
    radios = {board.name: {board.name} for board in config.boards}
    if config.simulated:
        radios = {"simulator": Wiring(config).radios([0])}
    nodes = []
    for name, held in radios.items():
        faults = [point for point in history if _blames(point["dropped"] or "", name, held)]
        state = "starting" if not history else "down" if faults and faults[-1] is history[-1] else "up"
        nodes.append({"name": name, "state": state, "note": f"failed in frame {faults[-1]['frame']}" if faults else ""})
    return nodes


def _blames(reason: str, node: str, radios: set[str]) -> bool:
    down = reason.removeprefix("radio ").removesuffix(" is down").split(", ")
    return reason.startswith(f"node {node}:") or not radios.isdisjoint(down)


@contextmanager
def live_view(config: Config, total_frames: int) -> Iterator[LiveView]:
    """Serve the view on a free loopback port for the length of a block."""
    view = LiveView(config, total_frames)
    with serve(view.state) as view.url:
        yield view
