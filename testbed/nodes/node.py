"""A radio node: opens its radios, obeys the controller, and silences them on every way out.

It reads one line of JSON from standard input, and ends when that pipe closes, as it does if the controller is killed.
"""

import json
import logging
import math
import os
import signal
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress

import msgspec
import zmq

from drivers.radio import Radio, RadioError
from sim_backend.radios import SimulatedRadio
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.nodes.access import connect, hold
from testbed.nodes.accounts import Connection, allowed_uids, refusal
from testbed.nodes.messages import (
    HEARTBEAT_SECONDS,
    MAX_FRAME_BYTES,
    UNANSWERED_HEARTBEATS,
    Fault,
    Heard,
    Hello,
    Step,
    decode,
    encode,
    join,
    split,
)
from testbed.nodes.process import pulse, setup_digest
from testbed.nodes.stepper import Stepper
from testbed.radios.opening import open_radios

_POLL_MS = 50
_LULL_MS = 4
"""After so long with no message, the last reply has left and the controller is busy, so a simulator works ahead."""


def claim_radios(config: Config, node: str) -> Mapping[str, Radio]:
    """Open the radios of one node, unless another node on this host has them."""
    for board in () if config.simulated else config.boards:
        if board.name == node and board.place and not hold(f"board {board.place}"):
            raise RadioError(f"another node on this host holds the board {node}; stop its run or controller first")
    return open_radios(config, node)


class Heartbeat:
    """Tells the supervisor and the controller that the node is alive."""

    def __init__(self, socket: zmq.Socket, hello: Hello) -> None:
        self._socket, self._hello, self._sent_at, self._unanswered = socket, hello, -math.inf, 0
        self._refused: str | None = None

    def beat(self) -> None:
        """Send one, if it is due."""
        if (now := time.monotonic()) < self._sent_at + HEARTBEAT_SECONDS:
            return
        self._sent_at = now
        pulse()
        if self._unanswered < UNANSWERED_HEARTBEATS:
            with suppress(zmq.Again):
                self._socket.send_multipart(encode(msgspec.structs.replace(self._hello, clock=now)), zmq.NOBLOCK)
                self._unanswered += 1

    def answered(self, reply: Heard) -> None:
        """Take the controller's reply, and show a new refusal."""
        if reply.refused not in (None, self._refused):
            logging.getLogger("testbed").warning("Node %s may not join: %s.", self._hello.node, reply.refused)
        self._unanswered, self._refused = 0, reply.refused


def check_controller(frame: zmq.Frame, config: Config) -> None:
    """While the controller is down, any account can listen at its port. Obey only one that may operate."""
    if (allowed := allowed_uids(config.control)) is None:
        return
    connection = Connection.of(frame)
    if reason := refusal(connection, connection.account(), allowed) if connection else "it has gone":
        logging.getLogger("testbed").warning("This node does not obey the controller: %s.", reason)
        raise RunError(f"it does not obey this controller: {reason}")


def serve(socket: zmq.Socket, events: zmq.Socket, config: Config, hello: Hello, radios: Mapping[str, Radio]) -> None:
    """Work the radios until standard input closes, or `events` says that the controller is lost."""
    poller, heartbeat, checked = zmq.Poller(), Heartbeat(socket, hello), hello.node not in config.control.remote
    for source in (socket, events, sys.stdin.fileno()):
        poller.register(source, zmq.POLLIN)
    steppers = {name: Stepper(radio) for name, radio in radios.items()}
    os.set_blocking(sys.stdout.fileno(), False)
    simulated, wait = [radio for radio in radios.values() if isinstance(radio, SimulatedRadio)], _POLL_MS
    while sys.stdin.fileno() not in (ready := dict(poller.poll(wait))) and events not in ready:
        heartbeat.beat()
        for stepper in steppers.values():
            stepper.expire()
        if socket not in ready:
            wait = 0 if any(radio.work_ahead() for radio in simulated) else _POLL_MS
            continue
        wait = _LULL_MS
        if (decoded := decode(frames := socket.recv_multipart(copy=False))) is None:
            continue
        if not checked:
            check_controller(frames[0], config)
            checked = True
        replies = []
        for message, samples in split(*decoded):
            if isinstance(message, Heard):
                heartbeat.answered(message)
            elif isinstance(message, Step) and message.radio in steppers:
                if message.deadline > time.monotonic() + config.control.burst_timeout:
                    pulse(busy_until=message.deadline)
                if reply := steppers[message.radio].take(message, samples):
                    replies.append(reply)
        if replies:
            socket.send_multipart(join(replies) if len(replies) > 1 else replies[0], copy=False)


def main() -> None:
    """Run the node that standard input describes."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # It follows SIGTERM at a logout, and would cut the silencing short.
    if not (line := sys.stdin.readline()):
        return
    order = json.loads(line)
    config, name = Config.model_validate(order["config"]), order["node"]
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket, ExitStack() as opened:
        socket.routing_id, socket.linger, socket.maxmsgsize = order["token"].encode(), 200, MAX_FRAME_BYTES
        # ZeroMQ's own threads answer these heartbeats, so a controller that is merely busy is not taken for lost.
        socket.heartbeat_ivl, socket.immediate = int(1e3 * HEARTBEAT_SECONDS), True
        socket.heartbeat_timeout = socket.sndtimeo = int(1e3 * config.control.heartbeat_timeout)
        events = opened.enter_context(socket.get_monitor_socket(zmq.EVENT_DISCONNECTED))
        opened.callback(socket.disable_monitor)
        opened.enter_context(suppress(zmq.Again))
        try:
            connect(socket, config.control, order["port"])
            radios = claim_radios(config, name)
            for radio in radios.values():
                opened.callback(radio.close)
            hello = Hello(name, setup_digest(config), 0, [radio.info for radio in radios.values()], takes_batches=True)
            serve(socket, events, config, hello, radios)
        except (RadioError, InputError, RunError) as error:
            socket.send_multipart(encode(Fault(name, str(error))))
        except MemoryError:
            socket.send_multipart(encode(Fault(name, "it ran out of memory; use shorter frames, or free some memory")))


if __name__ == "__main__":
    main()
