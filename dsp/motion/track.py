"""Follows each user's channel from look to look, and says what it will be at a later time."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dsp.motion import track_kernels, tuning
from dsp.motion.alignment import best_ramp
from dsp.motion.looks import Looks, no_looks
from dsp.motion.spectrum import FIRST_POWER, learn_spectrum
from dsp.motion.track_kernels import ALIGN, HOLD, MOVING, SMOOTH, SMOOTH_ONLY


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
    """

    def __init__(self, users: int, antennas: int, subcarriers: np.ndarray) -> None:
        self._subcarriers, self._spectra = subcarriers, np.tile(FIRST_POWER, (users, 1))
        self._users = np.zeros(users, track_kernels.USER)
        self._users["highest_rate"] = np.inf
        self.looks = no_looks(users, tuning.LOOKS, len(subcarriers), antennas)
        self.rate, self.step = self._users["rate"], self._users["step"]
        self._levels: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((users, 2)))
        self._known = np.full((users, tuning.LOOKS, tuning.LOOKS), np.nan, complex)
        """The correlations of its own looks, so that a new look needs only its own."""
        self._work = np.empty((2 * tuning.LOOKS + 3, max(tuning.LOOKS, len(FIRST_POWER))), complex)

    @property
    def proven(self) -> np.ndarray:
        """(K,) whose filter has lately done better than holding."""
        return self._users["missed"] < self._users["held"]

    def observe(self, kind: str, values: np.ndarray, error_var: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Take (K, F, antennas) values, zero for a user with no look, with their (K,) error variance and times.

        Looks of one `kind` are expected at one level. Returns the (K, F) gain that turns the track onto them.
        """
        new = np.ascontiguousarray(values, np.complex64), np.array(error_var, float), np.array(times, float)
        expected, figures = self._foresee(self.looks, new[2], ALIGN)
        gain, own = (
            best_ramp(expected, new[0], self._subcarriers),
            (self._users, self._spectra, self._known, self.looks),
        )
        track_kernels.take_looks(tuning.TRACK, *own, self._levels[kind], *new, expected, figures, gain)
        return gain

    def foresee(self, looks: Looks, time: float, smooth: bool = False, predict: bool = True) -> Forecast:
        """The channel at a time in seconds, from these or any other looks that are aligned with the track.

        Args:
            smooth: filter the looks of a user who stands still too, for less noise.
            predict: with False, the channel is taken for that of the newest look's time.
        """
        mode = (SMOOTH if smooth else MOVING) if predict else (SMOOTH_ONLY if smooth else HOLD)
        values, figures = self._foresee(looks, np.full(len(self._users), float(time)), mode)
        return Forecast(values, figures[0], figures[1], figures[2] > 0)

    def assume_rate(self, rate: np.ndarray) -> None:
        """Take (K,) rates that are known from elsewhere. Where one is higher, the track has missed something."""
        self._users["surprise"] += rate > self.rate
        np.maximum(self.rate, rate, out=self.rate)

    def learn(self) -> None:
        """End a frame, and learn the spectra from its looks."""
        looks = self.looks
        for user in np.flatnonzero(self._users["in_frame"] * (looks.held > 1)).tolist():
            flat, work = looks.values[user].reshape(tuning.LOOKS, -1), self._work[: 2 * looks.held[user] + 3]
            gram = flat @ flat.conj().T / np.float32(flat.shape[1])
            own = looks.time[user], looks.error_var[user], looks.newest[user]
            learn_spectrum(self._spectra[user], self._known[user], gram, *own, tuning.LEARNING_STEPS, work)
        self._users["in_frame"], self._users["highest_rate"] = 0, np.inf

    def _foresee(self, looks: Looks, times: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
        values, figures = np.zeros((len(times), *looks.values.shape[2:]), np.complex64), np.zeros((3, len(times)))
        known = (
            self._known if looks is self.looks else np.full((*looks.time.shape, looks.time.shape[1]), np.nan, complex)
        )
        own = tuning.TRACK, self._users, self._spectra, known
        track_kernels.foresee(*own, looks, times, mode, self._work, values, figures)
        return values, figures
