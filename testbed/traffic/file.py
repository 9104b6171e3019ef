"""`payload.file` as packets. Each is a piece of it, after its offset and the file's size."""

import hashlib
import struct
import zlib
from bisect import insort
from collections.abc import Iterable, Iterator
from pathlib import Path

from testbed.errors import RunError

MAX_FILE_BYTES = 1 << 26
PIECE = struct.Struct("<II")
_LEAST_PIECE = 16
"""Bytes. In less room than this a piece runs on into the next block, rather than be all header."""
_RECORD = struct.Struct("<BII")
"""A journal is pieces, each after the format's version, its length and its CRC-32."""
_VERSION = 1

Span = tuple[int, int]


class FileSender:
    """Sends each byte once, and again only if its piece is given up."""

    def __init__(self, contents: bytes, missing: Iterable[Span] | None = None) -> None:
        self._contents = contents
        self._unsent = [(0, len(contents))] if missing is None else list(missing)

    @property
    def remaining(self) -> int:
        """Bytes, with a header for each stretch."""
        return sum(PIECE.size + end - start for start, end in self._unsent)

    def take(self, room: int) -> bytes:
        """The next piece, in `room` bytes if that is enough."""
        start, end = self._unsent.pop(0)
        if (stop := start + max(room - PIECE.size, _LEAST_PIECE)) < end:
            self._unsent.insert(0, (stop, end))
        return PIECE.pack(start, len(self._contents)) + self._contents[start : min(stop, end)]

    def again(self, piece: bytes) -> None:
        """Take back a piece that was given up."""
        start, _ = PIECE.unpack_from(piece)
        insort(self._unsent, (start, start + len(piece) - PIECE.size))


class FileReceiver:
    """Puts a file together. With a `journal` it keeps each piece on disk, and begins with those that it finds there."""

    def __init__(self, journal: Path | None = None) -> None:
        self.missing: list[Span] | None = None
        """None until a piece has told the file's size."""
        self._contents, self._journal = bytearray(), journal
        if journal and journal.exists():
            for piece in _read_journal(journal):
                self._place(piece)

    @property
    def whole(self) -> bool:
        """Whether every byte has come."""
        return self.missing == []

    def add(self, piece: bytes) -> None:
        """Take a piece, which may be one that it has."""
        self._place(piece)
        if self._journal:
            try:
                with self._journal.open("ab") as file:
                    file.write(_RECORD.pack(_VERSION, len(piece), zlib.crc32(piece)) + piece)
            except OSError as error:
                raise RunError(f"cannot keep what has arrived of payload.file: {error}") from error

    def save(self, path: Path | None) -> str:
        """Write the whole file, if there is a path, and return its SHA-256."""
        if path:
            partial = path.with_name(f".{path.name}.partial")
            try:
                partial.write_bytes(self._contents)
                partial.replace(path)
            except OSError as error:
                raise RunError(f"cannot save a copy in payload.received: {error}") from error
        return hashlib.sha256(self._contents).hexdigest()

    def _place(self, piece: bytes) -> None:
        start, size = PIECE.unpack_from(piece)
        end = start + len(piece) - PIECE.size
        if self.missing is None:
            self._contents, self.missing = bytearray(size), [(0, size)]
        self._contents[start:end] = piece[PIECE.size :]
        around = (each for first, last in self.missing for each in ((first, min(last, start)), (max(first, end), last)))
        self.missing = [(first, last) for first, last in around if first < last]


def _read_journal(path: Path) -> Iterator[bytes]:
    """Its pieces. A record that a crash tore is cut off, with all after it, and those bytes are sent again."""
    with path.open("r+b") as file:
        end = 0
        while len(header := file.read(_RECORD.size)) == _RECORD.size:
            version, length, check = _RECORD.unpack(header)
            piece = file.read(min(length, MAX_FILE_BYTES))
            if version != _VERSION or len(piece) < PIECE.size or zlib.crc32(piece) != check:
                break
            end = file.tell()
            yield piece
        file.truncate(end)
