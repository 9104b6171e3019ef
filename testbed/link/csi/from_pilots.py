"""The methods that work from pilots: a transfer, carried on to the time of the downlink."""

from dataclasses import dataclass, replace

import numpy as np

from dsp.array.calibration import Calibration
from dsp.csi import ChannelEstimate, Measurement
from dsp.mimo.transfer_error import path_basis
from dsp.motion.ageing import aged_var, ageing_rate, change_between, changed_share
from dsp.motion.alignment import mean_power
from dsp.motion.looks import no_looks
from dsp.motion.tuning import FULL_LOOKS
from dsp.transfer.result import Paths
from testbed.link.csi.source import Findings, TrackedSource, by_user, follow
from testbed.link.csi.transfers import PilotTransfer, Transferred
from testbed.settings.link import LinkSettings


@dataclass
class _Frame:
    """What lasts from one set of pilots to the next."""

    pilots: Measurement
    gain: np.ndarray  # (users, F) that turns the track onto them
    before: tuple[np.ndarray, np.ndarray, np.ndarray]  # the track's look before them, its error and its time
    transferred: Transferred | None = None


class FromPilots(TrackedSource):
    """The latest transfers are filtered by the Doppler spectrum of the pilots, or the newest is held.

    Where a method foresees how single paths turn, and that leaves less unforeseen, its own prediction serves instead.
    """

    def __init__(self, settings: LinkSettings, transfer: PilotTransfer) -> None:
        super().__init__(settings)
        layout, self._geometry, self._transfer = settings.layout, settings.geometry, transfer
        self._receive = list(layout.receive)
        self._predict &= transfer.predicts
        self._transfers = no_looks(layout.ports, FULL_LOOKS, len(layout.subcarriers), layout.antennas)
        self._frame: _Frame | None = None

    def only(self, users: list[int]) -> None:
        """Transfer the latest pilots of these users alone, unless that is done already."""
        frame = self._frame
        if frame and (frame.transferred is None or not frame.transferred.nmse.keys() >= set(users)):
            combs = (comb.of(users) for comb in frame.pilots.combs)
            self._transferred(frame, replace(frame.pilots, combs=tuple(comb for comb in combs if comb.users.size)))

    def learn(self) -> None:
        """End a frame with the slow work."""
        super().learn()
        self._transfer.learn()

    def _take_pilots(self, pilots: Measurement) -> None:
        before = self._track.looks.latest()
        self._frame = _Frame(pilots, follow(self._track, pilots), before)

    def _take_sounding(self, sounding: Measurement) -> None:
        """A sounding only judges these methods, but the probe's report of it brings the chains up to date."""
        if self._frame:
            self._frame.pilots = replace(self._frame.pilots, chains=sounding.chains)

    def _transferred(self, frame: _Frame, pilots: Measurement) -> Transferred:
        frame.transferred = now = self._transfer.transfer(pilots)
        if self._predict:
            error_var = now.error_var.mean(axis=1)
            aligned = now.channel * (1 / frame.gain).astype(np.complex64)[..., None]
            self._transfers.add(error_var > 0, aligned, error_var / abs(frame.gain[:, 0]) ** 2, pilots.times)
        return now

    def _open_loop(self, time: float) -> ChannelEstimate | None:
        if (frame := self._frame) is None:
            return None
        pilots, now = frame.pilots, frame.transferred or self._transferred(frame, frame.pilots)
        held, paths = changed_share(self._track.rate, time - pilots.times), dict(now.paths)
        channel, error_var = now.channel * np.sqrt(1 - held, dtype=np.float32)[:, None, None], now.error_var.copy()
        ageing = np.repeat(held[:, None], error_var.shape[1], axis=1)
        if self._predict and self._track.proven.any():
            # A transfer's errors allow a cruder filter than the pilots' do.
            for looks, antennas in ((self._transfers, slice(None)), (self._track.looks, self._receive)):
                ahead = self._track.foresee(looks, time)
                for user in np.flatnonzero(ahead.predicted & error_var.any(axis=1)).tolist():
                    channel[user][:, antennas] = ahead.values[user] * frame.gain[user, :, None]
                    ageing[user, antennas] = ahead.ageing[user]
                    error_var[user, antennas] += ahead.noise_var[user] * abs(frame.gain[user, 0]) ** 2
            error_var *= now.error_var > 0
        unforeseen = np.vecdot(ageing, error_var > 0) / np.maximum(np.count_nonzero(error_var, axis=1), 1)
        for user in now.paths if self._predict else ():
            if (turned := self._turned(frame, user, time)) and turned[1] < ageing[user].min():
                channel[user], unforeseen[user], paths[user] = turned
                ageing[user], error_var[user] = unforeseen[user], now.error_var[user]
        self.findings = Findings(
            expected_nmse={user: own + max(1 - own, 0) * float(unforeseen[user]) for user, own in now.nmse.items()},
            transfer_nmse=now.nmse,
            ageing=by_user(unforeseen, pilots.users),
            paths=paths,
        )
        csi = self._aged(ChannelEstimate(channel, error_var, pilots.noise_var, time), ageing)
        return csi if pilots.chains is None else from_the_dacs(csi, pilots.chains)

    def _turned(self, frame: _Frame, user: int, time: float) -> tuple[np.ndarray, float, Paths] | None:
        """The method's own prediction, and the share that it misses: run backwards, it must meet the look before."""
        assert frame.transferred is not None
        pilots, (before, before_var, then) = frame.pilots, (each[user] for each in frame.before)
        horizon, age = time - pilots.times[user], pilots.times[user] - then
        ahead = self._transfer.turned(user, horizon)
        if ahead is None or (behind := self._transfer.turned(user, -age)) is None:
            return None
        backcast = pilots.channel[user] + behind[0][:, self._receive]
        error_var = pilots.error_var[user].mean()
        missed, _ = change_between(backcast, error_var, before, before_var, self._layout.subcarriers)
        unforeseen = max(ahead[1], float(changed_share(ageing_rate(missed, age), horizon)))
        return (frame.transferred.channel[user] + ahead[0]) * (1 - unforeseen) ** 0.5, unforeseen, ahead[2]

    def _aged(self, csi: ChannelEstimate, ageing: np.ndarray) -> ChannelEstimate:
        """Add the error of a (users, M) share of ageing. Where it outweighs the transfer's, it lies along the paths."""
        sending, findings, error_basis = csi.error_var > 0, self.findings, None
        power = mean_power(csi.channel) * sending.shape[1] / np.maximum(sending.sum(axis=1), 1)
        variance = aged_var(power[:, None], ageing) * sending
        for user in (user for user in findings.paths if ageing[user].min() > findings.transfer_nmse[user]):
            basis, share = path_basis(findings.paths[user], csi.channel[user], self._geometry)
            error_basis = np.zeros((len(ageing), *basis.shape), complex) if error_basis is None else error_basis
            error_basis[user] = basis * np.sqrt(share * variance[user].mean())
            variance[user] *= 1 - share
        return replace(csi, error_var=csi.error_var * (1 - ageing) + variance, error_basis=error_basis)


def from_the_dacs(csi: ChannelEstimate, chains: Calibration) -> ChannelEstimate:
    """An estimate at the antennas -> the same behind the transmit chains."""
    middle = chains.transmit[len(chains.transmit) // 2]
    return replace(
        csi,
        channel=chains.to_transmitters(csi.channel).astype(np.complex64),
        error_var=csi.error_var * np.mean(np.abs(chains.transmit) ** 2, axis=0),
        error_basis=None if csi.error_basis is None else csi.error_basis * middle,
    )
