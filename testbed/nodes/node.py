"""A radio node: opens its radios, obeys the controller, and silences them on every way out.

It reads one line of JSON from standard input, and ends when that pipe closes, as it does if the controller is killed.
"""

import json
import math
import signal
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress

import msgspec
import numpy as np
import zmq

from drivers.boards import open_board
from drivers.radio import Burst, Radio, RadioError
from sim_backend.radios import simulated_radios
from testbed.config import Config
from testbed.errors import InputError
from testbed.nodes.access import connect, hold
from testbed.nodes.messages import MAX_FRAME_BYTES, Arm, Captured, Collect, Done, Fault, Hello, Trigger, decode, encode
from testbed.nodes.process import setup_digest
from testbed.simulation import build_world

_HEARTBEAT_SECONDS = 0.2


def open_radios(config: Config, node: str) -> Mapping[str, Radio]:
    """The radios of one node: both simulated ones, which share their air, or one board."""
    if config.simulated:
        return simulated_radios(build_world(config))
    board = next(board for board in config.boards if board.name == node)
    if not hold(f"board {board.uri}"):
        raise RadioError(f"another node on this host holds the board {board.name}; stop its run or controller first")
    return {node: open_board(config.radio, board)}


def serve(socket: zmq.Socket, events: zmq.Socket, hello: Hello, radios: Mapping[str, Radio]) -> None:
    """Work the radios until standard input closes, or `events` says that the controller is lost."""
    poller = zmq.Poller()
    poller.register(socket, zmq.POLLIN)
    poller.register(sys.stdin.fileno(), zmq.POLLIN)
    poller.register(events, zmq.POLLIN)
    armed: dict[str, float] = {}
    greeted = -math.inf
    while sys.stdin.fileno() not in (ready := dict(poller.poll(50))) and events not in ready:
        if time.monotonic() > greeted + _HEARTBEAT_SECONDS and socket.poll(0, zmq.POLLOUT):
            greeted = time.monotonic()
            socket.send_multipart(encode(msgspec.structs.replace(hello, clock=greeted)))
        if time.monotonic() > min(armed.values(), default=math.inf):
            raise RadioError("a burst was never collected")
        step, samples = (socket in ready and decode(socket.recv_multipart(copy=False))) or (None, np.empty(0))
        if not isinstance(step, Arm | Trigger | Collect) or step.radio not in radios:
            continue
        if time.monotonic() > step.deadline:
            continue
        radio, ticket = radios[step.radio], (step.radio, step.frame, step.burst, step.deadline)
        if isinstance(step, Arm) and step.length > 0 and samples.size == len(step.chains) * step.length:
            rows = samples.reshape(-1, step.length) if step.chains else None
            radio.arm(Burst(step.frame, step.burst, step.length, rows, step.chains, step.capture, step.repeat))
            armed[step.radio] = step.deadline
            socket.send_multipart(encode(Done(*ticket, "Arm")))
        elif isinstance(step, Trigger) and armed.get(step.radio) == step.deadline:
            radio.trigger()
            socket.send_multipart(encode(Done(*ticket, "Trigger")))
        elif isinstance(step, Collect) and armed.get(step.radio) == step.deadline:
            del armed[step.radio]
            heard = radio.collect()
            reply = Captured(*ticket, heard.clipped.tolist(), float(heard.time), heard.temperature)
            socket.send_multipart(encode(reply, heard.samples), copy=False)


def main() -> None:
    """Run the node that standard input describes."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    if not (line := sys.stdin.readline()):
        return
    order = json.loads(line)
    config, name = Config.model_validate(order["config"]), order["node"]
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket, ExitStack() as opened:
        socket.routing_id, socket.linger, socket.maxmsgsize = order["token"].encode(), 200, MAX_FRAME_BYTES
        # ZeroMQ's own threads answer these heartbeats, so a controller that is merely busy is not taken for lost.
        socket.heartbeat_ivl, socket.immediate = int(1e3 * _HEARTBEAT_SECONDS), True
        socket.heartbeat_timeout = socket.sndtimeo = int(1e3 * config.control.heartbeat_timeout)
        events = opened.enter_context(socket.get_monitor_socket(zmq.EVENT_DISCONNECTED))
        opened.callback(socket.disable_monitor)
        opened.enter_context(suppress(zmq.Again))
        try:
            connect(socket, config.control, order["port"])
            radios = open_radios(config, name)
            for radio in radios.values():
                opened.callback(radio.close)
            serve(
                socket, events, Hello(name, setup_digest(config), 0, [radio.info for radio in radios.values()]), radios
            )
        except (RadioError, InputError) as error:
            socket.send_multipart(encode(Fault(name, str(error))))


if __name__ == "__main__":
    main()
