"""Time and frequency from a preamble: a guard, then one sequence twice. Frequencies are in cycles per sample."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import gammainccinv

from dsp.modem.sequences import known_symbols

FALSE_ALARM = 1e-5


@dataclass(frozen=True)
class Arrival:
    """Where a preamble was found."""

    start: int
    frequency: float


class Preamble:
    """A known signal from one or more antennas at once, so that a fade at one does not hide it."""

    def __init__(self, label: str, antennas: int, half: int, guard: int, occupancy: float) -> None:
        """`half` is the sequence's length in samples; it fills `occupancy` of the band, without DC, at unit power."""
        frequency = np.abs(scipy.fft.fftfreq(half))
        used = (frequency > 0) & (frequency <= occupancy / 2)
        self._spectra = known_symbols(label, (antennas, half)) * used * np.float32(used.mean() ** -0.5)
        self._guard, self._half, self._occupancy = min(guard, half // 2), half, occupancy
        sequence = scipy.fft.ifft(self._spectra, norm="ortho")
        self.samples: np.ndarray = np.concatenate([sequence[:, half - self._guard :], sequence, sequence], axis=1)
        """(antennas, length) complex64."""
        self.length = self.samples.shape[1]
        self._searches: dict[tuple[int, float], tuple[np.ndarray, np.ndarray]] = {}

    def find(self, samples: np.ndarray, max_frequency: float = 0.0) -> Arrival | None:
        """Look for the whole preamble in (receivers, samples); noise alone passes with chance `FALSE_ALARM`."""
        body, lags = 2 * self._half, samples.shape[1] - self.length + 1
        size = scipy.fft.next_fast_len(samples.shape[1])
        frequencies, templates = self._search(size, max_frequency)
        heard = scipy.fft.fft(samples, size)
        match = np.zeros((len(frequencies), lags), np.float32)
        for template in templates:
            correlation = scipy.fft.ifft(heard[:, None] * template, overwrite_x=True)[..., :lags]
            match += (correlation.real**2 + correlation.imag**2).sum(axis=0)

        # Dividing by the energy under the template makes the test blind to level, and to louder signals nearby.
        energy = np.cumsum(np.append(0, np.mean(np.abs(samples[:, self._guard :]) ** 2, axis=0, dtype=float)))
        score = match / (energy[body:] - energy[:-body] + 1e-6 * energy[-1] + 1e-30)
        guess, start = np.unravel_index(np.argmax(score), score.shape)
        threshold = gammainccinv(len(samples) * len(templates), FALSE_ALARM / score.size) / self._occupancy
        if score[guess, start] < threshold:
            return None
        return Arrival(int(start), self._refined(samples[:, start + self._guard // 2 :], frequencies[guess]))

    def _search(self, size: int, max_frequency: float) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies to try, and the (antennas, frequencies, size) matched filters."""
        if (size, max_frequency) not in self._searches:
            step = 1 / (4 * self._half)
            count = int(np.ceil(min(max_frequency, 0.5) / step))
            frequencies = np.arange(-count, count + 1) * step
            turns = np.exp(2j * np.pi * np.outer(frequencies, np.arange(self.length))).astype(np.complex64)
            turns[:, : self._guard] = 0
            self._searches[size, max_frequency] = frequencies, scipy.fft.fft(self.samples[:, None] * turns, size).conj()
        return self._searches[size, max_frequency]

    def _refined(self, samples: np.ndarray, frequency: float) -> float:
        """The turn from one half to the other, seen at the strong taps alone, where there is least noise."""
        halves = shift_frequency(samples[:, : 2 * self._half], -frequency).reshape(len(samples), 2, 1, self._half)
        taps = scipy.fft.ifft(scipy.fft.fft(halves) * self._spectra.conj())[..., : self._guard + 1]
        turn = (taps[:, 0].conj() * taps[:, 1]).sum(axis=(0, 1))
        strong = np.abs(turn) >= 0.25 * np.abs(turn).max()
        return float(frequency + np.angle(turn[strong].sum()) / (2 * np.pi * self._half))


def shift_frequency(samples: np.ndarray, frequency: float | np.ndarray) -> np.ndarray:
    """Move (..., samples) up by (...) cycles per sample."""
    return samples * phasor(np.multiply.outer(frequency, np.arange(samples.shape[-1])))


def phasor(cycles: np.ndarray) -> np.ndarray:
    """exp(2 pi j cycles) as complex64; single-precision sine and cosine are many times quicker than `exp`."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1).view(np.complex64)[..., 0]
