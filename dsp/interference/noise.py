"""Noise that differs from one subcarrier to the next, or from one symbol to the next.

Delays are in cycles per subcarrier. A `window` is the earliest and the latest at which a channel's paths can come.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

_MEMORY = 16
"""Bursts over which the noise's shape is averaged."""
_FALSE_ALARM = 1e-6
_LEAST_EXCESS = 2.0
"""Below this factor, more noise is taken for chance."""
_CHUNK = 128
"""Pilots that are taken together. The cost grows as the cube."""
_FEWEST_SPARE = 4
Window = tuple[float, float]


class NoiseProfile:
    """How the noise of one receiver, or of an array, is spread over the (F,) subcarriers."""

    def __init__(self, subcarriers: np.ndarray, window: Window) -> None:
        self._subcarriers, self._window = subcarriers, window
        self._mean, self.bursts = np.zeros(len(subcarriers)), 0
        self.shape: np.ndarray | None = None
        """(F,) each one's noise over that of the clean ones; None for as long as the noise is white."""
        self.floor = 0.0
        """The noise variance of a clean subcarrier, in the latest burst that it learnt from."""
        self._filters: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def learn(self, quiet: np.ndarray, negligible: float = 0.0) -> None:
        """Take in (symbols, F) of one burst in which nothing was sent. Any noise well below `negligible` is white."""
        power = (quiet.real**2 + quiet.imag**2).mean(axis=0, dtype=float) + negligible
        clean = power.mean() if self.shape is None else power[self.shape == 1].mean()
        if not clean > 0:
            return
        self.bursts += 1
        self._mean += (power / clean - self._mean) / min(self.bursts, _MEMORY)
        # An array's receivers hear one interferer, so their symbols are not counted as independent beyond a few.
        looks = min(len(quiet), 4) * min(self.bursts, _MEMORY)
        chance = gammainccinv(looks, [0.75, _FALSE_ALARM])
        lower_quartile = np.partition(self._mean, len(power) // 4)[len(power) // 4] + 1e-9 * self._mean.max()
        shape = self._mean * (chance[0] / looks / lower_quartile)
        noisy = shape > max(_LEAST_EXCESS, chance[1] / looks)
        self.shape = np.where(noisy, shape, 1).astype(np.float32) if noisy.any() else None
        if self.shape is not None:
            self.floor = float(power[~noisy].mean())
        asked, self._filters = self._filters, {}
        for positions in asked if self.shape is not None else ():
            self._filter(np.frombuffer(positions, int))

    def spread(self, floor: float) -> float | np.ndarray:
        """The noise variance on every subcarrier, from that on a clean one: one number, or (F,)."""
        return floor if self.shape is None else floor * self.shape

    def mended(self, channel: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lean each noisy pilot of a (..., S) channel, at (S,) positions in the band, on its clean neighbours.

        This is the best linear estimate for paths anywhere in the window. Also returns the (S,) noise that is left,
        over the floor.
        """
        if self.shape is None:
            return channel, np.ones(len(positions))
        noisy, weights, left = self._filter(positions)
        mended = channel.copy()
        mended[..., noisy] = channel @ weights
        return mended, left

    def _filter(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.shape is not None
        if (key := positions.astype(int).tobytes()) not in self._filters:
            shape, subcarriers = self.shape[positions].astype(float), self._subcarriers[positions]
            noisy, left = np.flatnonzero(shape > 1), shape.copy()
            weights = np.zeros((len(shape), len(noisy)), np.complex64)
            for chunk in np.array_split(np.arange(len(shape)), -(-len(shape) // _CHUNK)):
                if (own := np.isin(noisy, chunk)).any():
                    covariance = _covariance(subcarriers[chunk], self._window)
                    # The noise counts for little, so that a strong channel comes through unbiased.
                    noise = np.diag(1e-4 * shape[chunk] / np.sqrt(shape.max()))
                    solved = np.linalg.solve(covariance + noise, covariance[:, noisy[own] - chunk[0]])
                    weights[np.ix_(chunk, own)] = solved.conj()
                    left[noisy[own]] = shape[chunk] @ np.abs(solved) ** 2
            self._filters[key] = noisy, weights, left
        return self._filters[key]


def noise_floor(quiet: np.ndarray, profile: NoiseProfile | None = None) -> float:
    """The noise variance of a clean subcarrier, in (..., F) in which nothing was sent."""
    clean = quiet if profile is None or profile.shape is None else quiet[..., profile.shape == 1]
    return float(np.vdot(clean, clean).real / clean.size)


def pilot_noise(channel: np.ndarray, subcarriers: np.ndarray, window: Window, expected: np.ndarray) -> np.ndarray:
    """The (users,) noise variance in a (users, S, N) channel as its pilots gave it, where `expected` is known already.

    A burst of interference may hit the pilots and spare the quiet symbols. It then shows at the delays where no path
    can be. Sparse pilots leave no such delays, and `expected` stands.
    """
    spare = _spare_delays(tuple(subcarriers[:_CHUNK].tolist()), window)
    if len(spare) < _FEWEST_SPARE:
        return expected
    beyond = (spare @ channel[:, :_CHUNK]).reshape(len(channel), -1)
    measured = np.vecdot(beyond, beyond).real / beyond.shape[1]
    return np.where(measured > expected * (_LEAST_EXCESS + 8 / beyond.shape[1] ** 0.5), measured, expected)


@lru_cache(maxsize=64)
def _spare_delays(subcarriers: tuple[int, ...], window: Window) -> np.ndarray:
    """Orthonormal (spare, S) rows that no path reaches. Late paths get as much room again as the pilots can spare."""
    reach = 1 / max(np.gcd.reduce(np.diff(subcarriers)), 1)
    slack = max(reach / 2 - (window[1] - window[0]), 0)
    strengths, basis = np.linalg.eigh(
        _covariance(np.array(subcarriers), (window[0] - slack / 4, window[1] + slack * 3 / 4))
    )
    return np.ascontiguousarray(basis[:, strengths < 1e-8].conj().T, np.complex64)


def _covariance(subcarriers: np.ndarray, window: Window) -> np.ndarray:
    """(S, S) of a channel of unit power, whose paths fill the window evenly."""
    apart = np.subtract.outer(subcarriers, subcarriers)
    return np.sinc((window[1] - window[0]) * apart) * np.exp(-1j * np.pi * (window[0] + window[1]) * apart)
