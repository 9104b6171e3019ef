"""The method `perfect`: the true channel, which whoever runs the link hands in. It is a ceiling, and no real method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsp.csi import ChannelEstimate, Measurement
from testbed.errors import InputError
from testbed.link.csi.source import Findings


class Ceiling(NamedTuple):
    """What no base station can know."""

    channel: Callable[[int, float], np.ndarray | None]
    """(frame, seconds) -> the (users, F, M) channel from the DACs."""
    snr_db: float
    """Of a user whose channel has unit gain."""


class Perfect:
    """A source that takes nothing from a measurement but the number of its frame."""

    def __init__(self, ceiling: Ceiling | None) -> None:
        self._ceiling, self._frame, self.findings = ceiling, 0, Findings(expected_nmse={})

    def observe(self, measurement: Measurement) -> None:
        """Note the frame."""
        self._frame = measurement.frame

    def estimate(self, time: float) -> ChannelEstimate | None:
        """The truth at a time in seconds, with no error."""
        if self._ceiling is None:
            raise InputError("the transfer `perfect` needs the simulator's truth, and there is none; choose another")
        if (channel := self._ceiling.channel(self._frame, time)) is None:
            return None
        noise_var = 10 ** (-self._ceiling.snr_db / 10)
        return ChannelEstimate(channel.astype(np.complex64), np.zeros(channel.shape[::2]), noise_var, time)

    def learn(self) -> None:
        """There is nothing to learn."""
