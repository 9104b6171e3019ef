"""Serves one emulated B210 on loopback, to the device module inside UHD. `module.cpp` gives the format."""

import socketserver
import struct
from contextlib import suppress

import numpy as np

from sim_backend.usrp.board import RANGES, EmulatedUsrp, Refused

_SIZES = struct.Struct("=II")
_MOST_WORD_BYTES, _MOST_SAMPLE_BYTES = 1 << 10, 1 << 28
_LONGEST_WAIT = 10.0
_COUNTED = "d"


class UsrpServer(socketserver.ThreadingTCPServer):
    """A client has one connection for control, and two more for each streamer."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, board: EmulatedUsrp, port: int) -> None:
        self.board = board
        super().__init__(("127.0.0.1", port), _Session)


class _Session(socketserver.StreamRequestHandler):
    server: UsrpServer
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self._holds, board = False, self.server.board
        try:
            with suppress(OSError):
                while self._answer():
                    pass
        finally:
            with board.host.bench.changed:
                if self._holds:
                    board.close()

    def _answer(self) -> bool:
        if len(head := self.rfile.read(_SIZES.size)) < _SIZES.size:
            return False
        word_bytes, sample_bytes = _SIZES.unpack(head)
        if word_bytes > _MOST_WORD_BYTES or sample_bytes > _MOST_SAMPLE_BYTES:
            return False
        request, body = self.rfile.read(word_bytes), self.rfile.read(sample_bytes)
        try:
            with self.server.board.host.bench.changed:
                words, samples = self._obey(request.decode().split(), np.frombuffer(body, np.complex64))
            text = " ".join(map(str, ["ok", *words, ""])).encode()
        except (Refused, ValueError, KeyError, ArithmeticError) as error:
            text, samples = str(error).encode(), b""
        self.wfile.write(_SIZES.pack(len(text), len(samples)) + text + samples)
        return True

    def _obey(self, request: list[str], samples: np.ndarray) -> tuple[tuple, bytes]:
        board, captures, bursts = self.server.board, self.server.board.captures, self.server.board.bursts
        match request:
            case ["open", master_clock, receive, send]:
                board.open(float(master_clock), (int(receive), int(send)))
                self._holds = True
            case ["close"] if self._holds:
                board.close()
                self._holds = False
            case ["range", way, name]:
                return RANGES[way, name], b""
            case ["get", key]:
                return (board.get(key),), b""
            case ["set", key, word]:
                board.set(key, word)
            case ["stream", "rx" | "tx" as way, chains, policy]:
                board.open_stream("rx" if way == "rx" else "tx", int(chains), policy)
            case ["capture", mode, count, timed, start] if captures:
                if mode != _COUNTED:
                    raise Refused("the emulated B210 captures only a stated number of samples")
                if timed == "0" and captures.stream.chains > 1:
                    raise Refused("a capture on two chains needs a start time")
                captures.order(board.appointment(float(start)) if timed == "1" else board.host.command(), int(count))
            case ["receive", most, timeout] if captures:
                code, first, ends, heard = captures.receive(int(most), _seconds(timeout))
                return (code, board.clock.at(first), int(ends)), heard.tobytes()
            case ["send", timed, start, ends, timeout] if bursts:
                true = board.appointment(float(start)) if timed == "1" else None
                rows = samples.reshape(bursts.stream.chains, -1)
                return (bursts.send(rows, true, ends == "1", _seconds(timeout)),), b""
            case ["event", timeout] if bursts:
                time, code, chain = bursts.event(_seconds(timeout)) or (0.0, 0, 0)
                return (code, chain, board.clock.at(time)), b""
            case _:
                raise Refused("the emulated B210 cannot do that now")
        return (), b""


def _seconds(word: str) -> float:
    return min(max(0.0, float(word)), _LONGEST_WAIT)
