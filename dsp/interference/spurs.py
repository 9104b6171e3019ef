"""Finds steady tones in captures, and takes them out. Frequencies are in cycles per sample.

A tone between two subcarriers spills over many, so it is cancelled ahead of the FFT. Its amplitude is fitted with each
sample weighted by how quiet it is there. The silence around a burst then decides, and the burst itself loses nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import fdtri, gammainccinv

from dsp.modem.sync import tone

_BLOCK = 16
"""Samples that share a weight."""
_FALSE_ALARM = 1e-6
_WEAKEST = 8.0
"""Score of a tone that is worth cancelling. In the usual burst, it then about doubles one subcarrier's noise."""
_STEADY = 100.0
"""Of a tone's energy over its change, which is enough however few the captures are."""
_NEARBY = 1 / 16
"""A tone must stand out of the spectrum this far to each side."""
_MOST_NEW = 6
"""Tones that one search can add."""
_ROUGH, _FINE = 2, 8
"""Frequencies that are tried within a capture's resolution."""
_STEPS, _LONGEST_STEP = 4, 0.08
"""Newton steps in frequency, and the most that one may move, in cycles over a capture."""


class Spur(NamedTuple):
    """A steady tone."""

    frequency: float
    level: float
    """Its power over that of the noise in the whole sample rate."""


def cancel_spurs(samples: np.ndarray, frequencies: Sequence[float]) -> np.ndarray:
    """(receivers, samples) without DC and without tones at those frequencies, at whatever amplitude each came.

    Example:
        >>> heard = tone(np.array([0.1]), 512) + 1
        >>> bool(np.abs(cancel_spurs(heard, [0.1])).max() < 1e-3)
        True
    """
    basis = tone(np.array([0.0, *frequencies]), samples.shape[1])
    rest = samples
    for _ in range(2):  # The tones hide the quiet from the first fit.
        rest = samples - _amplitudes(samples, _weights(rest), basis) @ basis
    return rest


def find_spurs(captures: Sequence[np.ndarray], likely: Sequence[float] = (), leak_reach: float = 0.0) -> list[Spur]:
    """The steady tones that most of some (receivers, samples) captures hold.

    The `likely` frequencies are tried first, such as those of other radios' carriers. They may lie close
    together, as may any within `leak_reach` of DC. Every other tone must keep its amplitude from one end of a
    capture to the other, which a narrow band of noise does not.

    Source: the search follows Mamandipoor, Ramasamy and Madhow, "Newtonized Orthogonal Matching Pursuit", IEEE
    Trans. Signal Processing, 2016.
    """
    fit = _Fit(captures)
    if not fit.stands_out():
        return []
    fit.take(likely)
    refused: list[float] = []
    for _ in range(_MOST_NEW):
        if (frequency := fit.strongest(refused)) is None:
            break
        if abs(frequency) < leak_reach or fit.is_steady(frequency):
            fit.take([frequency])
        else:
            refused.append(frequency)
    fit.prune()
    return [Spur(frequency, level) for frequency, level in zip(fit.frequencies, fit.levels(), strict=True)]


class _Fit:
    """Tones of shared frequencies in several captures. A score is a tone's energy over what noise would give it."""

    def __init__(self, captures: Sequence[np.ndarray]) -> None:
        self.frequencies: list[float] = []
        self._captures, self._looks = captures, len(captures) * len(captures[0])
        self._longest = max(capture.shape[1] for capture in captures)
        self._rests = [capture - capture.mean(axis=1, keepdims=True) for capture in captures]
        self._weights = [_weights(rest) for rest in self._rests]
        self._fitted = [np.zeros((len(capture), 1), np.complex64) for capture in captures]
        self._least = max(_WEAKEST, gammainccinv(self._looks, _FALSE_ALARM / self._longest) / self._looks)

    def stands_out(self) -> bool:
        """A quick look for any tone at all, on a grid that may miss half of its score."""
        return bool(self._scan(_ROUGH)[1].max() > self._least / 2)

    def take(self, frequencies: Sequence[float]) -> None:
        """Add tones, and settle all the frequencies."""
        self.frequencies += frequencies
        if not self.frequencies:
            return
        self._solve()
        for _ in range(_STEPS):
            self._solve()
            self._step_together()
        self._solve()

    def strongest(self, refused: Sequence[float]) -> float | None:
        """Where the rest holds another tone, if it does, away from the places that were refused."""
        grid, scores = self._scan(_FINE)
        scores_allowed = scores * np.all(np.abs(_wrapped(grid[:, None] - np.array(refused))) > _NEARBY / 2, axis=1)
        best = np.argmax(scores_allowed)
        floor = max(1.0, np.median(scores[np.abs(_wrapped(grid - grid[best])) < _NEARBY]))
        if scores_allowed[best] < self._least * floor:
            return None
        below, at, above = scores.take([best - 1, best, best + 1], mode="wrap")
        return float(grid[best] + grid[1] * np.clip((above - below) / (4 * at - 2 * below - 2 * above + 1e-30), -1, 1))

    def is_steady(self, frequency: float) -> bool:
        """Whether the rest has a tone there that is far stronger than its change between the captures' halves."""
        energy = change = 1e-30
        for rest, weights in zip(self._rests, self._weights, strict=True):
            turned, middle = rest * (weights * tone(-frequency, len(weights))), [0, len(weights) // 2]
            sums, totals = np.add.reduceat(turned, middle, axis=1), np.add.reduceat(weights, middle)
            energy += np.sum(np.abs(sums.sum(axis=1)) ** 2) / totals.sum()
            change += np.sum(np.abs(np.diff(sums / totals)) ** 2) / np.sum(1 / totals)
        # Choosing the frequency has used up one of the change's degrees of freedom, and some more by chance.
        chance = fdtri(2 * self._looks, max(2 * self._looks - 2, 1), 1 - 1e-4)
        return bool(energy / change > np.clip(chance, _WEAKEST, _STEADY))

    def prune(self) -> None:
        """Keep the tones that explain something in the median capture. One kind of burst can look like a tone."""
        for number in reversed(range(len(self.frequencies))):
            frequency, rests = self.frequencies.pop(number), self._rests
            self._solve(reweigh=False)
            gained = [
                (_power(without) - _power(rest)) @ weights
                for without, rest, weights in zip(self._rests, rests, self._weights, strict=True)
            ]
            if np.quantile(gained, 0.5, method="lower") > self._least / 2:
                self.frequencies.insert(number, frequency)
                self._solve(reweigh=False)

    def levels(self) -> list[float]:
        """Of each tone, against the noise where the captures are quietest."""
        noise = np.median([1 / np.quantile(weights, 0.95) for weights in self._weights])
        power = np.median([np.mean(np.abs(each[:, 1:]) ** 2, axis=0) for each in self._fitted], axis=0)
        return (power / noise).tolist()

    def _solve(self, reweigh: bool = True) -> None:
        self._basis = tone(np.array([0.0, *self.frequencies]), self._longest)
        self._fitted, self._rests = [], []
        for capture, weights in zip(self._captures, self._weights, strict=True):
            basis = self._basis[:, : len(weights)]
            self._fitted.append(_amplitudes(capture, weights, basis))
            self._rests.append(capture - self._fitted[-1] @ basis)
        if reweigh and self.frequencies:
            self._weights = [_weights(rest) for rest in self._rests]

    def _scan(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """A grid of frequencies, and the rest's mean score at each."""
        size = scipy.fft.next_fast_len(steps * self._longest, real=True)
        pairs = zip(self._rests, self._weights, strict=True)
        scores = sum(_power(scipy.fft.fft(rest * weights, size)) / weights.sum() for rest, weights in pairs)
        return scipy.fft.fftfreq(size), np.asarray(scores) / len(self._rests)

    def _step_together(self) -> None:
        """One Gauss-Newton step in all the frequencies, which neighbours need: each alone would only creep."""
        count = len(self.frequencies)
        curvature, slope = np.zeros((count, count)), np.zeros(count)
        for rest, weights, fitted in zip(self._rests, self._weights, self._fitted, strict=True):
            basis = self._basis[:, : len(weights)]
            turning = basis[1:] * (2j * np.pi * np.arange(len(weights))).astype(np.complex64)
            turning = turning - _amplitudes(turning, weights, basis) @ basis
            weighted, amplitudes = (turning * weights).conj(), fitted[:, 1:].astype(complex)
            curvature += ((weighted @ turning.T) * (amplitudes.conj().T @ amplitudes)).real
            slope += np.sum((rest @ weighted.T) * amplitudes.conj(), axis=0).real
        step = np.linalg.lstsq(curvature, slope, rcond=1e-9)[0]
        step = np.clip(step * self._longest, -_LONGEST_STEP, _LONGEST_STEP) / self._longest
        self.frequencies = (self.frequencies + step).tolist()


def _weights(samples: np.ndarray) -> np.ndarray:
    """(samples,) one over the power around each of (receivers, samples)."""
    power = _power(samples)
    starts = np.arange(0, max(len(power) - _BLOCK, 0) + 1, _BLOCK)
    counts = np.diff(starts, append=len(power))
    blocks = np.add.reduceat(power, starts) / counts
    return np.repeat(1 / (blocks + 1e-6 * blocks.mean() + 1e-20), counts).astype(np.float32)


def _amplitudes(samples: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(receivers, tones) by weighted least squares. Tones too close to be told apart share theirs."""
    weighted = (basis * (weights / weights.sum())).conj().T
    gram = (basis @ weighted).astype(complex) + 1e-5 * np.eye(len(basis))
    return (samples @ weighted @ np.linalg.inv(gram)).astype(np.complex64)


def _power(values: np.ndarray) -> np.ndarray:
    """The mean over the first axis."""
    return (values.real**2 + values.imag**2).mean(axis=0)


def _wrapped(frequency: np.ndarray) -> np.ndarray:
    return frequency - np.rint(frequency)
