"""Follows each user's channel from look to look, and says what it will be at a later time."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dsp.delay import delay_ramp
from dsp.motion import tuning
from dsp.motion.ageing import ageing_rate, change_between, changed_share
from dsp.motion.alignment import best_fit, mean_power
from dsp.motion.spectrum import DopplerSpectra, Looks


class Forecast(NamedTuple):
    """What is known of some looks' channel at one time, at the track's gain, phase and timing."""

    values: np.ndarray  # (K, F, antennas), shrunk by what is not foreseen
    noise_var: np.ndarray  # (K,) of one entry, from the looks' own errors
    ageing: np.ndarray  # (K,) the share of the channel that is not foreseen
    predicted: np.ndarray  # (K,) false where the newest look is merely held


class Track:
    """K users' channels at some antennas, from looks that each have a gain, a phase and a delay of their own.

    Each look is turned onto the forecast for its time. A forecast is the Wiener filter of the user's Doppler spectrum
    for as long as that has foreseen the looks better than holding the newest would have. Where looks come too seldom
    for that, the newest is held, and ages at the rate that the looks last showed.

    Attributes:
        looks: the latest.
        rate: (K,) for `changed_share`, in 1/s^2.
        step: (K,) the change from each user's last look but one to its last.
        surprise: (K,) the share of that look which its forecast missed, beyond any reasonable expectation.
        began: (K,) when each user's track began, in seconds. Earlier looks are not aligned with it.
    """

    def __init__(self, users: int, antennas: int, subcarriers: np.ndarray) -> None:
        self._subcarriers, self._spectra = subcarriers, DopplerSpectra(users)
        self.looks = Looks(users, tuning.LOOKS, len(subcarriers), antennas)
        self.rate, self.step, self.surprise, self.began = np.zeros((4, users))
        self._record = np.zeros((3, users))
        """Means of what the filter missed, of what it expected to, and of what holding missed."""
        self._levels: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((2, users)))
        """For each kind of look, its amplitude and how many looks agree on that."""
        self._highest_rate = np.full(users, np.inf)
        """That the change since the last frame allows."""
        self._in_frame = np.zeros(users, bool)

    def observe(self, kind: str, values: np.ndarray, error_var: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Take (K, F, antennas) values, zero for a user with no look, with their (K,) error variance and times.

        Looks of one `kind` are expected at one level. Returns the (K, F) gain that turns the track onto them.
        """
        power = mean_power(values).astype(float)
        present, (last, last_var, last_time) = power > 0, self.looks.latest()
        followed = present & self.looks.known & (time >= last_time)
        expected, noise_var, ageing = self._spectra.predict(self.looks, time) if self._has_history else (last, 0, 0)
        faint = mean_power(expected) < 1e-6
        expected = np.where(faint[:, None, None], last, expected) if faint.any() else expected
        fit, delay = best_fit(expected, values, self._subcarriers)
        missed = np.maximum(1 - np.abs(fit) ** 2 * mean_power(expected) / (power + 1e-300), 0)
        continued, own_noise = followed & (missed < tuning.REPLACED), error_var / (power + 1e-300)
        turn = np.exp(1j * np.angle(fit))[:, None] * delay_ramp(delay, self._subcarriers)
        aligned = values * turn.conj().astype(np.complex64)[..., None]
        step, noise = change_between(last, last_var, aligned, error_var, None)
        size = np.sqrt(power / np.where(continued, mean_power(last), 1))
        level = self._level(kind, size, (step + noise / values.shape[1]) / values.shape[2], present, continued)
        aligned /= level[:, None, None]

        self.step = np.where(present, np.where(followed, step, 1), self.step)
        held = changed_share(self.rate, time - last_time) + noise
        foreseen = ageing + noise_var + own_noise
        limit = tuning.SURPRISE * np.where(self.proven, foreseen * self._optimism, held)
        self.surprise = np.where(followed, np.maximum(missed - limit, 0), self.surprise * ~present)
        if self._has_history:
            self._record += tuning.MEMORY * continued * (np.stack([missed, foreseen, step + noise]) - self._record)
        self._measure_rate(followed & (time > last_time), step, noise / values.shape[2] ** 0.5, time - last_time)
        self._begin(present & ~continued, time)
        self.looks.add(present, aligned, error_var / level**2, time)
        self._in_frame |= present
        return turn * level[:, None]

    def foresee(self, looks: Looks, time: float | np.ndarray, smooth: bool = False, predict: bool = True) -> Forecast:
        """The channel at a time in seconds, from these or any other looks that are aligned with the track.

        Args:
            smooth: filter the looks of a user who stands still too, for less noise.
            predict: with False, the channel is taken for that of the newest look's time.
        """
        values, noise_var, newest = looks.latest()
        ageing = changed_share(self.rate, time - newest)
        values *= np.sqrt(1 - ageing, dtype=np.float32)[:, None, None]
        noise_var = noise_var * (1 - ageing) * looks.known
        wanted = self.proven & (self.surprise == 0) & (newest >= self.began) & looks.known
        wanted &= smooth | (predict & (ageing > noise_var))
        if not wanted.any():
            return Forecast(values, noise_var, ageing, wanted)
        looks.forget((looks.time < self.began[:, None]) & wanted[:, None])
        filtered, left_var, unforeseen = self._spectra.predict(looks, np.where(predict, time, newest))
        unforeseen = np.minimum((unforeseen + left_var) * self._optimism - left_var, 1)
        if not predict:
            filtered *= np.sqrt(1 - ageing, dtype=np.float32)[:, None, None]
            unforeseen += (1 - unforeseen) * ageing
        wanted &= left_var + unforeseen < noise_var + ageing
        values[wanted], noise_var[wanted], ageing[wanted] = filtered[wanted], left_var[wanted], unforeseen[wanted]
        return Forecast(values, noise_var, ageing, wanted)

    def assume_rate(self, rate: np.ndarray) -> None:
        """Take (K,) rates that are known from elsewhere. Where one is higher, the track has missed something."""
        self.surprise += rate > self.rate
        self.rate = np.maximum(self.rate, rate)

    def learn(self) -> None:
        """End a frame, and learn the spectra from its looks."""
        learning = self._in_frame & (self.looks.latest()[2] > self.began)
        if learning.any():
            self._spectra.learn(self.looks, learning)
        self._in_frame[:], self._highest_rate[:] = False, np.inf

    @property
    def _has_history(self) -> bool:
        """With one look, any filter gives that look."""
        return bool(self.looks.newest.any() or self._record.any())

    @property
    def proven(self) -> np.ndarray:
        """(K,) whose filter has lately done better than holding."""
        return self._record[0] < self._record[2]

    @property
    def _optimism(self) -> np.ndarray:
        """(K,) how many times more the filter has missed than it expected to."""
        return np.maximum(self._record[0] / (self._record[1] + 1e-300), 1)

    def _level(
        self, kind: str, fitted: np.ndarray, fitted_var: np.ndarray, present: np.ndarray, continued: np.ndarray
    ) -> np.ndarray:
        """(K,) amplitudes. A radio's gain seldom changes, and fitting it to every look would distort the fading."""
        level, count = self._levels[kind]
        steady = continued & ((fitted - level) ** 2 < 9 * fitted_var * fitted**2)
        count[present] = (count * steady + 1)[present]
        level[present] += (fitted - level)[present] / count[present]
        return np.where(present, level, 1)

    def _measure_rate(self, users: np.ndarray, change: np.ndarray, spread: np.ndarray, seconds: np.ndarray) -> None:
        """The long time between frames measures a slow change far better, but it can miss whole turns."""
        lowest, likely, highest = ageing_rate(change + np.array([[-3], [-1], [3]]) * spread, seconds)
        between = users & ~self._in_frame & (change < tuning.SAME_CHANNEL)
        within = users & self._in_frame & ((lowest > self._highest_rate) | np.isinf(self._highest_rate))
        self.rate = np.where(between | within, likely, self.rate)
        self._highest_rate[between] = highest[between]

    def _begin(self, users: np.ndarray, time: np.ndarray) -> None:
        if users.any():
            self.looks.forget(users)
            self._spectra.forget(users)
            self.began[users], self._record[:, users] = time[users], 0
