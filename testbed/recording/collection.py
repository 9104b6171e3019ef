"""A recording's samples as a SigMF collection, with one single-channel recording for each listener."""

import hashlib
import json
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from testbed.errors import InputError
from testbed.frame.bursts import Transmission
from testbed.recording.captures import SIGMF_VERSION, annotate, describe
from testbed.recording.layout import frame_file
from testbed.recording.reader import Recording


class _Stream:
    """One listener's bursts, end to end. Its file is opened for each, since there may be a thousand listeners."""

    def __init__(self, data: Path) -> None:
        self.data, self.checksum = data, hashlib.sha512()
        self.bursts: list[tuple[int, dict[str, Any], Transmission]] = []

    def append(self, samples: np.ndarray, segment: dict[str, Any], sent: Transmission) -> None:
        raw = samples.astype("<c8").tobytes()
        with self.data.open("ab") as file:
            file.write(raw)
        self.checksum.update(raw)
        self.bursts.append((len(samples), segment, sent))


def write_collection(file: IO[bytes], path: Path, recording: Recording, frames: slice) -> None:
    """Write the collection to `file`, which is open at `path`, and its recordings beside it; or else none of them."""
    made: list[Path] = []
    try:
        streams = _write_samples(path, recording, frames, made)
        listed = []
        for name, stream in streams.items():
            meta = msgspec.json.encode(_metadata(path, recording, name, stream), enc_hook=np.generic.item)
            stream.data.with_suffix(".sigmf-meta").write_bytes(meta)
            listed.append({"name": stream.data.stem, "hash": hashlib.sha512(meta).hexdigest()})
        file.write(json.dumps({"collection": {"core:version": SIGMF_VERSION, "core:streams": listed}}).encode())
    except BaseException:
        for each in made:
            each.unlink()
        raise


def _write_samples(path: Path, recording: Recording, frames: slice, made: list[Path]) -> dict[str, _Stream]:
    streams: dict[tuple[str, int], _Stream] = {}
    ports, user = recording.config.users.rows.ports, "user" if recording.config.users.antennas == 1 else "port"
    for position in range(len(recording))[frames]:
        result = recording.result(position)
        dates = _dates(recording, position, {sent.direction for sent, _ in result.bursts})
        for order, (sent, capture) in enumerate(result.bursts):
            segment = {"core:frequency": recording.config.carrier, "asymimo:frame": result.metrics.frame}
            segment |= dates[order]
            for listener, samples in zip(sent.listeners, capture.samples, strict=True):
                kind = "antenna" if sent.direction == "uplink" else user if listener < ports else "probe"
                key = kind, listener - ports * (kind == "probe")
                if key not in streams:
                    streams[key] = _Stream(_reserve(path, f"{key[0]}{key[1]}", made))
                streams[key].append(samples, segment, sent)
    if not streams:
        raise InputError("all of these frames were dropped, so they hold no samples; export others")
    return {f"{kind} {number}": streams[kind, number] for kind, number in sorted(streams)}


def _dates(recording: Recording, position: int, directions: set[Any]) -> dict[int, dict[str, Any]]:
    """Each burst's `core:datetime`, where the recording has it, by its order in the frame."""
    metas = (frame_file(recording.folder, position, f"{direction}.sigmf-meta") for direction in directions)
    return {
        segment["asymimo:burst"]["order"]: {key: segment[key] for key in segment.keys() & {"core:datetime"}}
        for meta in metas
        for segment in json.loads(meta.read_bytes())["captures"]
    }


def _reserve(path: Path, name: str, made: list[Path]) -> Path:
    """Make a listener's two files, and return that of its samples."""
    for ending in ("meta", "data"):
        new = path.with_name(f"{path.stem}-{name}.sigmf-{ending}")
        try:
            new.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{new} exists, and nothing is overwritten. Name another collection.") from None
        made.append(new)
    return new


def _metadata(path: Path, recording: Recording, name: str, stream: _Stream) -> dict[str, Any]:
    config, captures, annotations, start = recording.config, [], [], 0
    for count, segment, sent in stream.bursts:
        captures.append({"core:sample_start": start} | segment)
        annotations += annotate(config, sent, start, count)
        start += count
    overall = describe(config, recording.software_version, f"What {name} received", stream.checksum.hexdigest())
    return {"global": overall | {"core:collection": path.stem}, "captures": captures, "annotations": annotations}
