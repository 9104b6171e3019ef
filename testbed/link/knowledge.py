"""What the base station keeps from one of a method's frames to the next, and what it notes of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dsp.csi import ChannelEstimate, CsiReport
from testbed.link.csi.methods import make_source
from testbed.link.csi.perfect import Ceiling
from testbed.link.csi.sounding_policy import SoundingPolicy
from testbed.link.measuring import UplinkEstimator
from testbed.link.plan import Downlink, Outlook
from testbed.link.precoding import Precoder
from testbed.mac.ends import Recorded
from testbed.settings.link import LinkSettings


@dataclass(frozen=True)
class Decisions:
    """What a recorded frame did, which its replay must do again whatever it would choose itself."""

    blocks: Recorded
    called: Mapping[str, Sequence[int]]
    """The terminals of each access, by the label of its beacon."""
    beams: np.ndarray | None
    """(ports, F, M) of its R slot."""
    sounding: bool
    """Whether it sent its C slots."""
    margins: Mapping[str, int]
    """Samples ahead of each burst's first slot, by its label."""


class Knowledge:
    """What one method, with one precoder, has learnt from its own frames."""

    def __init__(self, settings: LinkSettings, method: str, precoder: str, ceiling: Ceiling | None) -> None:
        self.settings, self.method = settings, method
        self.estimator = UplinkEstimator(settings.processing.estimator, settings.layout.ports)
        self.smoother = UplinkEstimator("smoothed", settings.layout.ports)
        self.source, self.precoder = make_source(method, settings, ceiling), Precoder(precoder, settings.power)
        self.policy = SoundingPolicy(settings, method)
        self.outlook = Outlook()
        self.uplink: ChannelEstimate | None = None
        """The latest. Uplink data shares a burst with its pilots, so it is scheduled from earlier ones."""


@dataclass
class StationLog:
    """What the base station worked out in one frame."""

    method: str
    noise_var: float | None = None
    uplink: ChannelEstimate | None = None
    """After calibration, with a row for every port."""
    spoilt: bool = False
    """A burst of interference hit its pilots."""
    downlinks: list[Downlink] = field(default_factory=list)
    beams: np.ndarray | None = None
    """(ports, F, M) of the R slot; zero for a user that was not served."""
    soundings: dict[int, CsiReport] = field(default_factory=dict)

    @property
    def downlink(self) -> Downlink | None:
        """The last."""
        return self.downlinks[-1] if self.downlinks else None
