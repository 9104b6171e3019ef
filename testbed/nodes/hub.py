"""The controller's end: hears the nodes, and fires bursts through them."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import zmq

from drivers.radio import Burst, Capture, Cause, ClockReading, RadioInfo
from testbed.config import Config
from testbed.errors import FrameDropped, RunError
from testbed.nodes import messages
from testbed.nodes.access import listen
from testbed.nodes.accounts import Connection
from testbed.nodes.messages import (
    Abort,
    Arm,
    Captured,
    ClockRead,
    Collect,
    Done,
    Fault,
    Heard,
    Hello,
    Missed,
    ReadClock,
    Reply,
    Step,
    Trigger,
)
from testbed.nodes.roster import Node, Roster
from testbed.radios.emulation import reachable
from testbed.radios.fleet import BurstMissed, Bursts, Captures, Fleet, collection_order
from testbed.radios.opening import warn_of_power_down

_POLL_MS = 20
_SAMPLES_PER_TIMEOUT = 2_000_000
_STALL_SECONDS = 1.0
_ANSWERED = {Captured: Collect.__name__, ClockRead: ReadClock.__name__}
_Reply = tuple[Reply, np.ndarray]
_Ticket = tuple[str, int, int, float]
"""The fields that every step of one radio's burst shares."""
_Key = tuple[str, float]
"""A radio, and the deadline of its burst."""
_Sent = Mapping[_Key, Burst]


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
                raise RunError(f"node {node.name} did not start: {node.fault or node.death or 'it gave no answer'}")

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

    def send(self, bursts: Bursts) -> Callable[[], Captures]:
        """Arm and trigger the named radios; the result collects them. Either step may raise `FrameDropped`."""
        return self._in_rounds(bursts, hold=False)

    def hold(self, bursts: Bursts) -> Callable[[], Captures]:
        """As `send`, but the radios go on sending until the result is called."""
        return self._in_rounds(bursts, hold=True)

    def queue(self, plan: Sequence[Bursts]) -> Callable[[], list[Captures]]:
        """Hand timed radios several bursts at once; the result collects them all."""
        holders = self._holders({name for bursts in plan for name in bursts})
        deadline = self._deadline(plan, holders)
        ready, collect, tickets = list[Step](), list[Step](), []
        for number, bursts in enumerate(plan):
            tickets.append(_tickets(bursts, holders, deadline + 1e-3 * number))  # A deadline also names its burst.
            for arm in self._arming(bursts, tickets[-1]):
                ready += [arm, Trigger(*tickets[-1][arm.radio])]
                collect.append(Collect(*tickets[-1][arm.radio]))
        sent = {(name, own[name][-1]): bursts[name] for own, bursts in zip(tickets, plan, strict=True) for name in own}
        pending = self._exchange([ready, collect], holders, sent, deadline)

        def captures() -> list[Captures]:
            answers = pending()
            return [{name: answers[name, ticket[-1]] for name, ticket in own.items()} for own in tickets]

        return captures

    def clocks(self, names: Collection[str], wait: float = 0.0, latch: float | None = None) -> dict[str, ClockReading]:
        """Read timed radios' clocks, after `wait` seconds. With `latch`, they take that time on the next PPS edge."""
        holders, deadline = self._holders(names), time.monotonic() + self._control.burst_timeout + wait
        steps: list[Step] = [ReadClock(name, 0, 0, deadline + holders[name].clock_ahead, wait, latch) for name in names]
        return {name: reading for (name, _), reading in self._exchange([steps], holders, {}, deadline)().items()}

    def _in_rounds(self, bursts: Bursts, hold: bool) -> Callable[[], Captures]:
        holders = self._holders(bursts)
        tickets = _tickets(bursts, holders, deadline := self._deadline([bursts], holders))
        rounds: list[list[Step]] = [
            list(self._arming(bursts, tickets)),
            [Trigger(*ticket) for ticket in tickets.values()],
        ]
        for names in collection_order(bursts):
            rounds.append([Collect(*tickets[name]) for name in names])
        if len({node.name for node in holders.values()}) == 1 and not hold:  # One node needs no barrier.
            rounds = [[step for steps in rounds for step in steps]]
        sent = {(name, ticket[-1]): bursts[name] for name, ticket in tickets.items()}
        pending = self._exchange(rounds, holders, sent, deadline, held=2 * hold)
        return lambda: {name: capture for (name, _), capture in pending().items()}

    def _holders(self, names: Collection[str]) -> dict[str, Node]:
        self._catch_up()
        holders = {name: node for node in self._nodes for name in node.radios if name in names}
        if missing := set(names) - holders.keys():
            raise FrameDropped(f"radio {min(missing)} is down")
        return holders

    def _deadline(self, plan: Sequence[Bursts], holders: Mapping[str, Node]) -> float:
        samples = sum(
            len(burst.chains) * burst.length + holders[name].radios[name].receivers * burst.capture
            for bursts in plan
            for name, burst in bursts.items()
        )
        return time.monotonic() + self._control.burst_timeout * max(1, samples / _SAMPLES_PER_TIMEOUT)

    def _arming(self, bursts: Bursts, tickets: Mapping[str, _Ticket]) -> Iterator[Arm]:
        self._fired += 1
        for name, burst in bursts.items():
            shape = burst.length, burst.chains, burst.capture, burst.repeat
            yield Arm(*tickets[name], *shape, burst.bursts_per_frame, burst.lag, self._fired, burst.start, burst.queued)

    def _exchange(
        self, rounds: list[list[Step]], holders: Mapping[str, Node], sent: _Sent, deadline: float, held: int = 0
    ) -> Callable[[], dict[_Key, Any]]:
        """Go through rounds of steps, with a barrier after each. The result waits for the last, and gives the answers.

        The last `held` rounds are not even begun until then.
        """
        answers: dict[_Key, Any] = {}

        def wait_for(steps: list[Step], deadline: float) -> None:
            try:
                answers.update(self._replies(steps, holders, sent, deadline))
            except FrameDropped:
                for (name, until), burst in sent.items():
                    abort = Abort(name, burst.frame, burst.index, until)
                    self._socket.send_multipart([holders[name].token, *messages.encode(abort)])
                raise

        for steps in rounds[: -(held or 1)]:
            self._post(steps, holders, sent)
            wait_for(steps, deadline)
        if not held:
            self._post(rounds[-1], holders, sent)
        posted = time.monotonic()

        def finish() -> dict[_Key, Any]:
            self._read_at = time.monotonic()
            patience = deadline + self._read_at - posted  # The nodes are not to blame for our own work.
            for steps in rounds[-(held or 1) :]:
                if held:
                    self._post(steps, holders, sent)
                wait_for(steps, patience)
            return answers

        return finish

    def _catch_up(self) -> None:
        """After long work elsewhere, the heartbeats that waited are stale. Answer them, and hear fresh ones."""
        if time.monotonic() - self._read_at > messages.UNANSWERED_HEARTBEATS * messages.HEARTBEAT_SECONDS:
            until = time.monotonic() + 2 * messages.HEARTBEAT_SECONDS
            while time.monotonic() < until:
                if self._socket.poll(_POLL_MS):
                    self._receive()
        self._read_at = time.monotonic()

    def _post(self, steps: list[Step], holders: Mapping[str, Node], sent: _Sent) -> None:
        by_node = defaultdict(list)
        for step in steps:
            samples = sent[step.radio, step.deadline].transmit if isinstance(step, Arm) else None
            by_node[holders[step.radio].name].append(messages.encode(step, samples))
        for name, own in by_node.items():
            node = self._roster.nodes[name]
            for frames in [messages.join(own)] if node.takes_batches and len(own) > 1 else own:
                self._socket.send_multipart([node.token, *frames], copy=False)

    def _replies(
        self, steps: list[Step], holders: Mapping[str, Node], sent: _Sent, deadline: float
    ) -> dict[_Key, Capture | ClockReading]:
        """Wait for the reply to every step: the barrier."""
        waiting = {(step.radio, type(step).__name__, step.deadline) for step in steps}
        answers: dict[_Key, Capture | ClockReading] = {}
        lost: dict[str, Cause] = {}
        while waiting:
            busy, now = self._socket.poll(_POLL_MS), time.monotonic()
            away, self._read_at = now - self._read_at, now
            if now > deadline and away > _STALL_SECONDS:
                raise FrameDropped("the controller stalled until the burst had passed control.burst_timeout")
            for name, *_ in sorted(waiting) if not busy or now > deadline else ():
                self._check_alive(holders[name], deadline)
            for reply, samples in self._receive() if busy else ():
                name, key = reply.radio, (reply.radio, reply.deadline)
                if isinstance(reply, Missed):
                    if key in sent:
                        lost.setdefault(name, reply.cause)
                        waiting = {each for each in waiting if each[0] != name}
                    continue
                step = reply.step if isinstance(reply, Done) else _ANSWERED[type(reply)]
                if (name, step, reply.deadline) in waiting:
                    waiting.remove((name, step, reply.deadline))
                    if isinstance(reply, Captured):
                        answers[key] = _capture(reply, samples, holders[name], sent[key])
                    elif isinstance(reply, ClockRead):
                        answers[key] = _on_our_clock(reply.clock, holders[name])
        if lost:
            raise BurstMissed(lost)
        return answers

    def _check_alive(self, node: Node, deadline: float) -> None:
        if node.death or not node.radios or time.monotonic() > deadline:
            late = "it missed its deadline; if it is only slow, raise control.burst_timeout"
            self._roster.lose(node, node.fault or node.death or late)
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
                if isinstance(reply, Reply) and reply.radio in node.radios and node.token == token:
                    node.heard_at = self._read_at  # A node that is working sends no heartbeat.
                    replies.append((reply, own))
        return replies


def _tickets(bursts: Bursts, holders: Mapping[str, Node], deadline: float) -> dict[str, _Ticket]:
    return {name: (name, each.frame, each.index, deadline + holders[name].clock_ahead) for name, each in bursts.items()}


def _capture(reply: Captured, samples: np.ndarray, node: Node, burst: Burst) -> Capture:
    shape = (node.radios[reply.radio].receivers, burst.capture)
    if samples.size != shape[0] * shape[1] or len(reply.clipped) != shape[0]:
        raise FrameDropped(f"radio {reply.radio} returned a capture of the wrong size")
    clock = reply.clock and _on_our_clock(reply.clock, node)
    return Capture(samples.reshape(shape), np.array(reply.clipped), reply.time, reply.temperature, clock)


def _on_our_clock(reading: ClockReading, node: Node) -> ClockReading:
    return replace(reading, host=reading.host - node.clock_ahead)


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
