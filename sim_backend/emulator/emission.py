"""What a transmitter puts on the air. Times count samples at the nominal rate, on the bench's own clock."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsp.modem.resampling import resample
from sim_backend import flaws

_REACH = 16
"""Samples on each side from which one is interpolated."""


@dataclass(frozen=True)
class Playback:
    """A buffer, played from a time on."""

    samples: np.ndarray
    """(chains, period) at a full scale of 1."""
    start: float
    repeats: float
    """How often it is played; may be infinite."""

    def sample(self, first: float, step: float, count: int, speed: float) -> np.ndarray:
        """(chains, count) at the times `first + step * n`, from a converter that runs at `speed` times the nominal."""
        place, step, period = (first - self.start) * speed, step * speed, self.samples.shape[1]
        origin = math.floor(place) - _REACH
        indices = origin + np.arange(math.ceil(count * step) + 2 * _REACH + 1)
        played = self.samples[:, indices % period] * ((indices >= 0) & (indices < period * self.repeats))
        return resample(played, place - origin, step, count)


@dataclass(frozen=True)
class Tones:
    """The FPGA's test tones. Each array is (chains, 2, 2): for I and Q, two sines."""

    scale: np.ndarray
    frequency: np.ndarray
    """Cycles per sample."""
    phase: np.ndarray
    """Cycles."""

    def sample(self, first: float, step: float, count: int, speed: float) -> np.ndarray:
        """As `Playback.sample`."""
        cycles = self.phase[..., None] + self.frequency[..., None] * (first + step * np.arange(count)) * speed
        lanes = (self.scale[..., None] * np.sin(2 * np.pi * cycles)).sum(axis=2)
        return (lanes[:, 0] + 1j * lanes[:, 1]).astype(np.complex64)


class Source(Protocol):
    """What a chip's DACs are given."""

    def sample(self, first: float, step: float, count: int, speed: float) -> np.ndarray:
        """As `Playback.sample`."""


@dataclass(frozen=True)
class Emission:
    """One chip's output."""

    source: Source | None
    speed: float
    """The source's sample rate over the nominal."""
    carrier: float
    """In Hz."""
    gain: np.ndarray
    """(chains,) complex."""
    image: float
    """Amplitude, against the signal's."""
    leak: np.ndarray
    """(chains,) complex carrier at the antennas, against full scale at a gain of 0 dB."""
    corner: float
    """Of its analogue filter, in Hz."""
    lag: float = 0.0
    """Samples by which it comes later than `emulator.latency` says."""

    def sample(self, first: float, step: float, count: int) -> np.ndarray:
        """(chains, count) complex64 at the times `first + step * n`, before the analogue filter and the gain."""
        if self.source is None:
            return np.zeros((len(self.gain), count), np.complex64)
        return flaws.image(self.source.sample(first - self.lag, step, count, self.speed), self.image)
