"""Emulated boards on one bench: a trigger wire, their receive buffers, and the simulated air between them."""

import errno
import threading
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from drivers.settings import BoardSettings
from sim_backend.emulator.board import EmulatedBoard
from sim_backend.emulator.engine import RECEIVE
from sim_backend.emulator.medium import Medium, Moment, OnAir
from sim_backend.emulator.settings import EmulatorSettings
from sim_backend.flaws import convert
from sim_backend.world import World

_HOST_PAUSE = (1 << 22, 1 << 23)
"""Samples between two things that the host does: longer than any block, and of no steady length."""
_RSSI_SAMPLES = 1024


@dataclass
class _Queue:
    """A receive buffer's kernel blocks. The client holds the last one that it read, until it reads again."""

    empty: int
    full: deque[Moment] = field(default_factory=deque)
    held: int = 0


class Bench:
    """A channel that follows a clock follows the wall clock; any other is one draw, held still.

    Callers hold `changed`.
    """

    def __init__(self, world: World, settings: EmulatorSettings, boards: tuple[BoardSettings, ...]) -> None:
        self.changed = threading.Condition()
        self.boards = [
            EmulatedBoard(
                board, settings, board.serial or f"emulated-{world.seed}-{n}", world.sample_rate, world.rng("board", n)
            )
            for n, board in enumerate(boards)
            if board.is_ad936x
        ]
        self._medium, self._on_air = Medium(world, settings.latency, boards), list[OnAir](self.boards)
        self._host, self._began, self._clock = world.rng("host"), time.monotonic(), 0.0
        self._queues: dict[EmulatedBoard, _Queue] = {}

    def join(self, board: OnAir) -> None:
        """Put a board of another kind on the air."""
        self._on_air.append(board)

    def now(self) -> float:
        """When the host's next command lands, in samples on the bench's clock."""
        self._clock += self._host.uniform(*_HOST_PAUSE)
        return self._clock

    def seconds(self) -> float:
        """The time of the room, the drift and the interference."""
        return time.monotonic() - self._began

    def hear(self, board: OnAir, start: float, seconds: float, count: int) -> np.ndarray:
        """(chains, count) complex64 of 12 bits, from `start` samples on the bench's clock, with the air as it is."""
        return convert(self._medium.heard(board, self._moment(start, seconds), count), 12)[0]

    def fire(self, source: EmulatedBoard) -> None:
        """Start a board's engine, and those that its trigger pin reaches."""
        if not source.fire(self.now()):
            return
        started, edge = [source], source.pin_edge()
        started += [board for board in self.boards if board is not source and edge is not None and board.follow(edge)]
        seconds = self.seconds()  # One edge is one moment, for every board that it starts.
        for board in started:
            queue, start = self._queues.get(board), board.gate(RECEIVE)
            if queue and queue.empty and start is not None and board.gated(RECEIVE):
                self._fill(queue, start, seconds)
        self.changed.notify_all()

    def open_capture(self, board: EmulatedBoard) -> None:
        """With the gate open the kernel fills all its blocks at once, and those then wait, growing stale."""
        self._queues[board] = _Queue(board.kernel_blocks[board.adc])
        self._refill(board)

    def close_capture(self, board: EmulatedBoard) -> None:
        """Drop the blocks."""
        del self._queues[board]

    def capture(self, board: EmulatedBoard, count: int) -> np.ndarray:
        """The oldest block: (chains, count) complex64, rounded to 12 bits."""
        queue = self._queues[board]
        self._refill(board)
        queue.empty, queue.held = queue.empty + queue.held, 0
        if not self.changed.wait_for(lambda: self._refill(board), board.timeout):
            raise OSError(errno.ETIMEDOUT, "no samples")
        moment, queue.held = queue.full.popleft(), 1
        heard = self._medium.heard(board, moment, count * board.adc.factor)
        return convert(board.adc.decimated(board.digitised(heard, moment.emissions[board], moment.start)), 12)[0]

    def measure_strength(self, board: EmulatedBoard) -> None:
        """Bring a board's `rssi` and automatic gain up to date."""
        moment = self._moment(self.now(), self.seconds())
        board.digitised(self._medium.heard(board, moment, _RSSI_SAMPLES), moment.emissions[board], moment.start)

    def _refill(self, board: EmulatedBoard) -> bool:
        """Fill the blocks that need no edge; whether any block is full."""
        queue = self._queues[board]
        while queue.empty and (start := board.capture_start(self.now())) is not None:
            self._fill(queue, start, self.seconds())
        return bool(queue.full)

    def _fill(self, queue: _Queue, start: float, seconds: float) -> None:
        queue.empty -= 1
        queue.full.append(self._moment(start, seconds))

    def _moment(self, start: float, seconds: float) -> Moment:
        return Moment(start, seconds, {board: board.emissions() for board in self._on_air})
