"""Turns pilots and reports into the measurements that every method takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from dsp.array.calibration import Calibration
from dsp.checks import broadcast, finite_array, variance
from dsp.csi import ChannelEstimate, CsiReport, Measurement, PilotEstimate
from dsp.mimo.error import scale_users
from testbed import plugins


class UplinkEstimator:
    """An estimator by name, for a link of so many users."""

    def __init__(self, name: str, users: int) -> None:
        self._name, self._estimator, self._users = name, plugins.find("estimator", name), users
        self._built_in = plugins.is_built_in("estimator", name)

    def estimate(self, combs: Sequence[PilotEstimate]) -> ChannelEstimate:
        """The (users, F, N) uplink channel; zero for users that sent no pilot."""
        channel = np.zeros((self._users, len(combs[0].wanted), combs[0].channel.shape[-1]), np.complex64)
        error_var = np.zeros(channel.shape[::2])
        for pilots in combs:
            found = self._estimator(pilots) if self._built_in else self._checked(pilots)
            channel[pilots.users], error_var[pilots.users] = found.channel, found.error_var
        return ChannelEstimate(channel, error_var, combs[0].noise_var, max(pilots.time for pilots in combs))

    def measurement(
        self,
        kind: Literal["requests", "pilots"],
        combs: Sequence[PilotEstimate],
        uplink: ChannelEstimate,
        power: np.ndarray,
        frame: int,
        chains: Calibration | None,
    ) -> Measurement:
        """Some combs and their estimate, with each user at (users,) times the power: on the downlink's scale."""
        if not self._built_in:  # A transfer filters across the band itself, so only a user's estimator goes first.
            combs = [
                replace(c, channel=uplink.channel[c.users], error_var=uplink.error_var[c.users].mean(axis=1))
                for c in (replace(comb, subcarriers=comb.wanted) for comb in combs)
            ]
        if (power != 1).any():
            uplink, combs = scale_users(uplink, power), [_scaled(comb, power[comb.users]) for comb in combs]
        times = np.full(self._users, uplink.time)
        for comb in combs:
            times[comb.users] = comb.time
        return Measurement(**vars(uplink), kind=kind, frame=frame, times=times, combs=tuple(combs), chains=chains)

    def _checked(self, pilots: PilotEstimate) -> ChannelEstimate:
        users, _, receivers = pilots.channel.shape
        with plugins.blamed_on("estimator", self._name):
            found = self._estimator(replace(pilots, channel=pilots.channel.copy(), users=pilots.users.copy()))
            if not isinstance(found, ChannelEstimate):
                raise TypeError(f"it returned {type(found).__name__}")
            channel = finite_array("its channel", found.channel, "...")
            if channel.shape != (shape := (users, len(pilots.wanted), receivers)):
                raise ValueError(f"its channel has the shape {channel.shape}, not {shape}")
            error_var = broadcast("its error_var", variance("its error_var", found.error_var), (users, receivers))
        return replace(found, channel=channel, error_var=error_var)


def _scaled(comb: PilotEstimate, power: np.ndarray) -> PilotEstimate:
    amplitude = np.sqrt(power, dtype=np.float32)[:, None, None]
    return replace(comb, channel=comb.channel * amplitude, error_var=comb.error_var * power)


def reported(
    reports: Mapping[int, CsiReport], users: int, time: float, frame: int, beams: np.ndarray | None = None
) -> Measurement:
    """One or more reports of a C slot, or of the (S, F, M) `beams` of an R slot, each in units of its own noise."""
    shape = next(iter(reports.values())).channel.shape
    channel, error_var = np.zeros((users, *shape), np.complex64), np.zeros((users, shape[1]))
    for user, report in reports.items():
        noise_var = report.noise_var + 1e-20
        channel[user], error_var[user] = report.channel / noise_var**0.5, report.error_var / noise_var
    kind: Literal["sounding", "beams"] = "sounding" if beams is None else "beams"
    return Measurement(channel, error_var, 1.0, time, kind=kind, frame=frame, times=np.full(users, time), beams=beams)
