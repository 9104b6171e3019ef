"""The messages: a version, a typed header, and the samples, each in a ZeroMQ frame of its own."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np

from drivers.radio import Cause, ClockReading, RadioInfo

PROTOCOL = b"asymimo/1"
MAX_FRAME_BYTES = 1 << 30
HEARTBEAT_SECONDS = 0.2
UNANSWERED_HEARTBEATS = 25
"""A node sends no more until one is answered: in a busy controller's queue they would block the connection."""
_MAX_HEADER_BYTES = 1 << 20


class Hello(msgspec.Struct, tag=True, frozen=True):
    """A node's radios are open. It repeats this as its heartbeat."""

    node: str
    setup: str
    """A digest of the settings that the node and the controller must share."""
    clock: float
    """The node's monotonic clock, in seconds."""
    radios: list[RadioInfo]
    takes_batches: bool = False
    """A node of 0.1.0 does not, and gets each step alone."""


class Fault(msgspec.Struct, tag=True, frozen=True):
    """A node could not open or work its radios, and is ending."""

    node: str
    reason: str


class Heard(msgspec.Struct, tag=True, frozen=True):
    """The reply to `Hello`."""

    refused: str | None = None
    """Why the node may not join, if it may not."""


class Step(msgspec.Struct, tag=True, frozen=True):
    """Part of one radio's burst. A reply repeats these fields, so a late or repeated one matches nothing."""

    radio: str
    frame: int
    burst: int
    deadline: float
    """Seconds on the node's monotonic clock. Nothing is sent after it."""


class Arm(Step, frozen=True):
    """With the (chains, length) samples to send."""

    length: int
    chains: tuple[int, ...]
    capture: int
    repeat: bool
    bursts_per_frame: int = 0
    lag: tuple[int, int] = (0, 0)
    sequence: int = 0
    """Counts the controller's bursts. Deadlines cannot order them, as a large burst gets a late one."""
    start: float | None = None
    queued: bool = False


class Trigger(Step, frozen=True):
    """Fire."""


class Collect(Step, frozen=True):
    """Hand over the capture, and stop sending."""


class Abort(Step, frozen=True):
    """Stop sending: the burst was given up. There is no reply."""


class ReadClock(Step, frozen=True):
    """Of a timed radio, after `wait` seconds. With `latch`, it is first told to take that time on the next PPS edge."""

    wait: float
    latch: float | None


class ClockRead(Step, frozen=True):
    """The reply to `ReadClock`."""

    clock: ClockReading


class Missed(Step, frozen=True):
    """In place of any reply: a timed radio lost this burst, and has dropped those after it."""

    cause: Cause


class Done(Step, frozen=True):
    """The reply to `Arm` and to `Trigger`."""

    step: str


class Captured(Step, frozen=True):
    """The reply to `Collect`, with the (receivers, capture) samples."""

    clipped: list[float]
    time: float
    temperature: float | None
    clock: ClockReading | None = None


class Batch(msgspec.Struct, tag=True, frozen=True):
    """Several steps, or their replies, to be taken in order. Their samples follow one another."""

    headers: list[bytes]
    counts: list[int]
    """Of each one's samples."""


Reply = Done | Captured | ClockRead | Missed
Message = Hello | Fault | Heard | Arm | Trigger | Collect | Abort | ReadClock | Reply | Batch
_DECODER = msgspec.msgpack.Decoder(Message)


def encode(message: Message | Step, samples: np.ndarray | None = None) -> list[Any]:
    """The frames of a message."""
    body = b"" if samples is None or not samples.size else np.ascontiguousarray(samples, "<c8")
    return [PROTOCOL, msgspec.msgpack.encode(message), body]


def decode(frames: Sequence[Any]) -> tuple[Message, np.ndarray] | None:
    """A message and its flat complex64 samples; None for anything malformed or of another version."""
    if len(frames) != 3 or memoryview(frames[0]) != PROTOCOL or len(frames[1]) > _MAX_HEADER_BYTES:
        return None
    try:
        return _DECODER.decode(frames[1]), np.frombuffer(frames[2], "<c8")
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None


def join(encoded: Sequence[list[Any]]) -> list[Any]:
    """The frames of one message that holds several. It wakes the other end once, and waking costs more than sending."""
    bodies = [np.frombuffer(body, "<c8") for _, _, body in encoded]
    batch, filled = Batch([header for _, header, _ in encoded], list(map(len, bodies))), list(filter(len, bodies))
    return encode(batch, np.concatenate(filled) if len(filled) > 1 else next(iter(filled), None))


def split(message: Message, samples: np.ndarray) -> list[tuple[Message, np.ndarray]]:
    """The messages of a batch with their samples, or any other message alone. A malformed batch holds none."""
    if not isinstance(message, Batch):
        return [(message, samples)]
    counts = message.counts
    if len(counts) != len(message.headers) or min(counts, default=0) < 0 or sum(counts) != len(samples):
        return []
    parts = zip(message.headers, counts, accumulate(counts), strict=True)
    decoded = [decode([PROTOCOL, header, samples[end - count : end]]) for header, count, end in parts]
    return [each for each in decoded if each] if all(decoded) else []
