"""The record of finished trials, from which a sweep resumes: a header line, then a JSON line for each trial."""

import fcntl
import logging
import os
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from testbed.config import change_config, stored
from testbed.errors import InputError
from testbed.recording.disk import SYNC_SECONDS, sync_parents, sync_paths
from testbed.studies.sweep.grid import Point

_VERSION = 1
_NAME = "trials.jsonl"


class _Header(msgspec.Struct):
    version: int
    release: str
    level: str
    frames: int
    grid: list[dict[str, str]]
    config: list[dict[str, Any]]
    """Of each point: the keys that differ from the defaults of `release`."""
    files: dict[str, str]
    """Digests, so that an edited plugin or channel file is not mixed with the old one."""


class _Line(msgspec.Struct, omit_defaults=True):
    point: int
    trial: int
    figures: dict[str, float]
    release: str | None = None
    """That ran the trial, if it is not the header's."""


class Journal:
    """A sweep's trials so far.

    Attributes:
        done: the figures of each (point, trial).
        witnesses: for each point, the first trial that this release ran, with its figures.
        points: the grid, with the defaults that the sweep began with.
    """

    def __init__(self, file: BinaryIO, header: _Header, points: list[Point], given: Collection[str]) -> None:
        self._file, self._synced_at = file, time.monotonic()
        self._running, self._began, self.points = header.release, header.release, points
        self._kept: dict[str, Any] = {}
        file.seek(0)
        content = file.read()
        # A power cut can leave zeros in place of the last lines.
        *lines, _ = content.partition(b"\0")[0].split(b"\n")
        try:
            if len(lines) == 1 and msgspec.json.decode(lines[0], type=dict).get("version") == _VERSION:
                lines = []  # A sweep that failed before its first trial must not block the corrected one.
            if lines:
                self._take_up(lines[0], header, given)
            trials = [msgspec.json.decode(line, type=_Line) for line in lines[1:]]
        except InputError:
            raise
        except (msgspec.DecodeError, ValueError, AttributeError) as error:
            raise InputError(f"{file.name} is damaged ({error!s:.200}); give --out a new folder") from None
        self.done = {(line.point, line.trial): line.figures for line in trials}
        ours = (line for line in reversed(trials) if (line.release or self._began) == self._running)
        self.witnesses = {line.point: (line.trial, line.figures) for line in ours}
        file.truncate(sum(len(line) + 1 for line in lines))
        if not lines:
            self._write(header)

    def check_extensible(self) -> None:
        """Refuse to add to the trials of a later release or of another major version, and warn of an earlier one's."""
        began, running = map(stored.release_numbers, (self._began, self._running))
        if began > running or began[:1] != running[:1]:
            raise InputError(
                f"{self._file.name} holds {len(self.done)} trials of asymimo {self._began}, which this release can "
                "read but not add to; lower --trials, or give --out a new folder"
            )
        if began != running:
            defaults = ", ".join(f"{key} = {str(value).lower()}" for key, value in self._kept.items())
            kept = defaults and f", with its defaults: {defaults}"
            logging.getLogger("testbed").warning("Going on with a sweep that asymimo %s began%s.", self._began, kept)

    def add(self, point: int, trial: int, figures: dict[str, float]) -> None:
        """Record a finished trial."""
        self.done[point, trial] = figures
        self.witnesses.setdefault(point, (trial, figures))
        self._write(_Line(point, trial, figures, None if self._running == self._began else self._running))

    def _write(self, line: object) -> None:
        self._file.write(msgspec.json.encode(line) + b"\n")
        self._file.flush()
        if time.monotonic() > self._synced_at + SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()

    def _take_up(self, line: bytes, header: _Header, given: Collection[str]) -> None:
        if (number := msgspec.json.decode(line, type=dict).get("version")) != _VERSION:
            raise InputError(
                f"{self._file.name} has version {number!r}, but this release reads version {_VERSION}; "
                "upgrade asymimo, or give --out a new folder"
            )
        found = msgspec.json.decode(line, type=_Header)
        self._began = found.release
        differing = [key for key in ("level", "frames", "grid") if getattr(found, key) != getattr(header, key)]
        if "grid" not in differing:
            pairs = zip(self.points, found.config, strict=True)
            resumed = [self._resumed(point, tables, given) for point, tables in pairs]
            self.points = [point for point, _ in resumed]
            differing += [f"config ({changes})" for _, changes in resumed if changes][:1]
        if differing := differing + ["files"] * (found.files != header.files):
            raise InputError(
                f"{self._file.name} belongs to a sweep that differs in its {', '.join(differing)}; "
                "repeat that command to resume it, or give --out a new folder"
            )

    def _resumed(self, point: Point, tables: dict[str, Any], given: Collection[str]) -> tuple[Point, str]:
        """The point with its earlier defaults, and how it still differs from the stored one."""
        then = stored.read_stored(tables, self._began)
        kept = stored.kept_defaults(point.config, self._began, then)
        if kept := {key: value for key, value in kept.items() if key not in given}:
            point = replace(point, config=change_config(point.config, kept))
            self._kept |= kept
        return point, stored.describe_changes(stored.changed_settings(then, point.config))


@contextmanager
def open_journal(
    folder: Path, points: list[Point], level: str, frames: int, given: Collection[str] = ()
) -> Iterator[Journal]:
    """Start the folder's journal, or take it up if it is of the same sweep.

    Args:
        given: the keys that the user set, which an earlier release's default never overrules.
    """
    path = folder / _NAME
    if folder.exists() and not path.is_file() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and holds no sweep; give --out a new or empty folder")
    files = {name for point in points for name in stored.input_files(point.config)}
    header = _Header(
        version=_VERSION,
        release=version("asymimo"),
        level=level,
        frames=frames,
        grid=[point.values for point in points],
        config=[point.config.model_dump(mode="json", exclude_defaults=True) for point in points],
        files={name: stored.file_digest(name) for name in sorted(files)},
    )
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is running in {folder}; wait for it, or use another folder") from None
        journal = Journal(file, header, points, given)
        sync_paths([path, folder])
        sync_parents(folder)
        try:
            yield journal
        finally:
            os.fsync(file.fileno())
