"""Emulated boards on one bench: a trigger wire, and the simulated air between them."""

import errno
import threading
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from drivers.settings import BoardSettings
from dsp.modem.sync import phasor
from sim_backend.air import Air
from sim_backend.chains import Chains, convert
from sim_backend.channel import complex_normal
from sim_backend.emulator.board import Emission, EmulatedBoard
from sim_backend.emulator.settings import EmulatorSettings
from sim_backend.settings import World

_TX_GAIN, _RX_GAIN = 10 ** (-40 / 20), 10 ** (30 / 20)
"""The gains at which `sim.snr_db` and `sim.rx_level_db` hold."""
_PAD = 32


@dataclass(frozen=True)
class _Moment:
    """The air as a capture began."""

    time: float
    emissions: list[Emission]


class Bench:
    """The channel is one draw, held still. Callers hold `changed`."""

    def __init__(self, world: World, settings: EmulatorSettings, boards: tuple[BoardSettings, ...]) -> None:
        self.changed = threading.Condition()
        self.boards = []
        for number, board in enumerate(boards):
            faults = {fault.partition(":")[0] for fault in settings.faults if fault.partition(":")[2] == board.name}
            serial = board.serial or f"emulated-{world.seed}-{number}"
            self.boards.append(EmulatedBoard(board, serial, faults, world.rng("board", number)))
        self._world, self._latency, self._noise = world, settings.latency, world.rng("board noise")
        self._air, self._began = Air(world), time.monotonic()
        self._transmitters, self._receivers = Chains(world, "transmit"), Chains(world, "receive")
        self._blocks: dict[EmulatedBoard, deque[_Moment]] = {}

    def fire(self, source: EmulatedBoard) -> None:
        """Start a board's engine, and those that its trigger pin reaches."""
        started = [source] if source.start_engine(external=False) else []
        started += [board for board in self.boards if started and source.drives_trigger and board.start_engine(True)]
        moment = self._now(at_edge=True)
        for board in set(started) & self._blocks.keys():
            self._blocks[board].append(moment)
        self.changed.notify_all()

    def open_capture(self, board: EmulatedBoard) -> None:
        """The kernel fills all its blocks at once, and those then wait, growing stale."""
        self._blocks[board] = deque(self._now(at_edge=False) for _ in range(0 if board.gated else board.kernel_blocks))

    def close_capture(self, board: EmulatedBoard) -> None:
        """Drop the blocks."""
        del self._blocks[board]

    def capture(self, board: EmulatedBoard, count: int) -> np.ndarray:
        """The oldest block: (chains, count) complex64, rounded to 12 bits."""
        blocks = self._blocks[board]
        if not self.changed.wait_for(lambda: blocks, board.timeout):
            raise OSError(errno.ETIMEDOUT, "no samples")
        moment = blocks.popleft()
        if not board.gated:
            blocks.append(self._now(at_edge=False))
        world, array = self._world, bool(board.settings.wired("antenna"))
        heard = self._propagated(board, moment, np.arange(-_PAD, count + _PAD))[:, _PAD:-_PAD] / _TX_GAIN
        noise_level = world.amplitude / 10 ** (world.settings.snr_db / 20)
        heard += noise_level * complex_normal(self._noise, heard.shape)
        typical = world.amplitude**2 * (world.users + (0 if array else world.geometry.antennas)) + noise_level**2
        heard *= board.gain(transmit=False)[:, None] / _RX_GAIN * 10 ** (world.settings.rx_level_db / 20) / typical**0.5
        for antenna, chain in self._ports(board).items() if array else ():
            heard[chain] = self._receivers.receive(heard[chain, None], [antenna], moment.time)[0]
        return convert(heard, 12)[0]

    def _propagated(self, board: EmulatedBoard, moment: _Moment, times: np.ndarray) -> np.ndarray:
        heard, own = np.zeros((board.chains, len(times)), complex), self._ports(board)
        array = bool(board.settings.wired("antenna"))
        for sender, emission in zip(self.boards, moment.emissions, strict=True):
            offset, ports = emission.carrier - board.carrier(transmit=False), self._ports(sender)
            if (
                bool(sender.settings.wired("antenna")) == array
                or abs(offset) > self._world.sample_rate / 2
                or not ports
            ):
                continue
            sent = emission.window(times - self._latency)[list(ports.values())].astype(np.complex64)
            if array:
                arrived = self._air.uplink(sent, list(ports), list(own), 0, 0.0)
            else:
                radiated = self._transmitters.transmit(sent, list(ports), moment.time)
                arrived = self._air.downlink(radiated, list(ports), list(own), 0, 0.0)
            heard[list(own.values())] += arrived * phasor(offset * (moment.time + times / self._world.sample_rate))
        return heard

    def _ports(self, board: EmulatedBoard) -> dict[int, int]:
        """The chain on which each of a board's antennas, or terminals, really is."""
        wired = board.settings.wired
        ports = wired("antenna") or wired("user") | {
            self._world.users + n: chain for n, chain in wired("probe").items()
        }
        swap = "swapped-ports" in board.faults
        return {end: chain ^ swap for end, chain in ports.items() if chain ^ swap < board.chains}

    def _now(self, at_edge: bool) -> _Moment:
        since_edge = 0 if at_edge else int(self._noise.integers(1, 1 << 24))
        return _Moment(time.monotonic() - self._began, [board.emission(since_edge) for board in self.boards])
