"""The files of a recording, and the error for one that cannot be read."""

import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import msgspec

from testbed.errors import InputError, RunError
from testbed.metrics.results import FrameMetrics

FORMAT, VERSION = "asymimo-recording", 3
HEADER, INDEX, END, PAYLOAD, FRAMES = "recording.json", "frames.jsonl", "end.json", "payload.bin", "frames"
_FRAMES_PER_FOLDER = 200
_DAMAGE = (
    *(ValueError, LookupError, TypeError, EOFError, RuntimeError, MemoryError, OverflowError, SyntaxError),
    *(msgspec.MsgspecError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class Header(msgspec.Struct):
    """What holds for the whole run."""

    format: str
    version: int
    software_version: str
    config: dict[str, Any]
    receivers: list[int]
    """The antennas, as another release may draw others from the same config."""
    payload_sha256: str | None = None


class Entry(msgspec.Struct):
    """A line of the index. It is written last, so a frame that has one is whole."""

    metrics: FrameMetrics
    calibration: int | None = None
    """The position of the frame with which its calibration is stored."""
    synced: int | None = None
    """How many frames were safe from a power cut when this line was written."""
    files: dict[str, int | None] = {}
    """The size of each of the frame's files, by its ending. None for SigMF's metadata, which users may annotate."""


class End(msgspec.Struct):
    """Written when the recorder closes; it tells an index that was cut later from a run that was killed."""

    frames: int


class Fault(Exception):
    """Something is wrong with a recording's files. The `fault` stands apart from its fix, as a job has another."""

    fix: ClassVar[str]

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault}. {self.fix}"


class Damaged(Fault, InputError):
    """A file is missing, or is not as it was written."""

    fix = "Copy the whole recording again from its source."


class Gone(Fault, RunError):
    """The files were taken from under a recorder."""

    fix = "Record it again."


def frame_file(folder: Path, position: int, ending: str) -> Path:
    """One of the files of the frame at a position."""
    return folder / FRAMES / f"{position // _FRAMES_PER_FOLDER:05d}" / f"{position:07d}-{ending}"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a bad file causes into a `Damaged` that names it."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise Damaged(f"cannot read {path}: {error.strerror}") from error
    except _DAMAGE as error:
        raise Damaged(f"{path} is cut off or damaged ({error!s:.200})") from error
