"""The boards under examination, and the measurements that several checks share."""

import itertools
import time
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from drivers.radio import Capture
from dsp.modem.sync import Arrival, Preamble
from testbed.config import Config
from testbed.config.derived import frame_layout
from testbed.frame.bursts import Transmission
from testbed.frame.slots import Direction
from testbed.radios.alignment import AlignedTransport
from testbed.radios.fleet import Fleet
from testbed.radios.wiring import Wiring
from testbed.runs.doctor.report import Report

_SLACK = 256
"""Samples on each side of the signal, so that a board that starts late is not taken for dead."""


class Failed(Exception):
    """A check found a fault, past which others may go on."""


class Unknown(Exception):
    """A check cannot tell."""


class Absent(Exception):
    """A check is for a kind of board that the set-up does not have, so it is left out of the report."""


class Lab:
    """`fleet` and `transport` are there once the boards are open."""

    fleet: Fleet
    transport: AlignedTransport

    def __init__(self, config: Config, report: Report, stack: ExitStack) -> None:
        self.config, self.report, self.stack = config, report, stack
        self.layout, self.wiring = frame_layout(config), Wiring(config)
        self.terminals = tuple(self.wiring.terminals)
        self.usrp_array = any(board.is_usrp and board.wired("antenna") for board in config.boards)
        self.antennas = list(self.wiring.transmit)
        """Those that are not known to be dead."""
        self.soundings: list[np.ndarray] = []
        """(F, M) channel of each terminal."""
        self.burst_seconds: list[float] = []
        self._signal = Preamble("doctor", 1, 1024, config.frame.prefix, self.layout.occupancy)

    @cached_property
    def survey(self) -> dict[Direction, list[Capture]]:
        """What was heard as each antenna, and each terminal, sent alone."""
        layout, start = self.layout, self.layout.margin + _SLACK
        samples = np.zeros((1, layout.burst_length(start + self._signal.length + _SLACK)), np.complex64)
        samples[:, start : start + self._signal.length] = self._signal.samples * layout.level
        ends: dict[Direction, tuple] = {
            "downlink": (self.wiring.transmit, self.terminals),
            "uplink": (self.terminals, self.config.receive),
        }
        captures: dict[Direction, list[Capture]] = {direction: [] for direction in ends}
        indices = itertools.count(-1, -1)  # As ahead of a frame, where a late burst is sent again.
        for direction, (senders, listeners) in ends.items():
            for sender in senders:
                sent = Transmission("doctor", direction, (sender,), samples, listeners, (), layout.free_running)
                began = time.perf_counter()
                captures[direction].append(self.transport.fire(0, next(indices), sent))
                self.burst_seconds.append(time.perf_counter() - began)
        return captures

    def find(self, samples: np.ndarray) -> Arrival | None:
        """The survey's signal in one row of a capture."""
        return self._signal.find(samples[None] - samples.mean(), self.layout.max_frequency)

    def note(self, board: str, figure: str, part: str | int, value: float | bool) -> None:
        """Put one of a board's figures, for a direction or an antenna, into the report."""
        shown = value if isinstance(value, int) else round(float(value), 2)
        self.report.boards[board].setdefault(figure, {})[str(part)] = shown

    def antenna(self, antenna: int) -> str:
        """Its name in a finding."""
        return f"antenna {antenna} on board {self.wiring.transmit[antenna][0]}"

    def terminal(self, terminal: int) -> str:
        """Its name in a finding."""
        rows = self.config.users.rows
        name = f"user {rows.user_of_port(terminal)}" if terminal < rows.ports else f"probe {terminal - rows.ports}"
        if terminal < rows.ports and rows.antennas > 1:
            name = f"antenna {terminal % rows.antennas} of {name}"
        return f"{name} on board {self.wiring.terminals[terminal][0]}"

    def listener(self, direction: Direction, row: int) -> str:
        """The name of a row of the survey's captures."""
        return self.antenna(self.config.receive[row]) if direction == "uplink" else self.terminal(row)


def from_median(values: list[float]) -> np.ndarray:
    """How far each value is from the rest."""
    return np.array(values) - np.median(values)
