"""A bench with USRPs on it, and any Plutos beside them."""

import math

import numpy as np

from drivers.settings import BoardSettings
from drivers.usrp_address import device_args
from sim_backend.emulator.bench import Bench
from sim_backend.emulator.board import EmulatedBoard
from sim_backend.emulator.settings import EmulatorSettings
from sim_backend.usrp.board import EmulatedUsrp
from sim_backend.usrp.clocks import BenchTime
from sim_backend.world import World

_PLUTO_PAUSE = (1e-4, 1e-3)
"""Seconds between two things that a Pluto's host does. A USRP's host must stream for as long as they take."""
_ECHO = 256
"""Samples beyond the radios' latency for which a burst that has ended may still be heard."""


class UsrpBench(Bench):
    """Everything on it goes by `time`, the room's walkers too."""

    def __init__(self, world: World, settings: EmulatorSettings, boards: tuple[BoardSettings, ...]) -> None:
        super().__init__(world, settings, boards)
        self.time, self._rate, self._pauses = BenchTime(self.changed), world.sample_rate, world.rng("pauses")
        self._echo = (settings.latency + _ECHO) / self._rate
        self.usrps: dict[str, EmulatedUsrp] = {}
        for number, board in enumerate(boards):
            if board.is_usrp:
                serial = device_args(board.uri)["serial"] if board.uri else board.serial or f"E{world.seed}-{number}"
                rng = world.rng("board", number)
                self.usrps[board.name] = EmulatedUsrp(board, settings, serial, self._rate, rng, self.time, self._heard)
                self.join(self.usrps[board.name])

    def now(self) -> float:
        """When a Pluto's next command lands, in samples."""
        self.time.advance(self.time.now + self._pauses.uniform(*_PLUTO_PAUSE))
        self._forget(self.time.now)
        return self.time.now * self._rate

    def seconds(self) -> float:
        """The time of the room."""
        return self.time.now

    def capture(self, board: EmulatedBoard, count: int) -> np.ndarray:
        """A Pluto's capture takes time, in which the USRPs go on sending."""
        self.time.advance(self.time.now + count / self._rate + self._echo)
        return super().capture(board, count)

    def _heard(self, board: EmulatedUsrp, start: float, count: int) -> np.ndarray:
        self._forget(start)
        return self.hear(board, start * self._rate, start, count)

    def _forget(self, start: float) -> None:
        """Drop the bursts that ended before any capture that is still to be made."""
        waiting = min((each.captures.unheard_since for each in self.usrps.values() if each.captures), default=math.inf)
        for board in self.usrps.values():
            if board.bursts:
                board.bursts.sent[:] = [
                    each for each in board.bursts.sent if each.end + self._echo > min(start, waiting)
                ]
