"""The controller's end: starts nodes on this host, fires bursts through them, and replaces any that fail."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np
import zmq

from drivers.radio import Burst, Capture, RadioInfo
from testbed.config import Config
from testbed.errors import RunError
from testbed.fleet import FrameDropped, collection_order
from testbed.nodes import messages
from testbed.nodes.messages import Arm, Captured, Collect, Done, Fault, Hello, Trigger
from testbed.nodes.process import NodeProcess

_START_SECONDS = 90.0
_POLL_MS = 50
_Reply = tuple[Done | Captured, np.ndarray]


class LocalFleet:
    """A `Fleet` of supervised node processes, on loopback."""

    def __init__(self, config: Config, socket: zmq.Socket) -> None:
        self._config, self._socket = config, socket
        self._address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        self._nodes: list[NodeProcess] = []

    def start(self) -> None:
        """Start every node, and wait until its radios are open."""
        for name in ["simulator"] if self._config.simulated else [board.name for board in self._config.boards]:
            self._nodes.append(NodeProcess(name, self._config, self._address))
        deadline = time.monotonic() + _START_SECONDS
        while waiting := [node for node in self._nodes if not node.radios]:
            ended = [node for node in waiting if node.ended]
            if self._socket.poll(_POLL_MS):
                self._receive()
            elif ended or time.monotonic() > deadline:
                node = (ended or waiting)[0]
                raise RunError(f"node {node.name} did not start: {node.fault or 'it gave no answer'}")

    def stop(self) -> None:
        """End every node."""
        for node in self._nodes:
            node.release()
        for node in self._nodes:
            node.stop()

    def radios(self) -> Mapping[str, RadioInfo]:
        """The radios that are up. A node that has ended is started again."""
        while self._socket.poll(0):
            self._receive()
        for node in [node for node in self._nodes if node.ended]:
            self._replace(node)
        return {name: info for node in self._nodes if not node.fault for name, info in node.radios.items()}

    def fire(self, bursts: Mapping[str, Burst]) -> dict[str, Capture]:
        """Arm, trigger and collect the named radios, or raise `FrameDropped`."""
        holders = {name: node for node in self._nodes for name in node.radios if name in bursts}
        if missing := bursts.keys() - holders.keys():
            raise FrameDropped(f"radio {min(missing)} is down")
        deadline = time.monotonic() + self._config.control.burst_timeout
        tickets = {name: (name, burst.frame, burst.index, deadline) for name, burst in bursts.items()}
        arms = {n: Arm(*tickets[n], b.length, b.chains, b.capture, b.repeat) for n, b in bursts.items()}
        self._step(holders, arms, {name: burst.transmit for name, burst in bursts.items()})
        self._step(holders, {name: Trigger(*ticket) for name, ticket in tickets.items()}, {})
        captures = {}
        for names in collection_order(bursts):
            for name, (reply, samples) in self._step(holders, {n: Collect(*tickets[n]) for n in names}, {}).items():
                shape = (holders[name].radios[name].receivers, bursts[name].capture)
                if not isinstance(reply, Captured) or samples.size != shape[0] * shape[1]:
                    raise FrameDropped(f"radio {name} returned a capture of the wrong size")
                captures[name] = Capture(samples.reshape(shape), np.array(reply.clipped), reply.time, reply.temperature)
        return captures

    def _step(
        self,
        holders: Mapping[str, NodeProcess],
        steps: Mapping[str, Arm | Trigger | Collect],
        samples: Mapping[str, np.ndarray | None],
    ) -> dict[str, _Reply]:
        """Send each radio its step, and wait for every reply: the barrier."""
        for name, step in steps.items():
            self._socket.send_multipart([holders[name].token, *messages.encode(step, samples.get(name))], copy=False)
        replies: dict[str, _Reply] = {}
        while waiting := [name for name in steps if name not in replies]:
            if not self._socket.poll(_POLL_MS):
                self._check_alive({name: holders[name] for name in waiting}, steps[waiting[0]].deadline)
            elif (received := self._receive()) and (asked := steps.get(received[0].radio)):
                reply = received[0]
                kind = reply.step if isinstance(reply, Done) else Collect.__name__
                if (kind, reply.deadline) == (type(asked).__name__, asked.deadline):
                    replies[reply.radio] = received
        return replies

    def _check_alive(self, waiting: Mapping[str, NodeProcess], deadline: float) -> None:
        for node in waiting.values():
            if node.fault or node.ended or time.monotonic() > deadline:
                reason = node.fault or ("it died" if node.ended else "it missed its deadline")
                self._replace(node)
                raise FrameDropped(f"node {node.name}: {reason}")

    def _replace(self, node: NodeProcess) -> None:
        node.stop()
        self._nodes[self._nodes.index(node)] = NodeProcess(node.name, self._config, self._address)

    def _receive(self) -> _Reply | None:
        """Take one message; return it if it answers a step."""
        sender, *frames = self._socket.recv_multipart(copy=False)
        node = next((node for node in self._nodes if node.token == sender.bytes), None)
        if node is None or (decoded := messages.decode(frames)) is None:
            return None
        message, samples = decoded
        if isinstance(message, Hello):
            node.radios = {info.name: info for info in message.radios}
        elif isinstance(message, Fault):
            node.fault = message.reason
        return (message, samples) if isinstance(message, Done | Captured) and message.radio in node.radios else None


@contextmanager
def local_fleet(config: Config) -> Iterator[LocalFleet]:
    """The radios of a config, up for the length of a block. Nothing is left behind, however it ends."""
    with ExitStack() as stack:
        if config.radio.backend == "emulated":
            from testbed.emulation import emulated_boards

            config = stack.enter_context(emulated_boards(config))
        socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.ROUTER))
        socket.linger, socket.maxmsgsize = 0, messages.MAX_FRAME_BYTES
        fleet = LocalFleet(config, socket)
        stack.callback(fleet.stop)
        fleet.start()
        yield fleet
