"""A user's wideband transfers: a function, or a class with a memory.

Both work at the antennas, and on the scale and timing of `testbed.dataset`, whatever the radios' gains and delays are.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dsp.array.calibration import Calibration
from dsp.array.geometry import ArrayGeometry
from dsp.checks import broadcast, complex64_array, variance
from dsp.csi import ChannelEstimate, Measurement
from dsp.delay import bulk_delay, delay_ramp
from dsp.mimo.error import total_error_var
from dsp.motion.alignment import mean_power
from testbed import plugins
from testbed.link.csi.from_pilots import from_the_dacs
from testbed.link.csi.source import Findings
from testbed.link.csi.transfers import PilotTransfer, Transferred
from testbed.settings.link import LinkSettings

_LEAST_ERROR = 1e-9
"""Of the pilots' noise. The link takes an antenna with no error at all for one that does not transmit."""


class Units:
    """The scale on which the users' channels have had unit power, on average so far."""

    def __init__(self, subcarriers: np.ndarray) -> None:
        self._subcarriers, self._summed_snr, self._looks = subcarriers, 0.0, 0

    @property
    def noise_var(self) -> float:
        """On that scale."""
        return self._looks / self._summed_snr if self._summed_snr else 1.0

    def count(self, csi: ChannelEstimate) -> None:
        """Take the users of one more measurement into the average."""
        power = mean_power(csi.channel).astype(float)
        self._summed_snr += power.sum() / _noise(csi)
        self._looks += int(np.count_nonzero(power))

    def onto(self, csi: ChannelEstimate) -> tuple[ChannelEstimate, np.ndarray]:
        """A copy on that scale, with each user's strongest path at delay 0, and the (K, F, 1) gain that it took."""
        power = self.noise_var / _noise(csi)
        ramp = delay_ramp(-bulk_delay(csi.channel.mT, self._subcarriers), self._subcarriers)
        gain = (power**0.5 * ramp).astype(np.complex64)[..., None]
        return replace(csi, channel=csi.channel * gain, error_var=csi.error_var * power, noise_var=self.noise_var), gain


class OwnFunction(PilotTransfer):
    """The link follows and predicts its results, as it does those of a built-in method."""

    def __init__(self, settings: LinkSettings, name: str) -> None:
        super().__init__(settings)
        self._name, self._units = name, Units(settings.layout.subcarriers)

    def transfer(self, pilots: Measurement) -> Transferred:
        """Of the users whose pilots were heard."""
        channel = np.zeros((*pilots.channel.shape[:2], self._geometry.antennas), np.complex64)
        error_var, users = np.zeros(channel.shape[::2]), pilots.users
        if not users.size:
            return Transferred(channel, error_var)
        heard = ChannelEstimate(pilots.channel[users], pilots.error_var[users], pilots.noise_var, pilots.time)
        found, nmse = apply_wideband(self._name, heard, self._receive, self._geometry, self._units)
        channel[users], error_var[users] = found.channel, found.error_var
        return Transferred(
            channel, error_var, {} if nmse is None else dict(zip(users.tolist(), nmse.tolist(), strict=True))
        )


def apply_wideband(
    name: str, uplink: ChannelEstimate, receive: np.ndarray, geometry: ArrayGeometry, units: Units
) -> tuple[ChannelEstimate, np.ndarray | None]:
    """A wideband function's (K, F, M) result on the scale of `uplink`, and the (K,) NMSE that it states, if any."""
    transfer = plugins.wideband_transfer(name)
    assert transfer is not None
    units.count(uplink)
    csi, gain = units.onto(uplink)
    unstated = csi.error_var.mean(axis=1, keepdims=True)
    with plugins.blamed_on("transfer", name):
        result = transfer.part(csi, receive.copy(), geometry)
        found = _checked(result, (*uplink.channel.shape[:2], geometry.antennas), unstated, csi)
    channel, error_var = found.channel / gain, total_error_var(found) / np.abs(gain[:, 0]) ** 2
    if not isinstance(result, ChannelEstimate):
        return replace(uplink, channel=channel, error_var=error_var), None
    # A model must not spoil the antennas that need none.
    better = uplink.error_var < error_var[:, receive]
    channel[..., receive] = np.where(better[:, None], uplink.channel, channel[..., receive])
    error_var[:, receive] = np.where(better, uplink.error_var, error_var[:, receive])
    error = error_var.mean(axis=1)
    return replace(uplink, channel=channel, error_var=error_var), error / (error + mean_power(channel))


class OwnSource:
    """A class of the user's gets every measurement, and does any prediction itself."""

    def __init__(self, settings: LinkSettings, name: str, make: Any) -> None:
        layout, self._name = settings.layout, name
        self._shape, self._units = (layout.ports, len(layout.subcarriers), layout.antennas), Units(layout.subcarriers)
        self._chains: Calibration | None = None
        self._pilots: ChannelEstimate | None = None
        self.findings = Findings()
        with plugins.blamed_on("transfer", name):
            self._source = make(np.array(layout.receive), settings.geometry)

    def observe(self, measurement: Measurement) -> None:
        """Hand on a copy of it, at the antennas."""
        self._chains = measurement.chains or self._chains
        if measurement.kind in ("requests", "pilots"):
            self._units.count(measurement)
        elif self._chains is not None:
            measurement = _at_the_antennas(measurement, self._chains.transmit)
        scaled: Any = self._units.onto(measurement)[0]
        beams = None if measurement.beams is None else measurement.beams.copy()
        if measurement.kind == "pilots":
            self._pilots = replace(scaled, error_var=scaled.error_var.mean(axis=1, keepdims=True))
        with plugins.blamed_on("transfer", self._name):
            self._source.observe(replace(scaled, times=measurement.times.copy(), beams=beams, combs=(), chains=None))
        self.findings = replace(self.findings, from_sounding=measurement.kind == "sounding")

    def estimate(self, time: float) -> ChannelEstimate | None:
        """Its (users, F, M) channel, from the DACs; None if it knows nothing yet."""
        if (pilots := self._pilots) is None:
            return None
        with plugins.blamed_on("transfer", self._name):
            if (result := self._source.estimate(time)) is None:
                return None
            csi = replace(_checked(result, self._shape, pilots.error_var, pilots), time=time)
        self.findings = replace(self.findings, expected_nmse=None if isinstance(result, ChannelEstimate) else {})
        return csi if self._chains is None else from_the_dacs(csi, self._chains)

    def learn(self) -> None:
        """End a frame with its slow work."""
        with plugins.blamed_on("transfer", self._name):
            self._source.learn()


def _checked(result: Any, shape: tuple[int, ...], unstated: np.ndarray, given: ChannelEstimate) -> ChannelEstimate:
    """What a part returned, on the scale of what it was `given`. A bare array has the (K, 1) `unstated` error."""
    found = result if isinstance(result, ChannelEstimate) else ChannelEstimate(result, unstated, given.noise_var)
    channel = complex64_array("its channel", found.channel, "...").copy()
    if channel.shape != shape:
        raise ValueError(f"its channel has the shape {channel.shape}, not {shape}")
    error_var = broadcast("its error_var", variance("its error_var", found.error_var), shape[::2], float)
    basis = found.error_basis
    if basis is not None:
        basis = complex64_array("its error_basis", basis, "users, rank, antennas")
        if basis.shape[::2] != shape[::2]:
            raise ValueError(f"its error_basis has the shape {basis.shape}, not ({shape[0]}, rank, {shape[2]})")
    return ChannelEstimate(channel, np.maximum(error_var, _LEAST_ERROR * given.noise_var), given.noise_var, 0.0, basis)


def _at_the_antennas(report: Measurement, transmit: np.ndarray) -> Measurement:
    """A report of what the DACs sent, without their (F, M) chains."""
    if report.beams is not None:
        return replace(report, beams=report.beams * transmit)
    error_var = report.error_var * np.mean(np.abs(transmit) ** -2.0, axis=0)
    return replace(report, channel=(report.channel / transmit).astype(np.complex64), error_var=error_var)


def _noise(csi: ChannelEstimate) -> float:
    return max(csi.noise_var, 1e-30)
