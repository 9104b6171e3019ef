"""Serves the page and its state, to be read and nothing else."""

import ipaddress
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from testbed.errors import InputError, RunError
from testbed.view.page import page

State = Callable[[int], bytes]
"""The page's JSON. The argument is the slider's position, which only a recording heeds."""

LOOPBACK = "127.0.0.1"
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class _Server(ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True

    def __init__(self, state: State, host: str, port: int) -> None:
        self.state, self.host, self.page = state, host, page("live", "asymimo").encode()
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def answers_to(self, host_header: str) -> bool:
        """Another site can point a name of its own at this address, but cannot own `localhost` or a bare address."""
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
            return name in ("localhost", self.host.lower()) or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A browser that leaves is no fault.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        host = self.headers.get("Host", "")
        path, _, query = self.path.partition("?")
        if not self.server.answers_to(host) or self.headers.get("Origin") not in (None, f"http://{host}"):
            self._refuse(HTTPStatus.FORBIDDEN, "Open the view at the address that the command printed.")
        elif path == "/":
            self._send(HTTPStatus.OK, "text/html; charset=utf-8", self.server.page)
        elif path != "/state":
            self._refuse(HTTPStatus.NOT_FOUND, "The view is at /.")
        elif self.headers.get("Sec-Fetch-Site") not in (None, "none", "same-origin"):
            self._refuse(HTTPStatus.FORBIDDEN, "Only the view's own page may read this.")
        else:
            self._send_state(parse_qs(query).get("position", ["0"])[0])

    def _send_state(self, position: str) -> None:
        if not (position.isdecimal() and len(position) < 19):
            self._refuse(HTTPStatus.BAD_REQUEST, "position is a whole number, from 0.")
            return
        try:
            self._send(HTTPStatus.OK, "application/json", self.server.state(int(position)))
        except (InputError, RunError) as error:
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, "text/plain; charset=utf-8", reason.encode())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests off the terminal."""


@contextmanager
def serve(state: State, host: str = LOOPBACK, port: int = 0) -> Iterator[str]:
    """Serve from threads for the length of a block, and yield the page's address. Port 0 takes a free one."""
    try:
        server = _Server(state, host, port)
    except (socket.gaierror, UnicodeError, TypeError) as error:
        raise InputError(f"{host!r} is not an address. Give --host one of this machine's.") from error
    except OSError as error:
        raise RunError(f"cannot serve on {host}, port {port}: {error.strerror}. Change --port or --host.") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="view", daemon=True).start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}/"
        finally:
            server.shutdown()
