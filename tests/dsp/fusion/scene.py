"""Users in rich scattering in front of uncalibrated chains, measured as a base station would have them."""

import numpy as np

from dsp import ChannelEstimate, ChannelFusion
from dsp.csi import CsiReport
from dsp.metrics import aligned_nmse
from dsp.mimo.error import mean_error_var
from tests.dsp.transfer.plain_numpy import complex_normal

BAND = np.arange(-12, 12)


def decibels(power):
    return 10 * np.log10(power)


class Scene:
    """Each of a user's paths lands on the array in a way of its own, and turns with the distance walked."""

    def __init__(self, seed, users=4, antennas=16, receivers=4, paths=40, spread=0.0, noise=1e-3, calibrated=False):
        self.rng, self.noise, self._shape = np.random.default_rng(seed), noise, (users, paths, antennas)
        self.receive = np.sort(self.rng.choice(antennas, receivers, replace=False))
        self.transmit_only = np.setdiff1d(np.arange(antennas), self.receive)
        self.fusion = ChannelFusion(self.receive, antennas, BAND)
        self._delays = np.linspace(0, spread, paths)
        self._cosines = self.rng.uniform(-1, 1, (users, paths))
        self.gains = 0.5, 2
        """Between which that of each measurement lies."""
        self.walked = np.zeros(users)
        """In wavelengths."""
        self.redraw()
        self.restart(calibrated)

    def redraw(self):
        self._signatures = complex_normal(self.rng, *self._shape) / self._shape[1] ** 0.5

    def restart(self, calibrated=False):
        shape = (2, 1, self._shape[2])
        gain = 10 ** (self.rng.normal(0, 1, shape) / 20) * np.exp(2j * np.pi * self.rng.random(shape))
        chains = gain * np.exp(-2j * np.pi * self.rng.normal(0, 0.01, shape) * BAND[:, None])
        self.transmit, self.hear = np.ones_like(chains) if calibrated else chains

    @property
    def air(self):
        turns = (self._cosines * self.walked[:, None])[:, None] - self._delays * BAND[:, None]
        return np.exp(2j * np.pi * turns) @ self._signatures

    @property
    def downlink(self):
        return self.air * self.transmit

    def measured(self, values, time=0.0):
        """With noise, and with a gain, a phase and a delay that are new for each user."""
        shape = (len(values), 1, 1)
        gain = self.rng.uniform(*self.gains, shape) * np.exp(2j * np.pi * self.rng.random(shape))
        ramp = np.exp(-2j * np.pi * self.rng.uniform(-0.1, 0.1, shape) * BAND[:, None])
        noisy = (values + self.noise**0.5 * complex_normal(self.rng, *values.shape)) * gain * ramp
        return ChannelEstimate(noisy, self.noise * abs(gain[..., 0]) ** 2, 0.0, time)

    def pilots(self, time, **options):
        self.uplink = self.measured((self.air * self.hear)[..., self.receive], time)
        self.fusion.take_pilots(self.uplink, **options)

    def sound(self, time, lost=()):
        reports = self.measured(self.downlink, time)
        reports.channel[list(lost)] = 0
        self.fusion.take_soundings(reports)

    def sound_beams(self, beams, time, lost=()):
        found = self.measured(np.einsum("kfm,sfm->kfs", self.downlink, beams))
        reports = {k: CsiReport(row, found.error_var[k, 0], 0.0) for k, row in enumerate(found.channel)}
        self.fusion.take_beam_gains(beams, {k: each for k, each in reports.items() if k not in lost}, time)

    def errors(self, time):
        """Each user's true and expected NMSE."""
        csi = self.fusion.estimate(time)
        error_var = mean_error_var(csi)
        expected = error_var / (error_var + np.mean(abs(csi.channel) ** 2, axis=(1, 2)))
        return aligned_nmse(csi.channel, self.downlink, BAND), expected

    def ratio_error(self):
        return aligned_nmse(self.fusion.ratio, (self.transmit / self.hear)[:, self.receive], BAND)


class Waves:
    """A stand-in for the plane-wave transfer, with a true and a claimed error at the antennas that only transmit."""

    def __init__(self, scene, true, claimed):
        self.scene, self.true, self.claimed, self.calls = scene, true, claimed, 0

    def __call__(self, users, time):
        scene, self.calls = self.scene, self.calls + 1
        air, heard = scene.air, scene.air[..., scene.receive]
        mixed = (1 - self.true) ** 0.5 * air + self.true**0.5 * complex_normal(scene.rng, len(air), 1, air.shape[2])
        channel, error_var = mixed * (1 - self.claimed) ** 0.5, np.full(air.shape[::2], self.claimed)
        channel[..., scene.receive], error_var[:, scene.receive] = heard, 1e-4
        own = np.vecdot(heard, scene.uplink.channel) / np.vecdot(heard, heard)
        self.last = ChannelEstimate(channel * own[..., None], error_var * np.mean(abs(own) ** 2, 1)[:, None], 0)
        return self.last
