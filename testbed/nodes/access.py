"""Who may connect. Whoever gets in can transmit, so any address but loopback needs CURVE keys and an allow-list."""

import hashlib
import socket as sockets
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from testbed.errors import InputError, RunError
from testbed.settings.control import ControlSettings


def make_keys(folder: Path, client: str) -> Path:
    """Add a client to a controller's folder of keys, making that first if need be. Returns the client's own folder."""
    own = folder / "clients" / client
    if not client.replace("-", "").replace("_", "").isalnum() or own.exists():
        raise InputError(f"cannot add the client {client!r}; give a new name of letters, digits, - and _")
    for new in (folder, folder / "allowed", folder / "clients", own):
        new.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (folder / "controller.key_secret").exists():
        zmq.auth.create_certificates(folder, "controller")
    zmq.auth.create_certificates(own, "client")
    (own / "controller.key").write_bytes((folder / "controller.key").read_bytes())
    (folder / "allowed" / f"{client}.key").write_bytes((own / "client.key").read_bytes())
    return own


def check_address(control: ControlSettings) -> None:
    """Refuse an address beyond loopback without keys."""
    try:
        loopback = ip_address(control.host).is_loopback
    except ValueError:
        loopback = False
    if not loopback and control.keys is None:
        raise InputError(f"control.host {control.host} is not loopback, so it needs control.keys; see `testbed keys`")


@contextmanager
def guarded_context(control: ControlSettings) -> Iterator[zmq.Context]:
    """A context whose listening sockets admit only the allowed keys, and the controller's own."""
    check_address(control)
    with zmq.Context() as context:
        if control.keys is None:
            yield context
            return
        own, _ = _key(control.keys / "controller.key_secret")
        guard = ThreadAuthenticator(context)
        guard.start()
        try:
            guard.certs["*"] = {own: True} | zmq.auth.load_certificates(control.keys / "allowed")
            yield context
        finally:
            guard.stop()


def key_holders(control: ControlSettings) -> dict[str, str]:
    """The name of each allowed client, by its public key."""
    files = (control.keys / "allowed").glob("*.key") if control.keys else ()
    return {_key(path)[0].decode(): path.stem for path in files}


def listen(socket: zmq.Socket, control: ControlSettings, port: int | None) -> int:
    """Bind a socket of a `guarded_context`, to any free port if none is given. Returns the port."""
    socket.linger = 0
    if control.keys is not None:
        socket.curve_publickey, socket.curve_secretkey = _key(control.keys / "controller.key_secret")
        socket.curve_server = True
    try:
        socket.bind(f"tcp://{control.host}:{port or '*'}")
    except zmq.ZMQError as error:
        raise RunError(
            f"cannot listen at {control.host}:{port}: {error.strerror}. Is a controller up already?"
        ) from error
    return int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])


def connect(socket: zmq.Socket, control: ControlSettings, port: int) -> None:
    """Connect to the controller, with a client's key or else the controller's own."""
    check_address(control)
    if control.keys is not None:
        own = control.keys / "controller.key_secret"
        socket.curve_publickey, socket.curve_secretkey = _key(own if own.exists() else own.with_stem("client"))
        socket.curve_serverkey = _key(control.keys / "controller.key")[0]
    socket.connect(f"tcp://{control.host}:{port}")


def hold(name: str) -> bool:
    """Claim a name on this host until this process ends; False if another process has it."""
    with sockets.socket(sockets.AF_UNIX) as claim:
        try:  # An abstract address leaves no file behind, and is the same for every user.
            claim.bind(f"\0asymimo-{hashlib.sha256(name.encode()).hexdigest()}")
        except OSError:
            return False
        claim.detach()
    return True


def _key(path: Path) -> tuple[bytes, bytes]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key {path}; point control.keys at a folder from `testbed keys`") from error
    return public, secret or b""
