"""What both ends of the link work with: the fixed plan, what earlier frames taught, and the frame under way."""

from dataclasses import dataclass

import numpy as np

from testbed.config import Config
from testbed.link.exchange import Exchange, Lock
from testbed.link.layout import Layout
from testbed.link.results import FrameResult
from testbed.link.rig import DIRECTIONS, Direction
from testbed.link.scheduler import Scheduler
from testbed.link.streams import Streams
from testbed.link.transfer import Transferrer


class Memory:
    """All that outlives a frame."""

    def __init__(self, config: Config) -> None:
        self.fresh = True
        self.locks: dict[int, Lock] = {}
        self.transferrer = Transferrer(config)
        self.schedulers = {direction: Scheduler(config.users, direction) for direction in DIRECTIONS}
        self.lead = 0.0
        """Seconds from the pilots to the downlink, as last measured."""
        self.last_uplink: np.ndarray | None = None
        """In units of the noise. Uplink data shares a burst with its pilots, so it is scheduled from this."""


@dataclass(frozen=True)
class Frame:
    """A frame under way. The base station and the users fill in its `result`."""

    config: Config
    layout: Layout
    streams: dict[Direction, Streams]
    memory: Memory
    air: Exchange
    result: FrameResult
