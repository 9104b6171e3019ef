"""All users' downlink channels, from pilots, plane waves and reports, now and earlier."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import broadcast, finite_array, receive_indices, variance
from dsp.csi import ChannelEstimate, CsiReport, Measurement
from dsp.fusion import tuning
from dsp.fusion.beams import BeamReport, with_beam_reports
from dsp.fusion.memory import SoundingMemory
from dsp.fusion.reciprocity import BeamRatios, Reciprocity, measure_ratio
from dsp.fusion.transfer_trust import TransferTrust, joined
from dsp.mimo.error import scale_users
from dsp.motion.ageing import change_between, changed_share
from dsp.motion.alignment import mean_power
from dsp.motion.track import Track
from dsp.motion.tuning import TRACK

PlaneWaves = Callable[[Sequence[int], float], ChannelEstimate]
"""Transfers some users' latest pilots to all M antennas, for a time in seconds. It has a row for every user."""


@dataclass
class _Frame:
    """What lasts from one frame's pilots to the next's."""

    pilots: ChannelEstimate
    present: np.ndarray  # (K,) who sent any
    gain: np.ndarray  # (K, F) that turns the track onto them
    plane_waves: PlaneWaves | None
    beams: np.ndarray | None = None  # (S, F, M) of its R slot
    transferred: np.ndarray | None = None  # (K, F, M) the latest estimate, if plane waves went into it
    waiting: list[Callable[[], object]] = field(default_factory=list)


class ChannelFusion:
    """A downlink estimate with memory, for an array of any shape whose chains need no calibration.

    Give it each frame's pilots and then that frame's reports, if there are any. With a the air, t and r the transmit
    and receive chains, and g a gain, phase and delay that is new in every measurement, user k's are

        pilots = g r a_k  at the N two-way antennas,        sounding = g t a_k  at all M.

    All users together give t / r, which turns pilots into downlink. Those pilots show how far each user has moved
    from its last sounding, and a Kalman update joins the two. A sounding that has gone stale is left out. Where
    the looks come often enough, both are first predicted to the time that is asked for.

    Args:
        receive: (N,) the two-way antennas, counted from 0, in the order of the pilots' last axis.
        antennas: M.
        subcarriers: (F,) signed indices.
        predict: with False, the latest looks are held.
        defer: leave all that an estimate does not need to `learn`, which must then be called in every frame.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> air = np.tile(np.exp(2j * np.pi * rng.random((2, 1, 8))), (1, 12, 1))
        >>> receive, chains = [0, 3, 5, 6], np.exp(2j * np.pi * rng.random(4))
        >>> fusion = ChannelFusion(receive, 8, np.arange(12))
        >>> for time in (0.0, 0.1, 0.2):
        ...     fusion.take_pilots(ChannelEstimate(air[..., receive] * chains, 1e-4, 0.01, time))
        ...     if time == 0:
        ...         fusion.take_soundings(ChannelEstimate(air, 1e-4, 0.01, time))
        >>> found = fusion.estimate(0.22).channel[0]
        >>> bool(abs(np.vdot(found, air[0])) > 0.999 * np.linalg.norm(found) * np.linalg.norm(air[0]))
        True
    """

    def __init__(
        self, receive: ArrayLike, antennas: int, subcarriers: ArrayLike, *, predict: bool = True, defer: bool = False
    ) -> None:
        self._receive, self._antennas = receive_indices(receive, antennas).copy(), antennas
        self._subcarriers, self._predict, self._defer = np.array(subcarriers), predict, defer
        if self._subcarriers.ndim != 1 or self._subcarriers.dtype.kind != "i" or (np.diff(self._subcarriers) < 1).any():
            raise ValueError("subcarriers must be a list of whole, signed indices in rising order")
        self._transmit_only = ~np.isin(np.arange(antennas), self._receive)
        self._reciprocity = Reciprocity(len(self._receive), self._subcarriers)
        self._beam_ratios = BeamRatios(len(self._receive), self._subcarriers)
        self._begin(1)

    def _begin(self, users: int) -> None:
        self._track = Track(users, len(self._receive), self._subcarriers)
        self._memory = SoundingMemory(self._track, self._receive, self._antennas, self._subcarriers)
        self._trust = TransferTrust(users, self._transmit_only)
        self._beam_reports: dict[int, BeamReport] = {}
        self._link_gain = np.ones(users)
        """The downlink's SNR over the uplink's, as the last sounding showed it."""
        self._frame: _Frame | None = None
        self.ageing = np.zeros(users)
        """(K,) the share of each channel that the latest estimate could not foresee, after the frame's last look."""

    @property
    def ratio(self) -> np.ndarray:
        """(F, N) each two-way antenna's transmit over its receive response, up to a factor that all share."""
        return self._reciprocity.ratio

    @property
    def unsounded(self) -> list[int]:
        """The users in the latest pilots who have never reported a sounding."""
        return np.flatnonzero(self._frame.present & ~self._memory.looks.known).tolist() if self._frame else []

    @property
    def chains_differ(self) -> bool:
        """Whether the ratios show that the array is not calibrated, so that no plane waves will be asked for."""
        return self._trust.chains_differ

    def take_requests(self, uplink: ChannelEstimate) -> None:
        """An early (K, F, N) look at the frame's channel, such as an access request. It shows how fast that moves."""
        self._observe("requests", uplink)

    def take_pilots(
        self, uplink: ChannelEstimate, ageing_rate: ArrayLike = 0.0, plane_waves: PlaneWaves | None = None
    ) -> None:
        """Begin a frame.

        Args:
            uplink: (K, F, N), whose row is zero for a user that sent no pilots.
            ageing_rate: (K,) in 1/s^2. In t seconds of this frame, at least `1 - exp(-rate t^2)` of a channel changes.
            plane_waves: is called only for the users, and in the frames, in which that transfer may be of use.
        """
        least_rate = variance("ageing_rate", ageing_rate) if np.ndim(ageing_rate) or ageing_rate else None
        if not self._defer:
            self._track.learn()
        uplink, gain = self._observe("pilots", uplink)
        if least_rate is not None:
            self._track.assume_rate(broadcast("ageing_rate", least_rate, (len(gain),)))
        self._frame = _Frame(uplink, np.asarray(uplink.channel.any(axis=(1, 2))), gain, plane_waves)
        self._trust.next_frame()
        if self._trust.suspended:
            self._beam_reports.clear()  # They would carry the next beams beyond the two-way antennas again.

    def take_soundings(self, reports: ChannelEstimate) -> None:
        """The frame's (K, F, M) reports of a sounding of all antennas, whose row is zero where none came."""
        frame, track = self._latest(), self._track
        reports = self._checked("reports", reports, self._antennas)
        users = frame.present & reports.channel[..., self._receive].any(axis=(1, 2))
        if not users.any():
            return
        sounding, error_var = reports.channel * users[:, None, None], reports.error_var.mean(axis=1)
        heard, pilots = sounding[..., self._receive], track.foresee(track.looks, reports.time, True, self._predict)
        uplink = pilots.values[users], pilots.noise_var[users], pilots.ageing[users]
        self._learn_ratio(*measure_ratio(*uplink, heard[users], error_var[users], self._subcarriers))
        if frame.plane_waves and not self._trust.chains_differ:
            self._later(partial(self._check_transfer, frame, users, reports))
        ratio_var = self._reciprocity.variance.mean()
        heard_var = error_var + ratio_var * mean_power(heard)
        moved = changed_share(track.rate, reports.time - track.looks.latest()[2])
        gain = track.observe("sounding", heard / self.ratio, heard_var, np.full(len(users), reports.time))
        # A user cannot see all of its error, such as echoes beyond the prefix. The pilots may hold half of the misfit.
        unowned = np.maximum(track.step + ratio_var - TRACK.surprise * moved, 0) * tuning.UNOWNED * (track.step > 0)
        error_var = (error_var + unowned * mean_power(sounding)) / np.abs(gain[:, 0]) ** 2
        self._later(self._memory.take(users, sounding / gain[..., None], error_var, reports.time))
        self._beam_reports = {user: report for user, report in self._beam_reports.items() if not users[user]}
        if frame.pilots.noise_var and reports.noise_var:
            levels = np.abs(gain[users, 0] / frame.gain[users, 0]) ** 2
            self._link_gain[users] = levels * frame.pilots.noise_var / reports.noise_var

    def take_beam_gains(self, beams: np.ndarray, reports: Mapping[int, CsiReport], time: float) -> None:
        """The frame's reports, by user, of (S, F, M) beams that were sounded at a time in seconds.

        A report is the (F, S) gains, the error variance of one of them, and the user's noise variance.
        """
        frame = self._latest()
        frame.beams, two_way, pilots = beams, beams[..., self._receive], frame.pilots
        teaches_ratios = np.count_nonzero(two_way) == np.count_nonzero(beams) and len(self._receive) > 1
        reports = {user: CsiReport(*each) for user, each in reports.items() if frame.present[user] and each[0].any()}
        changes, misfits = changed_share(self._track.rate, time - pilots.time), []
        for user, report in reports.items():
            self._beam_reports[user] = BeamReport(beams, report, time, pilots)
            if teaches_ratios:
                self._beam_ratios.add(two_way, pilots.of([user]), report, changes[user])
            elif frame.transferred is not None:
                predicted = np.sum(beams * frame.transferred[user], axis=-1).T
                change, _ = change_between(predicted, np.zeros(()), report.channel, report.error_var, self._subcarriers)
                misfits.append(float(change - changes[user]))
        self._trust.check_beams(misfits, self._beam_ratios.frames_needed(len(reports), len(beams)))
        if teaches_ratios and (found := self._beam_ratios.solve()):
            self._learn_ratio(*found)

    def estimate(self, time: float) -> ChannelEstimate:
        """The (K, F, M) downlink at a time in seconds, with its error; zero for a user that sent no pilots."""
        frame = self._latest()
        forecast = self._track.foresee(self._track.looks, time, True, self._predict)
        two_way = self._reciprocity.to_downlink(forecast.values, forecast.noise_var)
        channel, error_var, remembered = self._memory.estimate(forecast, *two_way, time, self._predict)
        self.ageing, gain = forecast.ageing, frame.gain * (self._link_gain**0.5 * frame.present)[:, None]
        channel *= gain.astype(np.complex64)[..., None]
        error_var *= np.abs(gain[:, :1]) ** 2
        csi = self._with_transfer(frame, ChannelEstimate(channel, error_var, frame.pilots.noise_var, time), remembered)
        reports = {user: report for user, report in self._beam_reports.items() if frame.present[user]}
        if not reports and frame.beams is None:
            return csi
        return with_beam_reports(csi, reports, self._changes_since(reports, time), frame.beams, self._subcarriers)

    def learn(self) -> None:
        """End the frame with the work that could wait."""
        while self._frame and self._frame.waiting:
            self._frame.waiting.pop(0)()
        self._track.learn()

    def _observe(self, kind: str, uplink: ChannelEstimate) -> tuple[ChannelEstimate, np.ndarray]:
        times = uplink.times if isinstance(uplink, Measurement) else np.full(len(uplink.channel), float(uplink.time))
        uplink = self._checked("uplink", uplink, len(self._receive))
        if len(times) != len(self._link_gain):
            self._begin(len(times))
        gain = self._track.observe(kind, uplink.channel, uplink.error_var.sum(axis=1) / len(self._receive), times)
        self._memory.note_look()
        return uplink, gain

    def _with_transfer(self, frame: _Frame, csi: ChannelEstimate, remembered: np.ndarray) -> ChannelEstimate:
        frame.transferred = None
        if frame.plane_waves is None or self._trust.discredited:
            return csi
        due = frame.present & self._trust.due
        if self._defer and (retried := due & self._trust.doubtful).any():
            self._later(lambda: self._trust.admit(retried, self._transfer(frame, retried, csi.time)))
            due &= ~retried
        if not due.any():
            return csi
        admitted, transfer = self._trust.admit(due, self._transfer(frame, due, csi.time))
        channel, error_var = joined(csi.channel, csi.error_var, transfer, self._transmit_only)
        alone = admitted & ~remembered
        channel[alone], error_var[alone] = transfer.channel[alone], transfer.error_var[alone]
        channel[~admitted], error_var[~admitted] = csi.channel[~admitted], csi.error_var[~admitted]
        basis = None if transfer.error_basis is None else transfer.error_basis * alone[:, None, None]
        frame.transferred = channel
        return replace(csi, channel=channel.astype(np.complex64), error_var=error_var, error_basis=basis)

    def _transfer(self, frame: _Frame, users: np.ndarray, time: float) -> ChannelEstimate:
        """The plane waves of the users that a (K,) mask marks, with the two-way antennas' ratios."""
        assert frame.plane_waves is not None
        found = self._checked("transfer", frame.plane_waves(np.flatnonzero(users).tolist(), time), self._antennas)
        channel, error_var = found.channel.copy(), found.error_var.copy()
        channel[..., self._receive] *= self.ratio
        error_var[:, self._receive] += np.outer(mean_power(frame.pilots.channel), self._reciprocity.variance)
        return scale_users(replace(found, channel=channel, error_var=error_var), self._link_gain)

    def _check_transfer(self, frame: _Frame, users: np.ndarray, reports: ChannelEstimate) -> None:
        if (users := users & self._trust.due).any():
            self._trust.check(users, self._transfer(frame, users, reports.time), reports, self._subcarriers)

    def _changes_since(self, reports: Mapping[int, BeamReport], time: float) -> np.ndarray:
        """(K,) how far each channel will have moved from its report of beams by a time in seconds."""
        now, rate = self._latest().pilots, self._track.rate
        changes = changed_share(rate, time - now.time)
        for user, report in reports.items():
            if report.pilots is now:
                changes[user] = changed_share(rate[user], time - report.time)
            else:
                older = report.pilots.channel[user], report.pilots.error_var[user].mean()
                change, noise = change_between(*older, now.channel[user], now.error_var[user].mean(), self._subcarriers)
                changes[user] = min(changes[user] + change + noise / 2, 1.0)
        return changes

    def _learn_ratio(self, ratio: np.ndarray, error_var: np.ndarray) -> None:
        self._reciprocity.update(ratio, error_var)
        self._trust.take_ratio(self.ratio)

    def _later(self, work: Callable[[], object]) -> None:
        if self._defer:
            self._latest().waiting.append(work)
        else:
            work()

    def _latest(self) -> _Frame:
        if self._frame is None:
            raise ValueError("there are no pilots yet; call take_pilots first, in every frame")
        return self._frame

    def _checked(self, name: str, csi: ChannelEstimate, antennas: int) -> ChannelEstimate:
        if isinstance(csi, Measurement):  # The link's own.
            return csi
        channel = finite_array(f"{name}.channel", csi.channel, "users, subcarriers, antennas")
        if channel.shape[1:] != (shape := (len(self._subcarriers), antennas)):
            raise ValueError(f"{name}.channel has the shape {channel.shape}, but each user's must be {shape}")
        error_var = broadcast(f"{name}.error_var", variance(f"{name}.error_var", csi.error_var), channel.shape[::2])
        return ChannelEstimate(channel, error_var, csi.noise_var, csi.time, csi.error_basis)
