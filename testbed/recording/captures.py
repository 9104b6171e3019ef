"""The bursts of one frame in one direction, as a SigMF recording with a channel for each listener."""

import hashlib
import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from drivers.radio import Capture
from testbed.config import Config
from testbed.frame.bursts import Span, Transmission
from testbed.frame.slots import Direction
from testbed.recording.layout import HEADER, VERSION, reading

Bursts = list[tuple[Transmission, Capture]]
SIGMF_VERSION = "1.2.0"
_SAMPLE = np.dtype("<c8")


class _Burst(msgspec.Struct):
    order: int
    label: str
    senders: tuple[int, ...]
    listeners: tuple[int, ...]
    length: int
    slots: tuple[Span, ...]
    repeat: bool
    clipped: list[float]
    time: float
    temperature: float | None
    planned: float | None = None


def write_captures(meta: Path, config: Config, software: str, frame: int, bursts: Bursts, direction: Direction) -> None:
    """Write those of a frame's bursts that go in one direction."""
    own = [(order, sent, capture) for order, (sent, capture) in enumerate(bursts) if sent.direction == direction]
    channels = sorted({listener for _, sent, _ in own for listener in sent.listeners})
    samples = np.zeros((sum(capture.samples.shape[1] for *_, capture in own), len(channels)), _SAMPLE)
    captures, annotations, start, epoch = [], [], 0, _epoch(meta, config, bursts)
    for order, sent, capture in own:
        count = capture.samples.shape[1]
        samples[start : start + count, np.searchsorted(channels, sent.listeners)] = capture.samples.T
        description = _Burst(
            *(order, sent.label, sent.senders, sent.listeners, sent.samples.shape[1], sent.slots, sent.repeat),
            *(capture.clipped.tolist(), capture.time, capture.temperature, sent.start),
        )
        captures.append({"core:sample_start": start, "core:frequency": config.carrier, "asymimo:burst": description})
        with suppress(ValueError, OverflowError, OSError):  # A user's radio may keep any time, or none.
            captures[-1]["core:datetime"] = f"{datetime.fromtimestamp(epoch + capture.time, UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
        annotations += annotate(config, sent, start, count)
        start += count
    checksum = hashlib.sha512(samples.data).hexdigest()
    overall = describe(config, software, f"The {direction} bursts of frame {frame}", checksum)
    overall |= {"core:num_channels": len(channels), "asymimo:channels": channels}
    meta.with_suffix(".sigmf-data").write_bytes(samples.data)
    document = {"global": overall, "captures": captures, "annotations": annotations}
    meta.write_bytes(msgspec.json.encode(document, enc_hook=np.generic.item))


def describe(config: Config, software: str, contents: str, checksum: str) -> dict[str, Any]:
    """SigMF's `global` object, for one channel."""
    return {
        "core:datatype": "cf32_le",
        "core:version": SIGMF_VERSION,
        "core:sample_rate": config.radio.sample_rate,
        "core:sha512": checksum,
        "core:recorder": f"asymimo {software}",
        "core:description": f"{contents}; radio.backend is {config.radio.backend}",
        "core:extensions": [{"name": "asymimo", "version": f"{VERSION}.0.0", "optional": True}],
    }


def _epoch(meta: Path, config: Config, bursts: Bursts) -> float:
    """When the array's clock read zero, in seconds since 1970. Both directions of a frame get the same answer.

    Simulated time starts with the recording. On other radios the last burst is dated when its frame was stored.
    """
    if config.simulated:
        return (meta.parents[2] / HEADER).stat().st_mtime
    return meta.with_name(f"{meta.name.partition('-')[0]}-contents.npz").stat().st_mtime - bursts[-1][1].time


def annotate(config: Config, sent: Transmission, start: int, count: int) -> list[dict[str, Any]]:
    """Where the slots were sent. Those of a repeating burst may start anywhere, so they share one annotation."""
    spans = [Span("".join(span.letter for span in sent.slots), 0, count)] if sent.repeat else sent.slots
    half_band = (config.frame.used + 1) / 2 * config.radio.sample_rate / config.frame.fft_size
    return [
        {
            "core:sample_start": start + span.start,
            "core:sample_count": span.length,
            "core:freq_lower_edge": config.carrier - half_band,
            "core:freq_upper_edge": config.carrier + half_band,
            "core:label": span.letter,
            "core:comment": sent.label,
        }
        for span in spans
    ]


def read_captures(meta: Path, direction: Direction) -> dict[int, tuple[Transmission, Capture]]:
    """The bursts by their order in the frame. The samples that were sent are not kept: they have no rows."""
    with reading(meta):
        document = json.loads(meta.read_bytes())
        checksum = document["global"]["core:sha512"]
        channels = msgspec.convert(document["global"]["asymimo:channels"], list[int])
        described = msgspec.convert([each["asymimo:burst"] for each in document["captures"]], list[_Burst])
        columns = [[channels.index(listener) for listener in burst.listeners] for burst in described]
        if any(len(burst.clipped) != len(burst.listeners) or burst.length < 1 for burst in described):
            raise ValueError("a burst's description does not add up")
    counts = [burst.length * (1 + burst.repeat) for burst in described]
    with reading(path := meta.with_suffix(".sigmf-data")):
        if (size := path.stat().st_size) != (wanted := sum(counts) * len(channels) * _SAMPLE.itemsize):
            raise ValueError(f"it has {size} bytes, not {wanted}")
        if hashlib.sha512(raw := path.read_bytes()).hexdigest() != checksum:
            raise ValueError("its checksum is wrong")
        pieces = np.split(np.frombuffer(raw, _SAMPLE).reshape(-1, len(channels)), np.cumsum(counts)[:-1])
        bursts = {}
        for burst, piece, own in zip(described, pieces, columns, strict=True):
            unkept = np.empty((0, burst.length), np.complex64)
            how = burst.slots, burst.repeat, burst.planned
            bursts[burst.order] = (
                Transmission(burst.label, direction, burst.senders, unkept, burst.listeners, *how),
                Capture(np.ascontiguousarray(piece.T[own]), np.array(burst.clipped), burst.time, burst.temperature),
            )
    return bursts
