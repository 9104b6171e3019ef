"""What a frame leaves behind: figures, which are small and go into JSON, and arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import msgspec

from testbed.mac.messages import Grant
from testbed.traffic.figures import TrafficMetrics

if TYPE_CHECKING:
    import numpy as np

    from drivers.radio import Capture
    from dsp.transfer.result import Paths
    from testbed.calibration.saved import SavedCalibration
    from testbed.frame.bursts import Transmission


class BlockMetrics(msgspec.Struct, frozen=True):
    """One user's block in one data slot."""

    user: int
    bits: int
    bit_errors: int
    """Before decoding."""
    delivered_bits: int
    """Of payload that the receiver did not have yet; 0 if the CRC failed."""
    error_power: float
    """Of the equalised symbols, whose own power is 1: the square of the EVM."""
    sinr: float
    """Measured against the symbols that were sent; linear."""
    grant: Grant | None = None
    """Its scheme and its place in HARQ. Release 0.1.0 stored none."""
    duplicate: bool = False
    """It brought nothing new: the receiver had it, since an acknowledgement was lost, or it was all padding."""
    will_repeat: bool = False
    """It failed, and HARQ has not given up on it."""
    predicted_sinr: float | None = None
    """What the base station expected `sinr` to be, from its estimate and that estimate's error."""
    padding: int = 0
    """Bytes of the block that carried nothing, as the queue ran empty. They are no payload."""

    @property
    def intact(self) -> bool:
        """Whether the receiver has the block after this try."""
        return self.delivered_bits > 0 or self.duplicate

    @property
    def spectral_efficiency(self) -> float:
        """In bit/s/Hz, over all of its streams."""
        return (self.grant.mcs.rank if self.grant else 1) * math.log2(1 + self.sinr)


class FrameMetrics(msgspec.Struct, kw_only=True):
    """One frame's figures. Each NMSE is linear, a mean over users, and None if it could not be had."""

    frame: int
    method: str
    dropped: str | None = None
    """Why, if it was. A dropped frame has no other figures."""
    fresh: bool = False
    """The link remembered nothing of earlier frames, but for HARQ and link adaptation."""
    first: bool = False
    """Those began here too, as at the start of a run or after a controller's restart."""
    missed: list[int] = []
    """The users that were not synchronised."""
    uplink: list[BlockMetrics] = []
    downlink: list[BlockMetrics] = []
    nmse: float | None = None
    """Of the transfer, against the simulator's truth."""
    measured_nmse: float | None = None
    """Against the sounding, less the sounding's own error."""
    sounding_nmse: float | None = None
    """That error."""
    expected_nmse: float | None = None
    """As the method itself predicts it."""
    air_time: float = 0.0
    """Seconds, over all bursts."""
    feedback_bits: int = 0
    """Of the users' channel reports."""
    feedback_time: float = 0.0
    """Seconds of air time that those are charged."""
    lost_reports: int = 0
    latency: float | None = None
    """Seconds of wall time from the pilots' collection to the downlink being armed."""
    gap: float | None = None
    """Seconds between those two bursts on the array's clock, in which the channel ages."""
    leads: dict[str, float] = {}
    """The frame's plan: seconds from the burst before to each that was made for a time, by its number and label."""
    late: bool = False
    """Its downlink went out well after the time for which it was made."""
    precoder: str | None = None
    """Its name, if `processing.precoder` is a list."""
    wall_time: float | None = None
    """When the frame began, in seconds since 1970."""
    after_pause: bool = False
    """Its job waited before it, so the time since the frame before was not the link's."""
    stage_seconds: dict[str, float] = {}
    warnings: list[str] = []
    traffic: TrafficMetrics | None = None
    """None if the link carries seeded bits alone."""


@dataclass(frozen=True)
class Block:
    """One user's block in one data slot, with its contents."""

    metrics: BlockMetrics
    sent: np.ndarray
    """(bytes,) uint8."""
    received: np.ndarray | None
    """The same, or None if the CRC failed or the block is a duplicate."""
    symbols: np.ndarray
    """(data symbols,) as equalised: the constellation."""


@dataclass
class FrameResult:
    """All that one frame sent, heard and worked out. Channels have a row for every user, zero for one that was out."""

    metrics: FrameMetrics
    bursts: list[tuple[Transmission, Capture]] = field(default_factory=list)
    calibration: SavedCalibration | None = None
    """As the frame began."""
    uplink_blocks: list[Block] = field(default_factory=list)
    downlink_blocks: list[Block] = field(default_factory=list)
    uplink_channel: np.ndarray | None = None
    """(users, F, N) as estimated, after calibration."""
    noise_var: float | None = None
    """Of the receivers, in the units of that."""
    downlink_channel: np.ndarray | None = None
    """(users, F, M) from the DACs, as transferred."""
    downlink_time: float | None = None
    """When that was used, in seconds on the array's clock."""
    paths: dict[int, Paths] = field(default_factory=dict)
    """By user."""
    weights: np.ndarray | None = None
    """(users, F, M) precoder; zero for a user that was not served."""
    sounded_channel: np.ndarray | None = None
    """(users, F, M) from the DACs, as reported."""
    sounded_noise_var: np.ndarray | None = None
    """(users,) of their receivers, in the units of that."""
    true_channel: np.ndarray | None = None
    """(users, F, M) from the simulator, added after the processing."""
    beams: np.ndarray | None = None
    """(users, F, M) as sounded in an R slot; zero for a user that was not served."""
