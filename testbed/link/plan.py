"""One downlink burst as the base station plans it, and whether the next will be like it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsp.csi import ChannelEstimate
from dsp.metrics import effective_sinr
from dsp.mimo.beam_sounding import remaining_error_var
from dsp.mimo.error import predicted_sinr
from dsp.motion.alignment import mean_power
from dsp.streams.choice import stream_channels
from dsp.streams.rows import StreamMap
from testbed.link.csi.source import Findings
from testbed.link.precoding import Precoder

_STEADY = 0.12
"""Of the sum rate: how far the users' rates may move from frame to frame, in all, for the last frame's to serve."""
_CALMING = 0.7
"""What is left, a frame later, of a greater move."""


@dataclass
class Downlink:
    """An estimate for one time, and what follows from it. Each of those is worked out when it is first needed."""

    estimate: ChannelEstimate
    """(ports, F, M) from the DACs; zero for a user of whom nothing is known."""
    findings: Findings
    ranks: dict[int, int]
    """The users who get beams, and how many streams each."""
    precoder: Precoder
    rows: StreamMap
    slots: tuple[int, ...] = ()
    """The frame's D slots that it served."""
    sent_at: float | None = None
    """When it really went out, in seconds."""

    @property
    def users(self) -> list[int]:
        """Who get a beam."""
        return list(self.ranks)

    @property
    def streams(self) -> list[int]:
        """The K that are sent."""
        return self.rows.streams_of(self.ranks, self.ranks)

    @cached_property
    def weights(self) -> np.ndarray:
        """(K, F, M) of `streams`."""
        return self.precoder.weights(self._served) if self.users else self._served.channel

    @cached_property
    def sinr(self) -> np.ndarray:
        """(K, F) that `streams` are expected to get; linear."""
        return predicted_sinr(self._served, self.weights) if self.users else np.ones((0, 1))

    @cached_property
    def effective_sinr(self) -> dict[int, float]:
        """By user: the flat SINR that a good code across the band would see."""
        return self.by_user(effective_sinr(self.sinr))

    def by_user(self, sinr: np.ndarray) -> dict[int, float]:
        """From the streams' (K,) SINRs: the one at which each of a user's streams would carry their mean rate."""
        if len(sinr) > len(self.ranks):
            sinr = np.array([effective_sinr(own) for own in np.split(sinr, np.cumsum([*self.ranks.values()])[:-1])])
        return dict(zip(self.ranks, sinr.tolist(), strict=True))

    @property
    def rate(self) -> float:
        """The sum spectral efficiency that is expected, in bit/s/Hz."""
        return float(np.log2(1 + self.sinr).mean(axis=1).sum())

    @cached_property
    def expected_nmse(self) -> dict[int, float]:
        """By port; linear."""
        if self.findings.expected_nmse is not None:
            return self.findings.expected_nmse
        power = mean_power(self.estimate.channel).tolist()
        errors = {user: remaining_error_var(self.estimate, user) for user, own in enumerate(power) if own}
        return {user: error_var / (error_var + power[user]) for user, error_var in errors.items()}

    from_sounding = property(lambda self: self.findings.from_sounding)
    transfer_nmse = property(lambda self: self.findings.transfer_nmse)
    ageing = property(lambda self: self.findings.ageing)

    @cached_property
    def _served(self) -> ChannelEstimate:
        streams = stream_channels(self.estimate, self.rows)
        return streams if len(self.streams) == len(streams.channel) else streams.of(self.streams)


class Outlook:
    """Follows a method's plans from frame to frame."""

    def __init__(self) -> None:
        self._last: Downlink | None = None
        self._unrest = 2 * _STEADY

    @property
    def steady(self) -> Downlink | None:
        """The last frame's plan, if its SINRs are good for the next frame too."""
        return self._last if self._unrest < _STEADY else None

    def take(self, planned: Downlink | None, sounded: bool) -> None:
        """A frame's first downlink. A sounding moves the rates by itself, so its frame says nothing of the next."""
        last, self._last = self._last, planned if planned and planned.users and not sounded else None
        if last and self._last and last.users == self._last.users:
            before, now = (np.log1p(list(each.effective_sinr.values())) for each in (last, self._last))
            self._unrest = max(float(np.abs(now - before).sum() / (now.sum() + 1e-30)), _CALMING * self._unrest)
