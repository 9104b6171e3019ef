"""Sends between antennas and terminals, whichever radios and chains they are wired to."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from drivers.radio import Burst, Capture
from sim_backend.radios import ARRAY, TERMINALS
from testbed.config import Config
from testbed.link.layout import Span
from testbed.radios.fleet import Fleet

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, ...] = ("uplink", "downlink")
Port = tuple[str, int]
"""A radio's name and one of its chains."""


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


class Rig(Protocol):
    """Live radios, or a recording of them."""

    def fire(self, frame: int, index: int, transmission: Transmission) -> Capture:
        """What the listeners heard, a row each, timed by the array's clock; or raise `FrameDropped`."""


class Wiring:
    """The port of every antenna and terminal of a config."""

    def __init__(self, config: Config) -> None:
        self.leader = next((b.name for b in config.boards if b.trigger == "leader" and not config.simulated), None)
        self.transmit: dict[int, Port]
        self.receive: dict[int, Port]
        self.terminals: dict[int, Port]
        if config.simulated:
            self.transmit = {antenna: (ARRAY, antenna) for antenna in range(config.array.antennas)}
            self.receive = {antenna: (ARRAY, chain) for chain, antenna in enumerate(config.receive)}
            self.terminals = {each: (TERMINALS, each) for each in range(config.users.count + config.probes)}
            return

        def ports(role: Literal["antenna", "user", "probe"], first: int = 0) -> dict[int, Port]:
            wired = ((board.name, board.wired(role)) for board in config.boards)
            return dict(sorted((first + n, (name, chain)) for name, chains in wired for n, chain in chains.items()))

        self.transmit = ports("antenna")
        self.receive = {antenna: self.transmit[antenna] for antenna in config.receive}
        self.terminals = ports("user") | ports("probe", config.users.count)

    @property
    def array_radios(self) -> list[str]:
        """The radios that hold antennas."""
        return list(dict.fromkeys(name for name, _ in self.transmit.values()))

    def radios(self, terminals: Iterable[int]) -> set[str]:
        """Every radio that it takes to reach some terminals."""
        leader = [] if self.leader is None else [self.leader]
        return {*self.array_radios, *leader, *(self.terminals[terminal][0] for terminal in terminals)}


class LiveRig:
    """Fires a fleet."""

    def __init__(self, wiring: Wiring, fleet: Fleet) -> None:
        self._wiring, self._fleet = wiring, fleet

    def fire(self, frame: int, index: int, transmission: Transmission) -> Capture:
        """What the listeners heard, a row each, timed by the array's clock; or raise `FrameDropped`."""
        wiring, length = self._wiring, transmission.samples.shape[1]
        uplink = transmission.direction == "uplink"
        sending, hearing = (wiring.terminals, wiring.receive) if uplink else (wiring.transmit, wiring.terminals)
        senders = _by_radio(sending[sender] for sender in transmission.senders)
        listeners = _by_radio(hearing[listener] for listener in transmission.listeners)
        clock = wiring.array_radios[0]

        bursts = {}
        for name in dict.fromkeys([*senders, *listeners, clock, wiring.leader or clock]):
            rows = senders.get(name, {})
            samples = transmission.samples if len(senders) == 1 else transmission.samples[list(rows)]
            capture = length * (1 + transmission.repeat) * (name in listeners)
            chains = tuple(rows.values())
            bursts[name] = Burst(frame, index, length, samples if rows else None, chains, capture, transmission.repeat)
        captures = self._fleet.fire(bursts)

        heard = np.empty((len(transmission.listeners), length * (1 + transmission.repeat)), np.complex64)
        clipped = np.empty(len(heard))
        for name, rows in listeners.items():
            heard[list(rows)] = captures[name].samples[list(rows.values())]
            clipped[list(rows)] = captures[name].clipped[list(rows.values())]
        return Capture(heard, clipped, captures[clock].time, captures[clock].temperature)


def _by_radio(ports: Iterable[Port]) -> dict[str, dict[int, int]]:
    """For each radio, the chain of each row."""
    radios: dict[str, dict[int, int]] = defaultdict(dict)
    for row, (name, chain) in enumerate(ports):
        radios[name][row] = chain
    return radios
