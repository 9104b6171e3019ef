"""From one frame's pilots at the N two-way antennas to all M antennas, at the time of those pilots."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsp.csi import Measurement, PilotEstimate
from dsp.mimo.estimation import average_subbands, estimate_channel
from dsp.mimo.transfer_error import held_to_pilots, transfer_error_var
from dsp.transfer.api import explain_transfer, transfer_channel
from dsp.transfer.auto import Tracker
from dsp.transfer.result import Paths, Transfer
from testbed import plugins
from testbed.settings.link import LinkSettings

_SETTINGS = {"oversampling", "local_refinements", "cyclic_refinements", "threshold"}


@dataclass(frozen=True)
class Transferred:
    """At the antennas, with a row for every user."""

    channel: np.ndarray
    """(users, F, M)."""
    error_var: np.ndarray
    """(users, M); zero at an antenna that is not to transmit."""
    nmse: dict[int, float] = field(default_factory=dict)
    """That the method expects."""
    paths: dict[int, Paths] = field(default_factory=dict)


class PilotTransfer(ABC):
    """A method that needs nothing but pilots."""

    predicts = True
    """Whether its results may be predicted to the time of the downlink."""

    def __init__(self, settings: LinkSettings) -> None:
        self._settings, self._geometry = settings.processing, settings.geometry
        self._receive = np.array(settings.layout.receive)

    @abstractmethod
    def transfer(self, pilots: Measurement) -> Transferred:
        """Of the users in `pilots.combs`."""

    def turned(self, user: int, seconds: float) -> tuple[np.ndarray, float, Paths] | None:
        """If the method foresees how a user's paths turn: the (F, M) change, the NMSE that it adds, and the paths."""
        return None

    def learn(self) -> None:  # noqa: B027
        """Do any slow work that was put off."""

    def _gathered(self, pilots: Measurement, found: dict[int, Transfer], held: bool = False) -> Transferred:
        """With `held`, the two-way antennas are drawn toward their pilots where the model does not fit them."""
        channel = np.zeros((*pilots.channel.shape[:2], self._geometry.antennas), np.complex64)
        nmse, heard = np.zeros(len(channel)), np.zeros((len(channel), 1, 1), np.float32)
        for user, transfer in found.items():
            channel[user], nmse[user], heard[user] = transfer.channel, transfer.expected_nmse, 1
        measured = pilots.channel * heard, pilots.error_var.mean(axis=1), self._receive
        channel = held_to_pilots(channel, *measured) if held else channel
        paths = {user: each.paths for user, each in found.items() if each.paths is not None}
        return Transferred(
            channel, transfer_error_var(channel, nmse, *measured), {user: float(nmse[user]) for user in found}, paths
        )


class TwoWayAlone(PilotTransfer):
    """The baseline `none`."""

    def transfer(self, pilots: Measurement) -> Transferred:
        """The pilots as they are."""
        channel = np.zeros((*pilots.channel.shape[:2], self._geometry.antennas), np.complex64)
        error_var = np.zeros(channel.shape[::2])
        channel[..., self._receive], error_var[:, self._receive] = pilots.channel, pilots.error_var
        return Transferred(channel, error_var)


class WholeBand(PilotTransfer):
    """The method `auto`, which keeps what it learns of each user from frame to frame."""

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self.predicts = settings.processing.tracking
        self._trackers: dict[int, Tracker] = {}
        self._found: dict[int, Transfer] = {}

    def transfer(self, pilots: Measurement) -> Transferred:
        """Of the users in `pilots.combs`."""
        self._found = {}
        for comb in pilots.combs:
            band: dict[str, Any] = {"subcarriers": comb.subcarriers, "wanted": comb.wanted}
            for user, uplink, error_var in zip(comb.users.tolist(), comb.channel, comb.error_var, strict=True):
                if user not in self._trackers or not self._settings.tracking:
                    self._trackers[user] = Tracker(self._receive, self._geometry)
                tracker = self._trackers[user]
                self._found[user] = tracker.update(
                    uplink, error_var, comb.time, 0.0, defer=self._settings.defer, **band
                )
        return self._gathered(pilots, self._found, held=True)

    def turned(self, user: int, seconds: float) -> tuple[np.ndarray, float, Paths] | None:
        """The (F, M) change as a user's paths turn, the NMSE that it adds, and the paths; None until that is known."""
        now, later = self._found[user], self._trackers[user].predict(seconds)
        if later is None or later.paths is None:
            return None
        added = float(np.asarray(later.expected_nmse) - np.asarray(now.expected_nmse))
        return later.channel - now.channel, added, later.paths

    def learn(self) -> None:
        """Do the slow work that was put off."""
        for tracker in self._trackers.values():
            tracker.learn()


class BySubbands(PilotTransfer):
    """A narrowband method, on the mean of each sub-band. It is judged as it is."""

    def __init__(self, settings: LinkSettings, method: str) -> None:
        super().__init__(settings)
        self._method = method

    def transfer(self, pilots: Measurement) -> Transferred:
        """Of the users in `pilots.combs`."""
        return self._gathered(pilots, {user: each for comb in pilots.combs for user, each in self._of(comb).items()})

    def _of(self, comb: PilotEstimate) -> dict[int, Transfer]:
        method, width = self._method, self._settings.subband
        means, counts, band, ramp = average_subbands(comb.channel, comb.subcarriers, comb.wanted, width)
        noise_var = comb.error_var[:, None] / counts
        if self._settings.estimator in ("lmmse", "smoothed"):
            means, left = estimate_channel(means, 1, noise_var.mean(axis=1), "lmmse")
            noise_var = left[:, None] / counts / np.mean(1 / counts)
        settings, middle = self._settings.model_dump(include=_SETTINGS), len(counts) // 2
        array = self._receive, self._geometry
        with plugins.blamed_on("transfer", method):
            channel = transfer_channel(means, *array, noise_var, method, **settings)
            explained = explain_transfer(means[:, middle], *array, noise_var[:, middle], method, **settings)
        channel, nmse = channel[:, band] * ramp[..., None], np.asarray(explained.expected_nmse)
        return {
            user: Transfer(channel[row], explained.paths and _used(explained.paths[row]), nmse[row])
            for row, user in enumerate(comb.users.tolist())
        }


def _used(paths: Paths) -> Paths:
    fields = {name: each[: int(paths.count)] for name, each in vars(paths).items() if np.ndim(each)}
    return Paths(count=paths.count, **fields)
