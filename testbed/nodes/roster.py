"""Which nodes are up, and which boards they hold."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from drivers.radio import RadioInfo
from testbed.config import Config
from testbed.nodes.accounts import Connection, allowed_uids, refusal
from testbed.nodes.messages import Fault, Hello
from testbed.nodes.process import NodeProcess, node_names, setup_digest

_CLOCK_DRIFT = 1e-4
_REMEMBERED = 100


@dataclass
class Node:
    """A node, as the controller sees it."""

    name: str
    process: NodeProcess | None = None
    """None for a node that `testbed node` runs."""
    token: bytes = b""
    radios: dict[str, RadioInfo] = field(default_factory=dict)
    """Empty while it is down."""
    fault: str | None = None
    refused: bool = False
    """It runs, but may not join."""
    heard_at: float = 0.0
    greeted_at: float = 0.0
    clock_ahead: float = 0.0
    joins: int = 0
    takes_batches: bool = False

    @property
    def death(self) -> str | None:
        """How its process on this host ended, if it has."""
        return self.process.death if self.process and self.process.ended else None


class Roster:
    """Admits nodes, notices their loss, and restarts this host's. `tell` hears of every change, as a sentence."""

    def __init__(self, config: Config, port: int, tell: Callable[[str], object]) -> None:
        self._config, self._port, self._tell = config, port, tell
        self._setup, self._allowed = setup_digest(config), allowed_uids(config.control)
        self._verdicts: dict[Connection, str | None] = {}
        self._turned_away: set[tuple[str, str]] = set()
        self.nodes = {name: Node(name) for name in node_names(config)}

    def launch(self, node: Node) -> None:
        """Start a node's process on this host."""
        node.process = NodeProcess(node.name, self._config, self._port)

    def simulator_to_change(self, config: Config) -> Node | None:
        """This host's simulator, ended, if it ran with another `[sim]` table. It is launched with this one next."""
        node = self.nodes["simulator"] if config.simulated else None
        if not (node and node.process) or config.sim.model_dump() == self._config.sim.model_dump():
            return None
        self._config = self._config.model_copy(update={"sim": config.sim})
        self._setup, node.radios = setup_digest(self._config), {}
        self._tell(f"node {node.name} starts again, with the defaults of the release that queued the next job")
        node.process.stop()
        return node

    def check(self) -> None:
        """Lose each node that has ended, hangs or is silent."""
        now = time.monotonic()  # Ending one node can take seconds, which are not the others' silence.
        for node in self.nodes.values():
            if node.process and node.process.failed:
                self.lose(node, node.fault or node.death or "it hung")
            elif node.radios and now > node.heard_at + self._config.control.heartbeat_timeout:
                self.lose(node, "its heartbeat stopped")

    def lose(self, node: Node, reason: str) -> None:
        """Take a node as down, and start it again if it is this host's."""
        self._down(node, reason)
        if node.process:
            node.process.stop()
            self.launch(node)

    def greeted(self, token: bytes, message: Hello | Fault, connection: Connection | None) -> str | None:
        """Take a node's heartbeat or its last word. Returns why it may not join, if it may not."""
        if (node := self.nodes.get(message.node)) is None:
            return "the controller's config has no node of that name"
        if node.process and token != node.process.token:
            return "the controller runs that node itself; add it to the controller's control.remote"
        if not node.process and (reason := self._stranger(node, token, connection)):
            return reason
        if isinstance(message, Fault):
            self._down(node, message.reason)
            return None
        reason = (
            "its config differs from the controller's, or its release does" if message.setup != self._setup else None
        )
        if reason := reason or self._board_taken(node, message):
            self._down(node, reason)
        else:
            self._up(node, token, message)
        node.refused = reason is not None
        return reason

    def _stranger(self, node: Node, token: bytes, connection: Connection | None) -> str | None:
        """A name belongs to whoever holds it, until that one is lost."""
        if self._allowed is not None and connection is None:
            return "its connection has closed"
        if self._allowed is not None and connection is not None and connection not in self._verdicts:
            if len(self._verdicts) > _REMEMBERED:
                self._verdicts.clear()
            self._verdicts[connection] = refusal(connection, connection.account(), self._allowed)
        reason = self._verdicts.get(connection) if connection else None
        if not reason and node.radios and token != node.token:
            reason = "another node of that name is up"
        if reason and (node.name, reason) not in self._turned_away:
            self._turned_away.add((node.name, reason))
            self._tell(f"a node called {node.name} was turned away: {reason}")
        return reason

    def _board_taken(self, node: Node, message: Hello) -> str | None:
        """Two addresses, on one host or two, can lead to one board. Its serial number tells."""
        others = (other for other in self.nodes.values() if other is not node)
        holders = {info.serial: other.name for other in others for info in other.radios.values() if info.serial}
        for info in message.radios:
            if holder := holders.get(info.serial):
                return f"node {holder} holds the board with the serial {info.serial}; give each node its own board"
        return None

    def _up(self, node: Node, token: bytes, message: Hello) -> None:
        # Hosts share no clock. A heartbeat that waited makes the node's seem behind, so the furthest ahead is truest.
        now = time.monotonic()
        earlier = node.clock_ahead - _CLOCK_DRIFT * (now - node.greeted_at) if token == node.token else -np.inf
        node.clock_ahead = 0.0 if node.process else max(message.clock - now, earlier)
        if not node.radios:
            self._tell(f"node {node.name} {'rejoined' if node.joins else 'joined'}")
            node.joins += 1
        node.heard_at, node.greeted_at, node.token = now, now, token
        node.takes_batches = message.takes_batches
        node.radios, node.fault = {info.name: info for info in message.radios}, None

    def _down(self, node: Node, reason: str) -> None:
        if node.radios or reason != node.fault:
            self._tell(f"node {node.name} {'was lost' if node.radios else 'cannot join'}: {reason}")
        node.radios, node.fault = {}, reason
