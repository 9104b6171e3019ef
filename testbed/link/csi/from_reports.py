"""The method `feedback`: the users' reports of soundings, and nothing from the pilots but how far they have aged."""

import numpy as np

from dsp.csi import ChannelEstimate, Measurement
from dsp.motion.ageing import MOST_CHANGE, aged_var, change_between, changed_share
from dsp.motion.alignment import mean_power
from dsp.motion.track import Track
from testbed.link.csi.source import Findings, TrackedSource, by_user, follow
from testbed.settings.link import LinkSettings


class FromReports(TrackedSource):
    """Reports that come often enough are predicted. Otherwise the latest serves, with an error that grows."""

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        layout = settings.layout
        self._reports = Track(layout.ports, layout.antennas, layout.subcarriers)
        self._gain = np.zeros((layout.ports, len(layout.subcarriers)), np.complex64)
        """That turns the reports' track onto each user's latest."""
        self._pilots_then, self._pilots_then_var, _ = self._track.looks.latest()
        """Of the frame of each user's latest report."""
        self._reported = np.zeros(layout.ports, bool)
        """In this frame."""

    def learn(self) -> None:
        """End a frame with the slow work."""
        super().learn()
        self._reports.learn()
        pilots, pilots_var, _ = self._track.looks.latest()
        users, self._reported = self._reported, np.zeros_like(self._reported)
        self._pilots_then[users], self._pilots_then_var[users] = pilots[users], pilots_var[users]

    def _take_pilots(self, pilots: Measurement) -> None:
        follow(self._track, pilots)

    def _take_sounding(self, sounding: Measurement) -> None:
        users = sounding.users
        self._gain[users], self._reported[users] = follow(self._reports, sounding)[users], True

    def _open_loop(self, time: float) -> ChannelEstimate | None:
        if not (known := self._reports.looks.known).any():
            return None
        (values, noise_var, sounded_at), (pilots, pilots_var, heard_at) = (
            track.looks.latest() for track in (self._reports, self._track)
        )
        rate = np.where(self._track.looks.known, self._track.rate, self._reports.rate)
        ageing = within_frame = changed_share(rate, time - np.maximum(sounded_at, heard_at))
        if (held := ~self._reported & self._pilots_then.any(axis=(1, 2))).any():
            then = self._pilots_then, self._pilots_then_var
            since = change_between(*then, pilots, pilots_var, self._layout.subcarriers)[0] * held
            ageing = np.minimum(ageing + (1 - ageing) * since, MOST_CHANGE)
        ageing = np.where(held, ageing, changed_share(rate, time - sounded_at))
        values *= np.sqrt(1 - ageing, dtype=np.float32)[:, None, None]
        noise_var = noise_var * (1 - ageing) * known
        ahead = self._reports.foresee(self._reports.looks, time, predict=self._predict)
        users = ahead.predicted & (ahead.ageing < ageing)
        values[users], noise_var[users], ageing[users] = (each[users] for each in ahead[:3])
        error_var = (noise_var + aged_var(mean_power(values), ageing)) * abs(self._gain[:, 0]) ** 2
        unforeseen = by_user(np.minimum(within_frame, ageing), np.flatnonzero(known))
        self.findings = Findings(ageing=unforeseen, from_sounding=True)
        error_var = np.repeat(error_var[:, None], values.shape[2], axis=1)
        return ChannelEstimate(values * self._gain[..., None], error_var, 1.0, time)
