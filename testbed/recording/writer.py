"""Writes a recording so that its frames survive a kill, a full disk and, once synced, a power cut."""

import fcntl
import itertools
import os
import shutil
import time
from collections.abc import Iterator, Set
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from testbed.calibration.saved import SavedCalibration
from testbed.config import Config
from testbed.config.stored import changed_settings, describe_changes, file_digest
from testbed.errors import InputError, RunError
from testbed.frame.slots import DIRECTIONS
from testbed.metrics.results import FrameResult
from testbed.recording.captures import write_captures
from testbed.recording.contents import write_contents
from testbed.recording.disk import SYNC_SECONDS, sync_parents, sync_paths
from testbed.recording.layout import (
    END,
    FORMAT,
    FRAMES,
    HEADER,
    INDEX,
    PAYLOAD,
    VERSION,
    End,
    Entry,
    Gone,
    Header,
    frame_file,
)
from testbed.recording.reader import Recording

_ENDINGS = (
    "contents.npz",
    "calibration.npz",
    *(f"{way}.sigmf-{part}" for way in DIRECTIONS for part in ("meta", "data")),
)


class FrameNumbers(Set[int]):
    """A set held as runs of consecutive numbers, so that a long recording takes no more memory than a short one."""

    def __init__(self) -> None:
        self._runs: list[range] = []

    def add(self, number: int) -> None:
        """Take a number that is not yet held."""
        start = self._runs.pop().start if self._runs and self._runs[-1].stop == number else number
        self._runs.append(range(start, number + 1))

    def __contains__(self, number: object) -> bool:
        return any(number in run for run in self._runs)

    def __iter__(self) -> Iterator[int]:
        return (number for run in self._runs for number in run)

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    _from_iterable = frozenset


class Recorder:
    """Records frames in a new folder or, with `resume`, after those that the same settings left there.

    Args:
        descriptor: of the folder, if the caller has opened it. All writes then go there, wherever its path leads later.
        synced: as for `Recording`. Those frames are never taken for torn ones, and cut off.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        config: Config,
        resume: bool = False,
        descriptor: int | None = None,
        synced: int = 0,
    ) -> None:
        self.folder, self.frames = Path(folder), FrameNumbers()
        self._root = self.folder.absolute() if descriptor is None else Path(f"/proc/self/fd/{descriptor}")
        self._named_index = self.folder.absolute() / INDEX
        self._config, self._software = config, version("asymimo")
        self._calibration: tuple[SavedCalibration, int] | None = None
        self._size = 0
        """Of the index's whole lines, in bytes."""
        self._files, self._latest = 0, self._root / HEADER
        """How many files the frames have, and one of the newest."""
        self._unsynced: dict[Path, None] = {}
        self._synced, self._synced_at = synced, time.monotonic()
        try:
            self._made_folder = descriptor is not None or not self._root.exists()
            self._root.mkdir(parents=True, exist_ok=True)
            if not (self._root / INDEX).exists() and any(self._root.iterdir()):
                raise InputError(f"{folder} already holds files, and nothing is overwritten. Name a new folder.")
            self._index = (self._root / INDEX).open("ab", buffering=0)
            try:
                self._begin(resume)
            except BaseException:
                self._index.close()
                raise
        except OSError as error:
            raise InputError(f"cannot record in {folder}: {error.strerror}. Name another folder.") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with suppress(*[RunError] if failure else []):  # The first failure is the one to report.
            self.close()

    def write(self, result: FrameResult) -> None:
        """Add a frame, completed or dropped. It outlives the process at once, and a power cut after the next sync."""
        number = result.metrics.frame
        if number in self.frames:
            raise RunError(f"{self.folder} already holds frame {number}, and nothing is overwritten")
        self._check_present()
        if time.monotonic() > self._synced_at + SYNC_SECONDS:
            self.sync()
        stored = self._calibration
        try:
            calibration = self._write_files(result) if result.metrics.dropped is None else None
            files = self._files_at(len(self.frames))
            sizes = {end: None if end.endswith("meta") else path.stat().st_size for end, path in files.items()}
            entry = Entry(result.metrics, calibration, self._synced, sizes)
            line, written = msgspec.json.encode(entry, enc_hook=np.generic.item) + b"\n", 0
            while written < len(line):
                written += self._index.write(line[written:])
        except OSError as error:
            self._calibration = stored
            self._check_present()
            with suppress(OSError):
                self._drop_unfinished()
            raise RunError(
                f"cannot record frame {number} in {self.folder}: {error.strerror}. "
                f"The {len(self.frames)} frames before it are safe. Free some space, or record elsewhere."
            ) from error
        self._size += len(line)
        self._files += len(files)
        self._note_unsynced(list(files.values()))
        self.frames.add(number)

    def sync(self) -> None:
        """Make every frame so far safe from a power cut."""
        self._check_present()
        try:
            sync_paths(self._unsynced)
        except FileNotFoundError as error:
            raise self._gone(error.filename) from None
        except OSError as error:
            raise RunError(f"cannot sync {self.folder}: {error.strerror}. Check the disk.") from error
        self._unsynced.clear()
        self._synced, self._synced_at = len(self.frames), time.monotonic()

    def close(self) -> None:
        """Mark the end. A recording of no frames is taken away, so that it does not block another try."""
        if self._index.closed:
            return
        with self._index:
            if not self.frames:
                with suppress(OSError):
                    self._take_away()
                return
            self.sync()
            if self._count_files() < self._files:
                raise self._gone()
            with suppress(OSError):  # On a full disk the recording opens without its mark.
                (draft := self._root / f"{END}.part").write_bytes(msgspec.json.encode(End(len(self.frames))))
                sync_paths([draft])
                draft.replace(self._root / END)
                sync_paths([self._root])

    def release(self) -> None:
        """Let go of the folder as it is, with no end marked."""
        self._index.close()

    def recording(self) -> Recording:
        """What the folder holds now."""
        return Recording(self._root, synced=self._synced)

    def _check_present(self) -> None:
        """Writes to a deleted file succeed, and are lost."""
        try:
            same = os.path.samestat(self._named_index.stat(), os.fstat(self._index.fileno()))
        except OSError:
            same = False
        if not same:
            raise self._gone()
        for path in (self._latest, self._root / HEADER):
            if not path.exists():
                raise self._gone(path)

    def _gone(self, file: str | Path | None = None) -> Gone:
        what = self.folder / Path(file).relative_to(self._root) if file else f"{self.folder}, or a part of it,"
        return Gone(f"{what} was deleted or moved during the recording")

    def _count_files(self) -> int:
        return sum(1 for _ in (self._root / FRAMES).glob("*/*"))

    def _files_at(self, position: int) -> dict[str, Path]:
        """A frame's files, by their endings."""
        return {ending: path for ending in _ENDINGS if (path := frame_file(self._root, position, ending)).exists()}

    def _note_unsynced(self, files: list[Path]) -> None:
        folders = [files[0].parent, self._root / FRAMES, self._root] if files else []
        self._unsynced |= dict.fromkeys([*files, *folders, self._root / INDEX])
        self._latest = files[0] if files else self._latest

    def _take_away(self) -> None:
        shutil.rmtree(self._root / FRAMES, ignore_errors=True)
        for name in (HEADER, PAYLOAD, INDEX):
            (self._root / name).unlink(missing_ok=True)
        if self._made_folder:
            (self._root / ".." / self.folder.name).rmdir()

    def _begin(self, resume: bool) -> None:
        try:
            fcntl.flock(self._index, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is recording in {self.folder}. Name a new folder.") from None
        names = {path.name for path in self._root.iterdir()}
        if not self._index.tell() and names <= {HEADER, INDEX, PAYLOAD}:
            try:
                self._write_header()
            except (OSError, InputError):
                self.close()
                raise
        elif resume:
            self._resume()
        else:
            raise InputError(f"{self.folder} already holds a recording, and nothing is overwritten. Name a new folder.")
        sync_paths([*(path for path in self._root.iterdir() if path.name in (HEADER, INDEX, PAYLOAD)), self._root])
        sync_parents(self._root)

    def _write_header(self) -> None:
        config = self._config
        header = Header(FORMAT, VERSION, self._software, config.model_dump(mode="json"), list(config.receive))
        if config.payload.file is not None:
            try:
                shutil.copyfile(config.payload.file, self._root / PAYLOAD)
                header.payload_sha256 = file_digest(str(self._root / PAYLOAD))
            except OSError as error:
                raise InputError(f"cannot copy payload.file into the recording: {error}") from error
        (self._root / HEADER).write_bytes(msgspec.json.format(msgspec.json.encode(header)))

    def _resume(self) -> None:
        recording = self.recording()
        if changes := changed_settings(recording.config, self._config):
            told = describe_changes(changes)
            raise InputError(f"{self.folder} was recorded with another config: {told}. Name a new folder.")
        for metrics in recording.metrics():
            self.frames.add(metrics.frame)
        with (self._root / INDEX).open("rb") as index:
            self._size = sum(map(len, itertools.islice(index, len(recording))))
        (self._root / END).unlink(missing_ok=True)
        self._drop_unfinished()
        self._files, self._synced = self._count_files(), recording.synced
        for position in range(self._synced, len(recording)):
            self._note_unsynced(list(self._files_at(position).values()))

    def _drop_unfinished(self) -> None:
        self._index.truncate(self._size)
        first = frame_file(self._root, len(self.frames), "")
        for group in (self._root / FRAMES).glob("[0-9]*"):
            for path in group.iterdir() if group.name >= first.parent.name else ():
                if path.name >= first.name:
                    path.unlink()

    def _write_files(self, result: FrameResult) -> int | None:
        """Returns the position at which the frame's calibration is stored."""
        folder, position = self._root, len(self.frames)
        contents = frame_file(folder, position, "contents.npz")
        for inner in (folder / FRAMES, contents.parent):  # Nobody may write in these who may not in the folder.
            inner.mkdir(folder.stat().st_mode & 0o777, exist_ok=True)
        write_contents(contents, result)
        for direction in {sent.direction for sent, _ in result.bursts}:
            meta = frame_file(folder, position, f"{direction}.sigmf-meta")
            write_captures(meta, self._config, self._software, result.metrics.frame, result.bursts, direction)
        if result.calibration is None:
            return None
        if self._calibration is None or self._calibration[0] is not result.calibration:
            with frame_file(folder, position, "calibration.npz").open("wb") as file:
                result.calibration.write(file)
            self._calibration = result.calibration, position
        return self._calibration[1]
