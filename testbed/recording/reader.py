"""Opens a recording, whether its run ended, was killed or still goes on."""

import itertools
import json
import os
from array import array
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec

from drivers.radio import Capture
from testbed.calibration.saved import read_calibration
from testbed.config import Config, change_config
from testbed.config.stored import read_stored, release_numbers
from testbed.errors import InputError
from testbed.frame.bursts import Transmission
from testbed.frame.slots import DIRECTIONS
from testbed.metrics.results import FrameMetrics, FrameResult
from testbed.metrics.summary import Summary
from testbed.recording.arrays import NamedArray, gather
from testbed.recording.captures import read_captures
from testbed.recording.contents import read_contents
from testbed.recording.layout import END, FORMAT, HEADER, INDEX, VERSION, End, Entry, Header, frame_file, reading


class Recording:
    """The frames that a folder held when it was opened, by position from 0.

    Args:
        synced: how many frames are known from elsewhere to have reached the disk, as a controller's queue knows.

    Attributes:
        config: of the run.
        software_version: of the asymimo that recorded it.
        closed: False if the run was killed, or still goes on.
        synced: how many of its frames are known to be safe from a power cut.
    """

    def __init__(self, folder: str | os.PathLike[str], *, synced: int = 0) -> None:
        self.folder = Path(folder)
        header = _read_header(self.folder)
        self.software_version, self.payload_sha256 = header.software_version, header.payload_sha256
        with reading(self.folder / HEADER):
            self.config = _read_config(self.folder, header)
            if list(self.config.receive) != header.receivers:
                self.config = change_config(self.config, {"array.selection": header.receivers})
        with reading(end := self.folder / END):
            self.closed = end.exists()
            promised = max(synced, msgspec.json.decode(end.read_bytes(), type=End).frames if self.closed else 0)
        with reading(path := self.folder / INDEX), path.open("rb") as index:
            lengths = (len(line) for line in index if line.endswith(b"\n"))
            self._offsets = array("q", itertools.accumulate(lengths, initial=0))
            if len(self) < promised:
                raise ValueError(f"it lists {len(self)} of {promised} frames")
        self.synced = len(self) if self.closed else max(self._last_synced(), synced)
        del self._offsets[self._whole_frames() + 1 :]

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __iter__(self) -> Iterator[FrameResult]:
        return map(self.result, range(len(self)))

    def metrics(self) -> Iterator[FrameMetrics]:
        """Every frame's figures, read without its samples."""
        return (entry.metrics for entry in self.entries())

    def result(self, position: int, samples: bool = True) -> FrameResult:
        """One frame as the run had it, but for the samples that were sent, which follow from the rest.

        Without `samples` it has no `bursts` either, and is read much sooner.
        """
        if not -len(self) <= position < len(self):
            raise IndexError(f"{self.folder} holds {len(self)} frames, so none at position {position}")
        position %= len(self)
        entry = self._entry_at(position)
        if entry.metrics.dropped is not None:
            return FrameResult(entry.metrics)
        contents = frame_file(self.folder, position, "contents.npz")
        result, directions = read_contents(contents, self.config, entry.metrics)
        bursts: dict[int, tuple[Transmission, Capture]] = {}
        for direction in directions if samples else ():
            bursts |= read_captures(frame_file(self.folder, position, f"{direction}.sigmf-meta"), direction)
        result.bursts = [bursts[order] for order in sorted(bursts)]
        if entry.calibration is not None:
            with reading(path := frame_file(self.folder, entry.calibration, "calibration.npz")):
                try:
                    result.calibration = read_calibration(path)
                except InputError as error:  # Calibrating again would not fix a recording.
                    raise error.__cause__ or error from None
        return result

    def summary(self) -> dict[str, Any]:
        """The figures of the live run, as `testbed run --json` printed them."""
        summary = Summary(self.config)
        for metrics in self.metrics():
            summary.add(metrics)
        return summary.as_dict()

    def arrays(self, *names: str, frames: slice = slice(None)) -> dict[str, NamedArray]:
        """Arrays over the frames at some positions. With no names, all that the run has but the raw samples."""
        positions = range(len(self))[frames]
        samples = any(name.endswith("_samples") for name in names)
        return gather(self.config, (self.result(at, samples) for at in positions), len(positions), names)

    def entries(self) -> Iterator[Entry]:
        """The lines of the index."""
        with reading(path := self.folder / INDEX), path.open("rb") as index:
            yield from map(self._entry, itertools.islice(index, len(self)))

    def _last_synced(self) -> int:
        """How many frames the last line that can be read knows to be on the disk."""
        for position in reversed(range(len(self))):
            with suppress(InputError):
                synced = self._entry_at(position).synced
                return len(self) if synced is None else min(max(synced, 0), position)
        return len(self)

    def _whole_frames(self) -> int:
        """A power cut can tear the frames that were not yet synced. The recording ends before the first such."""
        for position in range(self.synced, len(self)):
            try:
                self.result(position)
            except InputError:
                return position
        return len(self)

    def _entry_at(self, position: int) -> Entry:
        with reading(path := self.folder / INDEX), path.open("rb") as index:
            index.seek(self._offsets[position])
            return self._entry(index.readline())

    def _entry(self, line: bytes) -> Entry:
        entry = msgspec.json.decode(line, type=Entry)
        metrics, active = entry.metrics, self.config.users.active
        blocks = [block for direction in DIRECTIONS for block in getattr(metrics, direction)]
        known = metrics.method in self.config.processing.transfer and 0 <= metrics.frame < 2**63
        if not known or any(block.user not in active or not 0 <= block.sinr < 1e300 for block in blocks):
            raise ValueError(f"frame {metrics.frame} does not fit the recording's config")
        return entry


def _read_config(folder: Path, header: Header) -> Config:
    """A later release can add a key, or a choice, without a new format."""
    release = header.software_version
    try:
        return read_stored(header.config, release)
    except ValueError as error:
        if release_numbers(release) > release_numbers(version("asymimo")):
            raise InputError(f"{folder} has settings of asymimo {release:.20}; upgrade asymimo to read it") from error
        raise


def _read_header(folder: Path) -> Header:
    path, fix = folder / HEADER, "Name a folder that `--record` made."
    with reading(path):
        if not folder.exists():
            raise InputError(f"there is no recording at {folder}. {fix}")
        if not path.is_file() and not (folder / INDEX).is_file():
            sigmf = folder.suffix.startswith(".sigmf") or any(folder.glob("*.sigmf*"))
            cause = f"it has no {HEADER}" if folder.is_dir() else "it is a file"
            cause += ", and SigMF alone does not say what was sent" if sigmf else ""
            raise InputError(f"{folder} is not an asymimo recording: {cause}. {fix}")
        document = json.loads(path.read_bytes())
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(f"{folder} is not an asymimo recording: another program wrote its {HEADER}. {fix}")
        if document["version"] > VERSION:
            raise InputError(f"{folder} has the newer format version {document['version']}; upgrade asymimo to read it")
        return msgspec.convert(document, Header)
