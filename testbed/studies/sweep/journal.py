"""The record of finished trials, from which a sweep resumes: a header line, then a JSON line for each trial."""

import fcntl
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from testbed.errors import InputError
from testbed.studies.sweep.grid import Point

_VERSION = 1
_NAME = "trials.jsonl"


class _Line(msgspec.Struct):
    point: int
    trial: int
    figures: dict[str, float]


class Journal:
    """`done` holds the figures of each (point, trial)."""

    def __init__(self, file: BinaryIO, header: dict[str, Any]) -> None:
        self._file, self._release = file, header["release"]
        file.seek(0)
        content = file.read()
        *lines, unfinished = content.split(b"\n")
        try:
            if lines:
                self._check(msgspec.json.decode(lines[0], type=dict), header)
            trials = [msgspec.json.decode(line, type=_Line) for line in lines[1:]]
        except msgspec.DecodeError as error:
            raise InputError(f"{file.name} is damaged ({error}); give --out a new folder") from None
        self.done = {(line.point, line.trial): line.figures for line in trials}
        file.truncate(len(content) - len(unfinished))
        if not lines:
            self._write(header)

    def check_extensible(self) -> None:
        """Refuse to mix one release's trials with another's."""
        if self._release != version("asymimo"):
            raise InputError(
                f"{self._file.name} holds {len(self.done)} trials of asymimo {self._release}, which this release can "
                "read but not add to; lower --trials, or give --out a new folder"
            )

    def add(self, point: int, trial: int, figures: dict[str, float]) -> None:
        """Record a finished trial."""
        self.done[point, trial] = figures
        self._write(_Line(point, trial, figures))

    def _write(self, line: object) -> None:
        self._file.write(msgspec.json.encode(line) + b"\n")
        self._file.flush()

    def _check(self, found: dict[str, Any], header: dict[str, Any]) -> None:
        if found.get("version") != _VERSION:
            raise InputError(
                f"{self._file.name} has version {found.get('version')!r}, but this release reads version {_VERSION}; "
                "upgrade asymimo, or give --out a new folder"
            )
        self._release = found.get("release")
        if differing := [key for key in header if key != "release" and found.get(key) != header[key]]:
            raise InputError(
                f"{self._file.name} belongs to a sweep that differs in its {', '.join(differing)}; "
                "repeat that command to resume it, or give --out a new folder"
            )


@contextmanager
def open_journal(folder: Path, points: list[Point], level: str, frames: int) -> Iterator[Journal]:
    """Start the folder's journal, or take it up if it is of the same sweep."""
    path = folder / _NAME
    if folder.exists() and not path.is_file() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and holds no sweep; give --out a new or empty folder")
    header = {
        "version": _VERSION,
        "release": version("asymimo"),
        "level": level,
        "frames": frames,
        "grid": [point.values for point in points],
        "config": [point.config.model_dump(mode="json", exclude_defaults=True) for point in points],
        "files": _digests(points),
    }
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is running in {folder}; wait for it, or use another folder") from None
        yield Journal(file, header)


def _digests(points: list[Point]) -> dict[str, str]:
    """Of the files that the configs name, so that an edited plugin or channel file is not mixed with the old one."""
    configs, digests = [point.config for point in points], {}
    names = {name for each in configs for name in (each.sim.channel.file, each.payload.file, *each.processing.plugins)}
    for path in (Path(name) for name in names if name and Path(name).is_file()):
        with path.open("rb") as file:
            digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests
