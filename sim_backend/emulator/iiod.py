"""The text protocol of iiod, served on loopback for one emulated board."""

import errno
import socketserver
from contextlib import suppress

import numpy as np

from sim_backend.emulator.bench import Bench
from sim_backend.emulator.board import EmulatedBoard
from sim_backend.emulator.description import Device

_MAX_BYTES = 1 << 26
_RETRY_SECONDS = 0.05
"""For which iiod waits for another client's buffer to close."""
_HANG_UP_SECONDS = 0.5
"""In which the server notices that a client has gone."""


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
        self.buffer: Device | None = None
        self.lanes: list[int] = []
        self.size, self.cyclic = 0, False
        with self.bench.changed:
            self.board.round_trips += 1  # The connection's own handshake.
        try:
            with suppress(ConnectionError):
                while (line := self.rfile.readline(1024)) and (words := line.decode(errors="replace").split()) != [
                    "EXIT"
                ]:
                    if words:
                        self.wfile.write(self.reply(words))
        finally:
            with self.bench.changed:
                self.board.contexts.discard(self)
                self.close_buffer()

    def reply(self, words: list[str]) -> bytes:
        try:
            payload = self.payload(words)
            with self.bench.changed:
                self.board.round_trips += 1 + (words[0] == "WRITEBUF")
                answer = self.obey(words, payload)
        except OSError as error:
            answer = -(error.errno or errno.EIO)
        except (LookupError, ValueError, OverflowError):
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
                exclusive = "one-context" in board.faults
                if exclusive and not self.bench.changed.wait_for(lambda: not board.contexts, _HANG_UP_SECONDS):
                    return -errno.EBUSY
                board.contexts.add(self)
                return b"%d\n%s\n" % (len(board.xml), board.xml)
            case ["VERSION"]:
                return b"0.25.asymimo\n"
            case ["TIMEOUT", milliseconds]:
                board.timeout = int(milliseconds) / 1e3
            case ["GETTRIG", _]:
                return -errno.ENOENT
            case ["READ", device, *holder, name]:
                if name in ("rssi", "hardwaregain") and board.measures(self.device(device), " ".join(holder), name):
                    self.bench.measure_strength(board)
                value = self.device(device).read(" ".join(holder), name).encode() + b"\0"
                return b"%d\n%s\n" % (len(value), value)
            case ["WRITE", device, *holder, name, _]:
                text = payload.rstrip(b"\0").decode().strip()
                board.write(self.device(device), " ".join(holder), name, text)
                if name == "sync_soft" and int(text, 0):
                    self.bench.fire(board)
                self.bench.changed.notify_all()
            case ["SET", device, "BUFFERS_COUNT", count] if int(count) > 0:
                if self.device(device) in board.open_buffers:
                    return -errno.EBUSY
                board.kernel_blocks[self.device(device)] = min(64, int(count))
            case ["OPEN", device, length, mask, *flags]:
                self.open_buffer(self.device(device), int(length), int(mask, 16), flags == ["CYCLIC"])
            case ["CLOSE", _]:
                self.close_buffer()
            case ["READBUF", _, size] if self.buffer is board.adc and 0 < int(size) <= self.size:
                samples = self.bench.capture(board, int(size) // 2 // len(self.lanes))
                lanes = np.stack([samples.real, samples.imag], axis=1).reshape(2 * board.chains, -1)
                words_sent = np.rint(lanes.T * board.adc.scales() * 2048)[:, self.lanes].astype("<i2").tobytes()
                return b"%d\n%08x\n%s" % (len(words_sent), sum(1 << lane for lane in self.lanes), words_sent)
            case ["WRITEBUF", _, _] if self.buffer is board.dac and 0 < len(payload) <= self.size:
                self.push(np.frombuffer(payload, "<i2").reshape(-1, len(self.lanes)))
            case _:
                return -errno.EINVAL
        return len(payload)

    def device(self, name: str) -> Device:
        return self.board.devices[int(name.removeprefix("iio:device"))]

    def push(self, words: np.ndarray) -> None:
        """A cyclic buffer takes one block. Any other returns once the kernel has a free block for the next."""
        board = self.board
        if self.cyclic and board.queued:
            raise OSError(errno.EBUSY, "the cyclic buffer has its block")
        lanes = np.zeros((len(words), 2 * board.chains), np.float32)
        lanes[:, self.lanes] = (words >> 4) / 2048
        board.push((lanes * board.dac.scales()).view(np.complex64).T, self.bench.now())
        blocks = board.kernel_blocks[board.dac]
        if not self.cyclic and not self.bench.changed.wait_for(lambda: len(board.queued) < blocks, board.timeout):
            raise OSError(errno.ETIMEDOUT, "no free block")

    def open_buffer(self, device: Device, samples: int, mask: int, cyclic: bool) -> None:
        board = self.board
        if self.buffer or not self.bench.changed.wait_for(lambda: device not in board.open_buffers, _RETRY_SECONDS):
            raise OSError(errno.EBUSY, "the buffer has an owner")
        self.lanes = [lane for lane in range(2 * board.chains) if mask >> lane & 1]
        self.size, self.cyclic = 2 * len(self.lanes) * samples, cyclic
        if device not in (board.adc, board.dac) or not 0 < self.size <= _MAX_BYTES:
            raise ValueError(mask)
        self.buffer = device
        board.open_buffers.add(device)
        if device is board.adc:
            self.bench.open_capture(board)
        else:
            board.open_transmit(cyclic)

    def close_buffer(self) -> None:
        if self.buffer is self.board.adc:
            self.bench.close_capture(self.board)
        elif self.buffer is self.board.dac:
            self.board.close_transmit()
        self.board.open_buffers -= {self.buffer}
        self.buffer = None
        self.bench.changed.notify_all()
