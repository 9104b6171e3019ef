"""A quick answer for one user's channel from its latest full fit, with the learning left until afterwards.

Angles, delays and the diffuse spectrum change slowly. A frame is first aligned with the fit in gain, phase and timing.
If what then differs is noise, the fit still holds. If the difference is small, the known paths are refined and the
known Wiener filters are applied to it. Otherwise the channel is fitted in full.
"""

import math

import numpy as np
from scipy.special import gammainccinv

from dsp.motion.alignment import best_fit, mean_power
from dsp.transfer.auto import tuning
from dsp.transfer.auto.band import delay_profile
from dsp.transfer.auto.blend import normalise
from dsp.transfer.auto.lattice import Band
from dsp.transfer.auto.one_band import BandFit, fit_band
from dsp.transfer.auto.paths.refine import add_paths, refine, steering_vectors

_LEAST_COHERENCE = 0.5  # With less, two frames' signals cannot be aligned.
_LEAST_WEIGHT = 0.05  # A model with less is not worth updating.
_NOISE_MARGIN = 0.05  # How far the noise may be from its estimate, beside what the size of the data leaves open.
_FALSE_PEAKS = 0.01  # The share of frames in which noise alone passes for a change.


class FitCache:
    """Keeps the latest full fit of one user's channel.

    Attributes:
        is_still: whether the last frame's answer was that fit as it stood.
    """

    def __init__(self) -> None:
        self._fit: BandFit | None = None
        self._pending: tuple[np.ndarray, float, Band] | None = None
        self._frames, self.is_still, self._is_moving = 0, False, False

    def fit(self, uplink: np.ndarray, noise_var: float, band: Band, defer: bool) -> BandFit:
        """Fit an (S, N) uplink. With `defer`, answer quickly if the channel allows, and leave the rest to `learn`."""
        self.learn()
        old, self.is_still = self._fit, False
        if defer and old and old.band == band and (new := _aligned(old, uplink, noise_var)):
            change = _change(old, new)
            # A change too small to show could still spoil a fit that is much cleaner than the noise.
            self.is_still = change < math.inf and old.fit.error[0] > tuning.HELD_ERROR * old.noise
            self._frames, self._is_moving = self._frames + 1, not self.is_still
            if quick := new if self.is_still else _updated(old, new):
                if change > tuning.SUSPICIOUS or self._frames >= tuning.MOST_FRAMES:
                    self._pending = uplink, noise_var, band
                return quick
        self._fit, self._frames = fit_band(uplink, noise_var, band), 0
        return self._fit

    def learn(self) -> None:
        """Fit a frame that had a quick answer in full, if it is time to, and make the next answer quicker."""
        if self._pending:
            self._fit, self._frames = fit_band(*self._pending), 0
        for term in self._fit.terms if self._fit and self._is_moving else ():
            for wiener in term.filter.filters if term.filter and term.weight > _LEAST_WEIGHT else ():
                wiener.prepare()
        self._pending, self._is_moving = None, False


def _aligned(old: BandFit, uplink: np.ndarray, noise_var: float) -> BandFit | None:
    """The old fit with the new data, at their gain, phase and timing; None if they are of another channel."""
    data, stated, scale = normalise(uplink, noise_var)
    noise, pilots = old.noise * stated / old.stated_noise, old.band.pilots
    least = max(_LEAST_COHERENCE * math.sqrt(max(1 - noise, 0) * max(1 - old.noise, 0)), 5 * data.size**-0.5)
    # The filters were made for an SNR. No delay can match better than a free phase on each subcarrier, which is quick.
    if not 0.5 < noise / old.noise < 2 or abs(np.vecdot(old.data, data)).sum() < least * data.size:
        return None
    gain, delay = best_fit(old.data, data, pilots)
    if abs(gain) < least:
        return None
    if step := old.band.lattice.steps.sum():  # A comb shows whole cycles of no delay: keep the strongest nearest zero.
        delay -= np.rint(delay * step + old.paths[np.hypot(*old.paths[:, :2].T).argmax(), -1]) / step
    data *= (np.exp(2j * np.pi * delay * pilots) * abs(gain) / gain)[:, None]
    return old._replace(scale=scale * gain / abs(gain), delay=float(delay), data=data, noise=noise)


def _margin(data: np.ndarray) -> float:
    """The factor by which the power of noise on such data may pass what was estimated."""
    return 1 + _NOISE_MARGIN + 4 * data.size**-0.5


def _change(old: BandFit, new: BandFit) -> float:
    """By how many deviations the data differ beyond noise, at the delays where the channel is.

    It is infinite if they plainly differ, in all or at any one delay.
    """
    (subcarriers, receivers), noise = old.data.shape, old.noise + new.noise
    profile, moved = (
        delay_profile(each, old.band.lattice, 1) * subcarriers for each in (old.data, new.data - old.data)
    )
    highest = (1 + _NOISE_MARGIN) * gammainccinv(receivers, _FALSE_PEAKS / len(moved)) / receivers
    if moved.mean() > _margin(old.data) * noise or moved.max() > highest * noise:
        return math.inf
    weights = np.sqrt(np.maximum(profile - old.noise, 1e-30))  # By amplitude, which leaves the weaker delays a say.
    return float((moved / (moved.mean() or 1) - 1) @ weights * np.sqrt(receivers / (weights @ weights)))


def _updated(old: BandFit, new: BandFit) -> BandFit | None:
    """The fit brought up to the new data; None if they have changed more than it can follow."""
    array, band, margin = old.band.array, old.band.lattice, _margin(old.data)
    paths, residual, _, _ = refine(new.data, old.paths, array.axis.observed, band.axis.observed, new.noise)
    shrinkage = 1 - (1 - old.fit.probability[0]) * array.unobserved if len(old.terms) > 1 else 1.0
    terms = [term for term in old.terms if term.weight > _LEAST_WEIGHT]
    channel, error, total = old.fit.channel, old.fit.error[0], sum(term.weight for term in terms)
    for term in terms:
        change = residual - old.residual if term.has_paths else new.data - old.data
        excess = max(mean_power(change) - margin * (new.noise + old.noise), 0)
        if excess > tuning.MOST_CHANGE * error:
            return None
        update, left = term.filter.apply(change) if term.filter else (np.zeros_like(channel[0]), change)
        missed = mean_power(term.residual + left) - margin * max(new.noise / old.noise, 1) * mean_power(term.residual)
        if missed > 0 and _is_gathered(delay_profile(left, band, 1)):
            return None
        for sign, each in ((1.0, paths), (-1.0, old.paths)) if term.has_paths else ():
            add_paths(update, sign, each, *steering_vectors(each, array.axis.wanted, band.axis.wanted))
        channel = channel + term.weight / total * shrinkage * update
        error += term.weight / total * excess
    return new._replace(paths=paths, fit=old.fit._replace(channel=channel, error=np.array([error])))


def _is_gathered(profile: np.ndarray) -> bool:
    """At one delay, as a new path is. A full fit would explain that, but interference no better than a quick one."""
    return bool(profile.max() > (np.log(len(profile)) + 1) * profile.mean())
