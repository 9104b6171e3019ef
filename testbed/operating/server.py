"""Keeps a controller up, and hears its operators on a thread of their own while it runs frames."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from importlib.metadata import version
from typing import Any, get_args

import msgspec
import zmq

from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.nodes.access import guarded_context, key_holders, listen
from testbed.nodes.accounts import Connection, allowed_uids, refusal
from testbed.nodes.hub import open_hub
from testbed.nodes.process import node_names
from testbed.operating.controller import Controller
from testbed.operating.events import EventLog, as_unicode
from testbed.operating.requests import Asker, Reading, Request, answer
from testbed.operating.store import Store
from testbed.traffic.ports import open_ports

_MAX_REQUEST_BYTES = 1 << 22


def keep_up(config: Config, ready: Callable[[], object] = lambda: None) -> None:
    """Run a controller until it is told to go down."""
    control = config.control
    if strangers := set(control.remote) - set(node_names(config)):
        raise InputError(f"control.remote names {min(strangers)!r}; the nodes are {', '.join(node_names(config))}")
    if control.record_under and not control.record_under.is_dir():
        raise InputError(f"control.record_under: {control.record_under} is not a folder. Make it first.")
    allowed = allowed_uids(control)
    with ExitStack() as stack:
        context = stack.enter_context(guarded_context(control))
        socket = stack.enter_context(context.socket(zmq.ROUTER))
        socket.maxmsgsize, socket.router_mandatory = _MAX_REQUEST_BYTES, True
        listen(socket, control, control.port)
        socket.linger = 500  # For the reply to `down`.
        store, events = stack.enter_context(closing(Store(control.queue_file))), EventLog(control.queue_file)
        events.add("controller", f"the controller started, as asymimo {version('asymimo')}")
        stack.push(partial(_log_end, events))
        ports = stack.enter_context(open_ports(config))  # Those of this config alone, and never a job's.
        for note in ports.notes if ports else ():
            events.add("controller", note)
        hub = stack.enter_context(open_hub(config, context, control.port + 1, partial(events.add, "node")))
        controller = Controller(config, store, hub, events, ports)
        answering = threading.Thread(target=_Door(controller, allowed).answer_all, args=(socket,))
        answering.start()
        stack.callback(answering.join)
        stack.callback(controller.stopping.set)
        ready()
        controller.run()


def _log_end(events: EventLog, _: object, error: BaseException | None, __: object) -> None:
    cause = "" if error is None else " on a signal" if isinstance(error, KeyboardInterrupt) else f": {error}"
    events.add("controller", f"the controller stopped{cause}")


class _Door:
    """Finds out who sent each request, and lets in those who may operate."""

    def __init__(self, controller: Controller, allowed: set[int] | None) -> None:
        self._controller, self._allowed = controller, allowed
        self._key_holders = key_holders(controller.config.control)

    def answer_all(self, socket: zmq.Socket) -> None:
        while not self._controller.stopping.is_set():
            if not socket.poll(50):
                continue
            sender, *_, body = socket.recv_multipart(copy=False)
            connection = Connection.of(body)
            # A sender that has gone may have left its descriptor to another account's connection. Addressing the
            # reply fails for such a sender, once the socket has taken its pending events.
            try:
                socket.get(zmq.EVENTS)
                socket.send(sender.bytes, zmq.SNDMORE | zmq.NOBLOCK)
            except zmq.ZMQError:
                continue
            socket.send(msgspec.json.encode(self._reply(body, connection)), zmq.NOBLOCK)

    def _reply(self, body: zmq.Frame, connection: Connection | None) -> dict[str, Any]:
        try:
            request = msgspec.json.decode(body.bytes, type=Request)
            return {"result": answer(self._controller, request, self._admit(request, body, connection))}
        except (ValueError, msgspec.DecodeError) as error:
            return {"refused": as_unicode(str(error))}
        except Exception as error:  # No request may stop the controller.
            return {"failed": as_unicode(str(error) if isinstance(error, RunError) else repr(error))}

    def _admit(self, request: Request, body: zmq.Frame, connection: Connection | None) -> Asker:
        if connection is None:
            raise RunError("the connection has closed")
        if self._allowed is None and request.verb in get_args(Reading):
            return Asker("", None)
        account = connection.account()
        name = account.name if account else f"a client at {connection.far[0]}"
        with suppress(zmq.ZMQError, KeyError):
            name += f" with the key {self._key_holders[str(body.get('User-Id'))]}"
        if reason := refusal(connection, account, self._allowed):
            self._controller.events.add_refusal(name, f"`{request.verb}` was refused: {reason}")
            raise InputError(f"{reason}. Ask the controller's owner to add this account there.")
        return Asker(name, account)
