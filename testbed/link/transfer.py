"""From the pilots of a frame to the downlink channel that it precodes with, by each method."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dsp.array.calibration import Calibration
from dsp.mimo.estimation import average_subbands, estimate_channel, fill_band
from dsp.mimo.precoding import maximum_ratio, regularised_zero_forcing, zero_forcing
from dsp.transfer.api import explain_transfer, transfer_channel, transfer_methods
from dsp.transfer.auto import Tracker
from dsp.transfer.result import Paths, Transfer
from testbed.config import Config
from testbed.config.sections import BASELINES
from testbed.errors import InputError, RunError
from testbed.files.plugins import load_plugins
from testbed.link.pilots import Comb, Sounded
from testbed.link.stopwatch import Stopwatch

_SETTINGS = {"oversampling", "local_refinements", "cyclic_refinements", "threshold"}


@dataclass
class DownlinkChannel:
    """What the base station believes of the downlink."""

    channel: np.ndarray
    """(users, F, M) from the DACs; zero for a user of whom nothing is known."""
    noise_var: float
    """Of a user's receiver, in the channel's units."""
    expected_nmse: dict[int, float] = field(default_factory=dict)
    """Linear, by user, with no truth at hand."""
    paths: dict[int, Paths] = field(default_factory=dict)
    """By user; for methods that work on sub-bands, those of the middle one."""

    def weights(self, users: list[int], precoder: str) -> np.ndarray:
        """(users, F, M) precoder for some of the users."""
        channel = self.channel[users]
        if precoder == "mrt":
            return maximum_ratio(channel)
        if precoder == "zf":
            return zero_forcing(channel)
        # An error of NMSE e goes with an estimate that holds 1 - e of the channel's power.
        nmse = np.minimum([self.expected_nmse.get(user, 0.0) for user in users], 0.9)
        error_var = np.mean(np.abs(channel) ** 2, axis=(1, 2)) * nmse / (1 - nmse)
        return regularised_zero_forcing(channel, self.noise_var, error_var)


def check_methods(config: Config) -> None:
    """Load the config's plugins, and refuse a transfer method that does not exist."""
    load_plugins(config.processing.plugins)
    known = (*transfer_methods(), *BASELINES)
    for method in config.processing.transfer:
        if method.lower() not in known:
            raise InputError(
                f"processing.transfer: unknown method {method!r}. Choose from {', '.join(known)}, "
                "or name the file that registers it in processing.plugins."
            )


class Transferrer:
    """Applies a config's methods, and keeps what `auto` learns from frame to frame."""

    def __init__(self, config: Config) -> None:
        self._settings, self._geometry = config.processing, config.array.geometry
        self._receive, self._subcarriers = np.array(config.receive), config.ofdm.subcarriers
        self._shape = (config.users.count, config.frame.used, config.array.antennas)
        self._trackers: dict[int, Tracker] = {}

    def from_pilots(
        self,
        method: str,
        combs: list[Comb],
        calibration: Calibration | None,
        time: float,
        lead: float,
        stopwatch: Stopwatch,
    ) -> DownlinkChannel:
        """Transfer estimates made at `time`, for use `lead` seconds later."""
        downlink = DownlinkChannel(np.zeros(self._shape, np.complex64), float(combs[0].noise_var[0]))
        for comb in combs:
            if method == "none":
                self._two_way_only(comb, downlink)
            elif method == "auto":
                self._whole_band(comb, downlink, time, lead)
            else:
                self._per_subband(method, comb, downlink, stopwatch)
        if calibration is not None:
            downlink.channel = calibration.to_transmitters(downlink.channel).astype(np.complex64)
        return downlink

    def from_feedback(self, reports: Mapping[int, Sounded]) -> DownlinkChannel:
        """Take the users' reports of a sounding as they are."""
        downlink = DownlinkChannel(np.zeros(self._shape, np.complex64), 1.0)
        for user, report in reports.items():
            downlink.channel[user] = report.channel / (report.noise_var + 1e-20) ** 0.5
            downlink.expected_nmse[user] = report.nmse
        return downlink

    def _two_way_only(self, comb: Comb, downlink: DownlinkChannel) -> None:
        filled, _ = fill_band(
            comb.channel, comb.subcarriers, comb.noise_var, self._subcarriers, self._settings.estimator
        )
        downlink.channel[np.ix_(comb.users, np.arange(len(self._subcarriers)), self._receive)] = filled

    def _whole_band(self, comb: Comb, downlink: DownlinkChannel, time: float, lead: float) -> None:
        for user, uplink, noise_var in zip(comb.users.tolist(), comb.channel, comb.noise_var, strict=True):
            if user not in self._trackers or not self._settings.tracking:
                self._trackers[user] = Tracker(self._receive, self._geometry)
            found = self._trackers[user].update(
                uplink, noise_var, time, lead, subcarriers=comb.subcarriers, wanted=self._subcarriers
            )
            downlink.channel[user] = found.channel
            _note(downlink, user, found, ())

    def _per_subband(self, method: str, comb: Comb, downlink: DownlinkChannel, stopwatch: Stopwatch) -> None:
        means, counts, band, ramp = average_subbands(
            comb.channel, comb.subcarriers, self._subcarriers, self._settings.subband
        )
        noise_var = comb.noise_var[:, None] / counts
        if self._settings.estimator != "ls":
            means, left = estimate_channel(means, 1, noise_var.mean(axis=1), "lmmse")
            noise_var = left[:, None] / counts / np.mean(1 / counts)
        settings, middle = self._settings.model_dump(include=_SETTINGS), len(counts) // 2
        try:
            channel = transfer_channel(means, self._receive, self._geometry, noise_var, method, **settings)
            with stopwatch.stage("confidence"):
                found = explain_transfer(
                    means[:, middle], self._receive, self._geometry, noise_var[:, middle], method, **settings
                )
        except Exception as error:  # A user's own method may raise anything.
            raise RunError(f"the transfer method {method!r} failed: {type(error).__name__}: {error}") from error
        downlink.channel[comb.users] = channel[:, band] * ramp[..., None]
        for row, user in enumerate(comb.users.tolist()):
            _note(downlink, user, found, (row,))


def _note(downlink: DownlinkChannel, user: int, found: Transfer, row: tuple[int, ...]) -> None:
    if found.expected_nmse is not None:
        downlink.expected_nmse[user] = float(np.asarray(found.expected_nmse)[row])
    if (paths := found.paths) is not None:
        count = np.asarray(paths.count)[row]
        used = slice(int(count))
        delay = None if paths.delay is None else paths.delay[row][used]
        downlink.paths[user] = Paths(paths.frequency[row][used], paths.gain[row][used], count, delay)
