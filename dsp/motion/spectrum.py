"""Each user's Doppler spectrum, learnt from its latest looks, and the Wiener filter that it gives.

The spectrum is a line at zero and Gaussian bumps at shifts f_g of both signs, each a fixed share of its shift wide.
Two looks that are t seconds apart then have the correlation

    r(t) = sum_g power_g exp(j 2 pi f_g t - (2 pi width f_g t)^2 / 2).
"""

import numpy as np

from dsp.motion import tuning

_SLOWEST, _FASTEST = 0.05, 1500.0
_RISING = _SLOWEST * tuning.SPECTRUM_STEP ** np.arange(np.log(_FASTEST / _SLOWEST) // np.log(tuning.SPECTRUM_STEP))
_TURNS = 2 * np.pi * _RISING
_WIDTH = np.log(tuning.SPECTRUM_STEP) / 2
_FIRST_POWER = np.concatenate([[1], *[(1 + _RISING / 10) ** -2] * 2])
"""Where the looks cannot tell two shifts apart, the slower one wins."""
_FIRST_POWER /= _FIRST_POWER.sum()
_LEAST_POWER = 1e-8
_UNUSED = 1e12
"""The error of a look that is to count for nothing."""


class Looks:
    """The latest few looks at each user's channel, at one gain, phase and timing and at a power of about 1.

    Attributes:
        values: (K, L, F, antennas).
        error_var: (K, L) of one entry.
        time: (K, L) in seconds.
        newest: (K,) along L.
    """

    def __init__(self, users: int, length: int, subcarriers: int, antennas: int) -> None:
        self.values = np.zeros((users, length, subcarriers, antennas), np.complex64)
        self.error_var, self.time = np.full((users, length), _UNUSED), np.zeros((users, length))
        self.newest, self._users = np.zeros(users, int), np.arange(users)
        self._shapes = np.ones((users, length, length, len(_FIRST_POWER)), complex)
        self._unshaped = np.zeros((users, length), bool)

    @property
    def known(self) -> np.ndarray:
        """(K,) whether there is a look at all."""
        return self.error_var[self._users, self.newest] < _UNUSED

    def latest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each user's newest (K, F, antennas) values, with their (K,) error variance and time."""
        at = self._users, self.newest
        return self.values[at], self.error_var[at], self.time[at]

    def add(self, users: np.ndarray, values: np.ndarray, error_var: np.ndarray, time: np.ndarray) -> None:
        """Take the rows that a (K,) mask marks, each in place of that user's oldest look."""
        rows = self._users[users]
        self.newest[rows] = (self.newest[rows] + 1) * self.known[rows] % self.time.shape[1]
        at = rows, self.newest[rows]
        self.values[at], self.time[at], self._unshaped[at] = values[rows], time[rows], True
        self.error_var[at] = np.minimum(error_var[rows], _UNUSED / 2)

    def forget(self, looks: np.ndarray) -> None:
        """Drop what a (K,) or (K, L) mask marks."""
        self.error_var[looks] = _UNUSED

    def shapes(self) -> np.ndarray:
        """(K, L, L, G) the correlation of each pair of looks under each part of the spectrum."""
        users, looks = self._unshaped.nonzero()
        if users.size:
            new = _shapes(self.time[users, looks, None] - self.time[users])
            self._shapes[users, looks], self._shapes[users, :, looks] = new, new.conj()
            self._unshaped[:] = False
        return self._shapes


class DopplerSpectra:
    """`power` (K, G) holds each user's."""

    def __init__(self, users: int) -> None:
        self.power = np.tile(_FIRST_POWER, (users, 1))

    def forget(self, users: np.ndarray) -> None:
        """Begin again for the users that a (K,) mask marks."""
        self.power[users] = _FIRST_POWER

    def learn(self, looks: Looks, users: np.ndarray) -> None:
        """Step toward the spectra that best explain some users' looks (Wipf and Rao, IEEE Trans. SP, 2007)."""
        flat = looks.values.reshape(*looks.time.shape, -1)
        gram = (flat @ flat.conj().mT).astype(complex) / flat.shape[-1]
        shapes = looks.shapes().reshape(len(flat), -1, self.power.shape[1])
        for _ in range(tuning.LEARNING_STEPS):
            inverse = np.linalg.inv(self._covariance(looks))
            both = np.stack([inverse @ gram @ inverse, inverse], axis=1).reshape(len(flat), 2, -1)
            found, expected = (both.conj() @ shapes).real.swapaxes(0, 1)
            self.power[users] = np.clip(self.power * found / (expected + 1e-300), _LEAST_POWER, 1e3)[users]

    def predict(self, looks: Looks, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (K, F, antennas) channel at (K,) times, by the Wiener filter of the looks.

        Also returns the (K,) error variance that their own errors leave, and the (K,) share that is not foreseen.
        """
        wanted = (_shapes(looks.time - time[:, None]) @ self.power[..., None])[..., 0]
        weights = np.linalg.solve(self._covariance(looks), wanted[..., None])[..., 0]
        flat = weights.conj().astype(np.complex64)[:, None] @ looks.values.reshape(*looks.time.shape, -1)
        total, noise_var = self.power.sum(axis=1), np.vecdot(weights, weights * looks.error_var).real
        unforeseen = 1 - (np.vecdot(weights, wanted).real + noise_var) / total
        return flat.reshape(len(flat), *looks.values.shape[2:]), noise_var, np.clip(unforeseen, 0, 1)

    def _covariance(self, looks: Looks) -> np.ndarray:
        users, length = looks.time.shape
        covariance = looks.shapes().reshape(users, length**2, -1) @ self.power[..., None]
        covariance[:, :: length + 1, 0] += looks.error_var + 1e-6  # Single precision holds no more.
        return covariance.reshape(users, length, length)


def _shapes(seconds: np.ndarray) -> np.ndarray:
    """(..., G) the correlation under each part of the spectrum."""
    angle = seconds[..., None] * _TURNS
    rising = np.exp(1j * angle - np.minimum((_WIDTH * angle) ** 2 / 2, 50))
    return np.concatenate([np.ones((*seconds.shape, 1)), rising, rising.conj()], axis=-1)
