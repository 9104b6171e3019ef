"""The controller's end: hears the nodes, and fires bursts through them."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np
import zmq

from drivers.radio import Burst, Capture, RadioInfo
from testbed.config import Config
from testbed.errors import FrameDropped, RunError
from testbed.nodes import messages
from testbed.nodes.access import listen
from testbed.nodes.accounts import Connection
from testbed.nodes.messages import Abort, Arm, Captured, Collect, Done, Fault, Heard, Hello, Step, Trigger
from testbed.nodes.roster import Node, Roster
from testbed.radios.emulation import reachable
from testbed.radios.fleet import Fleet, collection_order
from testbed.radios.opening import warn_of_power_down

_POLL_MS = 20
_SAMPLES_PER_TIMEOUT = 2_000_000
_STALL_SECONDS = 1.0
_Reply = tuple[Done | Captured, np.ndarray]


class Hub(Fleet):
    """A `Fleet` of nodes. `tell` hears of each node that joins or is lost."""

    def __init__(self, config: Config, socket: zmq.Socket, port: int, tell: Callable[[str], object]) -> None:
        self._control, self._socket, self._roster = config.control, socket, Roster(config, port, tell)
        self._nodes = self._roster.nodes.values()
        self._read_at, self._fired = time.monotonic(), 0

    def start(self) -> None:
        """Start this host's nodes, and wait until their radios are open."""
        self._launch([node for node in self._nodes if node.name not in self._control.remote])

    def simulate(self, config: Config) -> None:
        """Give this host's simulator a config's `[sim]` table, as a job that keeps an earlier default needs."""
        if node := self._roster.simulator_to_change(config):
            self._launch([node])

    def _launch(self, own: list[Node]) -> None:
        for node in own:
            self._roster.launch(node)
        while waiting := [node for node in own if not node.radios]:
            ended = [node for node in waiting if node.refused or (node.process and node.process.failed)]
            if self._socket.poll(_POLL_MS):
                self._receive()
            elif ended:
                node = ended[0]
                raise RunError(f"node {node.name} did not start: {node.fault or 'it gave no answer'}")

    def stop(self) -> None:
        """End this host's nodes."""
        processes = [node.process for node in self._nodes if node.process]
        for process in processes:
            process.release()
        for process in processes:
            process.stop()

    @property
    def joins(self) -> int:
        """Grows whenever a node joins or rejoins."""
        return sum(node.joins for node in self._nodes)

    def health(self) -> list[dict[str, object]]:
        """Each node's name, whether it is up, and if not why."""
        return [{"name": node.name, "up": bool(node.radios), "reason": node.fault} for node in self._nodes]

    def radios(self) -> Mapping[str, RadioInfo]:
        """The radios that are up. A node of this host that has ended or hangs is started again."""
        self._catch_up()
        for _ in range(10_000):  # Bounded, so that a flood cannot hold the controller here.
            if not self._socket.poll(0):
                break
            self._receive()
        self._roster.check()
        return {name: info for node in self._nodes for name, info in node.radios.items()}

    def send(self, bursts: Mapping[str, Burst]) -> Callable[[], dict[str, Capture]]:
        """Arm and trigger the named radios; the result collects them. Either step may raise `FrameDropped`."""
        self._catch_up()
        holders = {name: node for node in self._nodes for name in node.radios if name in bursts}
        if missing := bursts.keys() - holders.keys():
            raise FrameDropped(f"radio {min(missing)} is down")
        samples = sum(
            len(burst.chains) * burst.length + holders[name].radios[name].receivers * burst.capture
            for name, burst in bursts.items()
        )
        deadline = time.monotonic() + self._control.burst_timeout * max(1, samples / _SAMPLES_PER_TIMEOUT)
        self._fired += 1
        tickets = {
            name: (name, burst.frame, burst.index, deadline + holders[name].clock_ahead)
            for name, burst in bursts.items()
        }
        rounds: list[list[Step]] = [
            [_arming(tickets[name], burst, self._fired) for name, burst in bursts.items()],
            [Trigger(*ticket) for ticket in tickets.values()],
            *([Collect(*tickets[name]) for name in names] for names in collection_order(bursts)),
        ]
        if len({node.name for node in holders.values()}) == 1:  # One node takes its steps in order, with no barrier.
            rounds = [[step for steps in rounds for step in steps]]
        captures: dict[str, Capture] = {}

        def wait_for(steps: list[Step], deadline: float) -> None:
            try:
                captures.update(self._replies(steps, holders, bursts, deadline))
            except FrameDropped:
                for name, node in holders.items():
                    self._socket.send_multipart([node.token, *messages.encode(Abort(*tickets[name]))])
                raise

        for steps in rounds[:-1]:
            self._post(steps, holders, bursts)
            wait_for(steps, deadline)
        self._post(rounds[-1], holders, bursts)
        posted = time.monotonic()

        def collect() -> dict[str, Capture]:
            self._read_at = time.monotonic()
            wait_for(rounds[-1], deadline + self._read_at - posted)  # The nodes are not to blame for our own work.
            return captures

        return collect

    def _catch_up(self) -> None:
        """After long work elsewhere, the heartbeats that waited are stale. Answer them, and hear fresh ones."""
        if time.monotonic() - self._read_at > messages.UNANSWERED_HEARTBEATS * messages.HEARTBEAT_SECONDS:
            until = time.monotonic() + 2 * messages.HEARTBEAT_SECONDS
            while time.monotonic() < until:
                if self._socket.poll(_POLL_MS):
                    self._receive()
        self._read_at = time.monotonic()

    def _post(self, steps: list[Step], holders: Mapping[str, Node], bursts: Mapping[str, Burst]) -> None:
        by_node = defaultdict(list)
        for step in steps:
            samples = bursts[step.radio].transmit if isinstance(step, Arm) else None
            by_node[holders[step.radio].name].append(messages.encode(step, samples))
        for name, own in by_node.items():
            node = self._roster.nodes[name]
            for frames in [messages.join(own)] if node.takes_batches and len(own) > 1 else own:
                self._socket.send_multipart([node.token, *frames], copy=False)

    def _replies(
        self, steps: list[Step], holders: Mapping[str, Node], bursts: Mapping[str, Burst], deadline: float
    ) -> dict[str, Capture]:
        """Wait for the reply to every step: the barrier."""
        waiting, captures = {(step.radio, type(step).__name__, step.deadline) for step in steps}, {}
        while waiting:
            busy, now = self._socket.poll(_POLL_MS), time.monotonic()
            away, self._read_at = now - self._read_at, now
            if now > deadline and away > _STALL_SECONDS:
                raise FrameDropped("the controller stalled until the burst had passed control.burst_timeout")
            for name, *_ in sorted(waiting) if not busy or now > deadline else ():
                self._check_alive(holders[name], deadline)
            for reply, samples in self._receive() if busy else ():
                key = (reply.radio, reply.step if isinstance(reply, Done) else Collect.__name__, reply.deadline)
                if key in waiting and isinstance(reply, Captured):
                    shape = (holders[reply.radio].radios[reply.radio].receivers, bursts[reply.radio].capture)
                    if samples.size != shape[0] * shape[1] or len(reply.clipped) != shape[0]:
                        raise FrameDropped(f"radio {reply.radio} returned a capture of the wrong size")
                    captures[reply.radio] = Capture(
                        samples.reshape(shape), np.array(reply.clipped), reply.time, reply.temperature
                    )
                waiting.discard(key)
        return captures

    def _check_alive(self, node: Node, deadline: float) -> None:
        died = node.process and node.process.ended
        if died or not node.radios or time.monotonic() > deadline:
            late = "it missed its deadline; if it is only slow, raise control.burst_timeout"
            self._roster.lose(node, node.fault or ("it died" if died else late))
            raise FrameDropped(f"node {node.name}: {node.fault}")

    def _receive(self) -> list[_Reply]:
        """Take one message; return the answers to steps that it holds."""
        sender, *frames = self._socket.recv_multipart(copy=False)
        self._read_at = time.monotonic()
        if (decoded := messages.decode(frames)) is None:
            return []
        message, samples = decoded
        if isinstance(message, Hello | Fault):
            connection = Connection.of(frames[0]) if message.node in self._control.remote else None
            refused = self._roster.greeted(sender.bytes, message, connection)
            self._socket.send_multipart([sender.bytes, *messages.encode(Heard(refused))])
        replies, token = [], sender.bytes
        for reply, own in messages.split(message, samples):
            for node in self._nodes:
                if isinstance(reply, Done | Captured) and reply.radio in node.radios and node.token == token:
                    node.heard_at = self._read_at  # A node that is working sends no heartbeat.
                    replies.append((reply, own))
        return replies


def _arming(ticket: tuple[str, int, int, float], burst: Burst, sequence: int) -> Arm:
    shape = burst.length, burst.chains, burst.capture, burst.repeat
    return Arm(*ticket, *shape, burst.bursts_per_frame, burst.lag, sequence, burst.start)


@contextmanager
def open_hub(
    config: Config, context: zmq.Context, port: int | None, tell: Callable[[str], object] = lambda _: None
) -> Iterator[Hub]:
    """Listen for nodes, and run this host's, for the length of a block. Nothing is left behind, however it ends."""
    with ExitStack() as stack:
        config = stack.enter_context(reachable(config))
        socket = stack.enter_context(context.socket(zmq.ROUTER))
        socket.maxmsgsize = messages.MAX_FRAME_BYTES
        hub = Hub(config, socket, listen(socket, config.control, port), tell)
        stack.callback(warn_of_power_down, config)
        stack.callback(hub.stop)
        hub.start()
        yield hub
