"""Which chain of which radio each antenna and terminal is on."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

from sim_backend.radios import ARRAY, TERMINALS
from testbed.config import Config

Port = tuple[str, int]
"""A radio's name and one of its chains."""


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
            self.terminals = {each: (TERMINALS, each) for each in range(config.users.rows.ports + config.probes)}
            return

        def ports(role: Literal["antenna", "user", "probe"], first: int = 0) -> dict[int, Port]:
            wired = ((board.name, board.wired(role)) for board in config.boards)
            return dict(sorted((first + n, (name, chain)) for name, chains in wired for n, chain in chains.items()))

        self.transmit = ports("antenna")
        self.receive = {antenna: self.transmit[antenna] for antenna in config.receive}
        self.terminals = ports("user") | ports("probe", config.users.rows.ports)

    @cached_property
    def array_radios(self) -> list[str]:
        """The radios that hold antennas."""
        return list(dict.fromkeys(name for name, _ in self.transmit.values()))

    def radios(self, terminals: Iterable[int]) -> set[str]:
        """Every radio that it takes to reach some terminals."""
        leader = [] if self.leader is None else [self.leader]
        return {*self.array_radios, *leader, *(self.terminals[terminal][0] for terminal in terminals)}
