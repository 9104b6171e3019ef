"""The protocol of every method, and what the built-in ones share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dsp.csi import ChannelEstimate, Measurement
from dsp.mimo.beam_sounding import fuse_beam_gains
from dsp.motion.ageing import changed_share
from dsp.motion.track import Track
from dsp.transfer.result import Paths
from testbed.settings.link import LinkSettings


@dataclass(frozen=True)
class Findings:
    """What a method says of an estimate. Each figure is by user, linear, and needs no truth."""

    expected_nmse: dict[int, float] | None = None
    """None if the estimate's own error says it."""
    transfer_nmse: dict[int, float] = field(default_factory=dict)
    """At the time of the pilots, from the transfer alone."""
    ageing: dict[int, float] = field(default_factory=dict)
    """The share of the channel that changes unforeseen, after the frame's last measurement."""
    paths: dict[int, Paths] = field(default_factory=dict)
    """For methods that work on sub-bands, those of the middle one."""
    from_sounding: bool = False
    """It holds reports of this frame's C slot, which therefore cannot judge it."""


class Source(Protocol):
    """A method's knowledge of every user's downlink."""

    findings: Findings
    """Of the latest estimate."""

    def observe(self, measurement: Measurement) -> None:
        """Take a measurement of any kind. One that the method has no use for is ignored."""

    def estimate(self, time: float) -> ChannelEstimate | None:
        """The (users, F, M) channel from the DACs at a time in seconds; None if nothing is known.

        The downlink waits for this.
        """

    def learn(self) -> None:
        """End a frame with the slow work."""


class TrackedSource(ABC):
    """A source that follows the users at the two-way antennas, and corrects its estimate by reports of beams."""

    def __init__(self, settings: LinkSettings) -> None:
        self._layout, self._predict = settings.layout, settings.processing.prediction
        self._track = Track(settings.layout.ports, len(settings.layout.receive), settings.layout.subcarriers)
        self._beams: Measurement | None = None
        self.findings = Findings()

    def observe(self, measurement: Measurement) -> None:
        """Take a measurement of any kind."""
        if measurement.kind == "beams":
            self._beams = measurement
        elif measurement.kind == "sounding":
            self._take_sounding(measurement)
        elif measurement.kind == "requests":
            follow(self._track, measurement)
        else:
            self._beams = None
            self._take_pilots(measurement)

    def estimate(self, time: float) -> ChannelEstimate | None:
        """The (users, F, M) channel from the DACs at a time in seconds; None if nothing is known."""
        csi, sounded = self._open_loop(time), self._beams
        if csi is None or sounded is None or sounded.beams is None:
            return csi
        ageing = changed_share(self._track.rate, time - sounded.time)
        csi = fuse_beam_gains(csi, sounded.beams, sounded.reports(), self._layout.subcarriers, ageing)
        if csi.sounded and self.findings.expected_nmse:
            self.findings = replace(self.findings, expected_nmse=None)
        return replace(csi, sounded=csi.sounded and replace(csi.sounded, covers_basis=False))

    def learn(self) -> None:
        """End a frame with the slow work."""
        self._beams = None
        self._track.learn()

    @abstractmethod
    def _take_pilots(self, pilots: Measurement) -> None: ...

    @abstractmethod
    def _take_sounding(self, sounding: Measurement) -> None: ...

    @abstractmethod
    def _open_loop(self, time: float) -> ChannelEstimate | None:
        """The estimate without any reports of beams."""


def follow(track: Track, measurement: Measurement) -> np.ndarray:
    """Give a track a measurement. Returns the (users, F) gain that turns the track onto it."""
    return track.observe(measurement.kind, measurement.channel, measurement.error_var.mean(axis=1), measurement.times)


def by_user(values: np.ndarray, users: np.ndarray) -> dict[int, float]:
    """Some users' entries of (users,) values."""
    return dict(zip(users.tolist(), values[users].tolist(), strict=True))
