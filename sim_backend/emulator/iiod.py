"""The text protocol of iiod, served on loopback for one emulated board."""

import errno
import socketserver
from contextlib import suppress

import numpy as np

from sim_backend.emulator.bench import Bench
from sim_backend.emulator.board import EmulatedBoard

_MAX_BYTES = 1 << 26


class BoardServer(socketserver.ThreadingTCPServer):
    """A client has one connection for control, and one more for each buffer."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, bench: Bench, board: EmulatedBoard, port: int) -> None:
        self.bench, self.board = bench, board
        super().__init__(("127.0.0.1", port), _Session)


class _Session(socketserver.StreamRequestHandler):
    server: BoardServer
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self.bench, self.board = self.server.bench, self.server.board
        self.buffer: str | None = None
        self.lanes: list[int] = []
        try:
            with suppress(ConnectionError):
                while (line := self.rfile.readline(1024)) and (words := line.decode(errors="replace").split()) != [
                    "EXIT"
                ]:
                    if words:
                        self.wfile.write(self.reply(words))
        finally:
            with self.bench.changed:
                self.close_buffer()

    def reply(self, words: list[str]) -> bytes:
        try:
            payload = self.payload(words)
            with self.bench.changed:
                answer = self.obey(words, payload)
        except OSError as error:
            answer = -(error.errno or errno.EIO)
        except (LookupError, ValueError):
            answer = -errno.EINVAL
        return answer if isinstance(answer, bytes) else b"%d\n" % answer

    def payload(self, words: list[str]) -> bytes:
        """Taken even for a command that is then refused, or the stream would fall out of step."""
        if words[0] not in ("WRITE", "WRITEBUF"):
            return b""
        if not 0 <= int(words[-1]) <= _MAX_BYTES:
            raise ValueError(words[-1])
        if words[0] == "WRITEBUF":
            self.wfile.write(b"0\n")
        return self.rfile.read(int(words[-1]))

    def obey(self, words: list[str], payload: bytes) -> bytes | int:
        board = self.board
        match words:
            case ["PRINT"]:
                return b"%d\n%s\n" % (len(board.xml), board.xml)
            case ["VERSION"]:
                return b"0.25.asymimo\n"
            case ["TIMEOUT", milliseconds]:
                board.timeout = int(milliseconds) / 1e3
            case ["GETTRIG", _]:
                return -errno.ENOENT
            case ["READ", device, *holder, name]:
                value = board.read(_number(device), " ".join(holder), name).encode() + b"\0"
                return b"%d\n%s\n" % (len(value), value)
            case ["WRITE", device, *holder, name, _]:
                board.write(_number(device), " ".join(holder), name, payload.rstrip(b"\0").decode().strip())
                if name == "sync_soft":
                    self.bench.fire(board)
            case ["SET", device, "BUFFERS_COUNT", count]:
                if board.devices[_number(device)].name in board.open_buffers:
                    return -errno.EBUSY
                board.kernel_blocks = min(64, int(count))
            case ["OPEN", device, _, mask, *_]:
                self.open_buffer(board.devices[_number(device)].name, int(mask, 16))
            case ["CLOSE", _]:
                self.close_buffer()
            case ["READBUF", _, size] if self.buffer == board.adc.name and 0 < int(size) <= _MAX_BYTES:
                samples = self.bench.capture(board, int(size) // 2 // len(self.lanes))
                lanes = np.stack([samples.real, samples.imag], axis=1).reshape(2 * board.chains, -1)
                words_sent = (lanes[self.lanes].T * 2048).astype("<i2").tobytes()
                return b"%d\n%08x\n%s" % (len(words_sent), sum(1 << lane for lane in self.lanes), words_sent)
            case ["WRITEBUF", _, _] if self.buffer == board.dac.name and payload:
                received = np.frombuffer(payload, "<i2").reshape(-1, len(self.lanes))
                lanes = np.zeros((len(received), 2 * board.chains), np.float32)
                lanes[:, self.lanes] = (received >> 4) / 2048
                board.transmit_buffer = lanes.view(np.complex64).T
            case _:
                return -errno.EINVAL
        return len(payload)

    def open_buffer(self, name: str, mask: int) -> None:
        if self.buffer or name in self.board.open_buffers:
            raise OSError(errno.EBUSY, "the buffer has an owner")
        self.lanes = [lane for lane in range(2 * self.board.chains) if mask >> lane & 1]
        if not self.lanes:
            raise ValueError(mask)
        self.buffer = name
        self.board.open_buffers.add(name)
        if name == self.board.adc.name:
            self.bench.open_capture(self.board)

    def close_buffer(self) -> None:
        if self.buffer == self.board.adc.name:
            self.bench.close_capture(self.board)
        elif self.buffer == self.board.dac.name:
            self.board.transmit_buffer, self.board.tones_selected = None, True
        self.board.open_buffers.discard(self.buffer or "")
        self.buffer = None


def _number(device: str) -> int:
    return int(device.removeprefix("iio:device"))
