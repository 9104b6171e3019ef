"""Whether a recording is whole: every file is there, and reads back as it was written."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.config.stored import file_digest
from testbed.recording.layout import END, PAYLOAD, Damaged, frame_file, reading
from testbed.recording.reader import Recording

_FAULTS_LISTED = 20


def verify(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Read all of a recording against its checksums, and return what `testbed verify --json` prints.

    Returns:
        `whole`; the numbers of `frames` that are `completed` and `dropped`, as the index lists them, and of those
        that are `damaged`; and the first twenty `faults`, each a sentence that names a file.
    """
    frames = dict.fromkeys(("completed", "dropped", "damaged"), 0)
    faults: list[str] = []
    try:
        recording = Recording(folder)
        if not recording.closed:
            faults.append(f"{Path(folder) / END} is missing: the run was cut off, or still goes on")
        faults += filter(None, [payload_fault(recording)])
        for fault in frame_faults(recording):
            frames["damaged"] += fault is not None
            faults += [fault] if fault and len(faults) < _FAULTS_LISTED else []
        for metrics in recording.metrics():
            frames["completed" if metrics.dropped is None else "dropped"] += 1
    except Damaged as error:
        faults.append(error.fault)
    return {"whole": not faults, "frames": frames, "faults": list(dict.fromkeys(faults))[:_FAULTS_LISTED]}


def frame_faults(recording: Recording) -> Iterator[str | None]:
    """Read the frames one at a time, and yield what is wrong with each, or None."""
    for position in range(len(recording)):
        try:
            recording.result(position)
            yield None
        except Damaged as error:
            yield error.fault


def payload_fault(recording: Recording) -> str | None:
    """What is wrong with the copy of `payload.file`, if anything."""
    if recording.config.payload.file is None:
        return None
    try:
        with reading(path := recording.folder / PAYLOAD):
            if recording.payload_sha256 not in (file_digest(str(path)), None):
                raise ValueError("its checksum is wrong")
    except Damaged as error:
        return error.fault
    return None


def check_files(recording: Recording) -> None:
    """Raise `Damaged` for a frame's file that is missing or has another size. This reads no samples, so it is quick."""
    for position, entry in enumerate(recording.entries()):
        sizes = entry.files or ({"contents.npz": None} if entry.metrics.dropped is None else {})
        for ending, written in sizes.items():
            with reading(path := frame_file(recording.folder, position, ending)):
                if written not in (size := path.stat().st_size, None):
                    raise ValueError(f"it has {size} bytes, not {written}")


def fingerprint(folder: Path) -> int:
    """A number that changes when any file in a folder is written, added or removed."""
    statuses = ((path, path.stat()) for path in folder.rglob("*") if path.is_file())
    return sum(hash((path, status.st_size, status.st_mtime_ns)) for path, status in statuses)
