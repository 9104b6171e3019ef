"""What every radio does, simulated or real: it moves time-domain IQ samples, one burst at a time."""

from dataclasses import dataclass, field
from typing import Literal, Protocol, runtime_checkable

import numpy as np


class RadioError(RuntimeError):
    """A radio could not do what it was asked. The message names the cause and the fix."""


Cause = Literal["late", "early", "overflow", "underflow", "gap", "stale", "silent"]
CAUSES: dict[Cause, str] = {
    "late": "the host handed a burst over after its time",
    "early": "a burst was asked for too far ahead, so its clock must have jumped",
    "overflow": "a capture overflowed, as its link to the host is too slow",
    "underflow": "a burst ran out of samples, as its link to the host is too slow",
    "gap": "packets were lost between it and the host",
    "stale": "a timestamp was that of another burst",
    "silent": "a burst neither came nor failed in time",
}


class BurstLost(RadioError):
    """A timed radio did not keep an appointment. It has dropped all its bursts, and is fit for the next."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(CAUSES[cause])
        self.cause: Cause = cause


@dataclass(frozen=True)
class RadioInfo:
    """What an open radio says of itself."""

    name: str
    serial: str
    transmitters: int
    receivers: int
    tuning: str
    """Changes whenever the chains' phases may have changed, as after a retune or a reconnect."""
    details: dict[str, str] = field(default_factory=dict, compare=False)
    """Whatever helps in a bug report, such as the model and the firmware."""


@dataclass(frozen=True)
class Burst:
    """One radio's part in a burst. A radio with nothing to send or capture is armed only to fire the trigger."""

    frame: int
    index: int
    """Counts the frame's bursts from 0; those of a calibration ahead of the frame are negative."""
    length: int
    """Samples in the burst; even."""
    transmit: np.ndarray | None = None
    """(len(chains), length) complex64, with I and Q within -1..1."""
    chains: tuple[int, ...] = ()
    """The transmit chain of each row of `transmit`. The other chains send zeros."""
    capture: int = 0
    """Samples to capture on every receive chain: 0, `length`, or twice that in a burst that repeats."""
    repeat: bool = False
    """Send the burst over and over until collected, for receivers that start at a time of their own."""
    bursts_per_frame: int = 0
    """With no `start`, a simulated radio leaves room for so many bursts in each frame."""
    lag: tuple[int, int] = (0, 0)
    """Clocks, 0 or 1, by which a triggered board holds back its capture and its sending. Other radios ignore it."""
    start: float | None = None
    """When to start, in seconds on the radio's clock; None for as soon as possible. A radio that cannot start by time
    ignores it, and its capture says when it did start."""
    queued: bool = False
    """A timed radio keeps the bursts that it holds, and this one comes after them."""

    def check(self, radio: RadioInfo) -> None:
        """Raise `RadioError` unless that radio can take this burst."""
        if self.length < 2 or self.length % 2 or self.capture not in (0, self.length, 2 * self.length):
            raise RadioError("a burst needs an even length, and a capture of 0, 1 or 2 times that length")
        if len(set(self.chains)) < len(self.chains) or not all(0 <= c < radio.transmitters for c in self.chains):
            raise RadioError(f"{radio.name} has transmit chains 0 to {radio.transmitters - 1}; name each at most once")
        if not set(self.lag) <= {0, 1}:
            raise RadioError("a burst lags by 0 or 1 clocks")
        if self.transmit is None:
            return
        if self.transmit.shape != (len(self.chains), self.length):
            raise RadioError(f"transmit must be (chains, length) = {len(self.chains), self.length}")
        levels = np.ascontiguousarray(self.transmit, np.complex64).view(np.float32)
        if not (levels.min(initial=0) >= -1 and levels.max(initial=0) <= 1):
            raise RadioError("transmit holds NaN or passes the full scale of 1; scale the whole array down")


@dataclass(frozen=True)
class ClockReading:
    """A look at a timed radio's clock. All times are in seconds."""

    now: float
    host: float
    """The same moment on the monotonic clock of the host that holds this reading."""
    last_pps: float = 0.0
    """What it read on the last PPS edge."""
    locked: bool = True
    """Whether it runs from the reference that its config names."""
    slack: float = 0.0
    """After a burst: how much sooner than it had to be that burst was handed over."""


@dataclass(frozen=True)
class Capture:
    """What a radio heard in one burst."""

    samples: np.ndarray
    """(receivers, capture) complex64 at a full scale of 1."""
    clipped: np.ndarray
    """(receivers,) share of each chain's samples that touched the rails."""
    time: float
    """When the burst fired, in seconds on the radio's own clock."""
    temperature: float | None = None
    """Of the chip, in degrees Celsius."""
    clock: ClockReading | None = None
    """Of a timed radio, as it was collected."""


class Radio(Protocol):
    """Every radio of a burst is armed, then triggered, then collected: those that capture first, then the rest."""

    @property
    def info(self) -> RadioInfo:
        """Who this radio is."""

    def arm(self, burst: Burst) -> None:
        """Get ready to send and capture, dropping any burst that was never collected."""

    def trigger(self) -> None:
        """Fire the shared trigger, if this radio is the one that drives it."""

    def collect(self) -> Capture:
        """Return the capture, and stop sending."""

    def close(self) -> None:
        """Silence every transmitter and let go of the hardware. Safe to call twice, and after an error."""


@runtime_checkable
class TimedRadio(Radio, Protocol):
    """A radio that starts each burst at its `start`, or raises `BurstLost`. It collects them in the order of arming."""

    def read_clock(self, wait: float = 0.0) -> ClockReading:
        """Its time, after so many seconds. Any burst that was never collected is dropped."""

    def latch(self, time: float) -> None:
        """Set its clock to `time` on the next PPS edge."""
