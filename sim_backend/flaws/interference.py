"""Other transmitters in the band, as one end's receivers hear them."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft

from dsp.modem.sync import phasor, tone
from sim_backend.flaws.settings import InterferenceSettings
from sim_backend.noise import complex_normal
from sim_backend.world import World


class Interferer:
    """One `[[sim.interference]]`. Every receiver hears the same signal, at one level and at a phase of its own."""

    def __init__(self, world: World, number: int, end: str, ports: int) -> None:
        self._world, self._number = world, number
        self._settings: InterferenceSettings = world.settings.interference[number]
        level = world.amplitude * world.occupancy**0.5 * 10 ** (self._settings.level_db / 20)
        self._gain = np.float32(level) * phasor(world.rng(f"interferer at {end}", number).random(ports))

    def add_to(self, samples: np.ndarray, ports: Sequence[int], time: float, detuning: np.ndarray) -> None:
        """Add it to (ports, samples) from `time` on, at receivers that are tuned (ports,) Hz above the carrier."""
        rate, length = self._world.sample_rate, samples.shape[1]
        if not (spells := list(self._spells(time, length))):
            return
        rng = self._world.rng("interference", self._number, round(time * rate))
        centre, phase = self._settings.offset - detuning, rng.random()
        if self._settings.bandwidth:
            heard = self._noise(float(centre.mean()), length, rng)
        else:
            heard = tone(centre / rate, length, np.full(len(centre), phase)) * (np.abs(centre) < rate / 2)[:, None]
        for spell in spells:
            samples[:, spell] += self._gain[list(ports), None] * heard[:, spell]

    def _noise(self, centre: float, length: int, rng: np.random.Generator) -> np.ndarray:
        """(1, length) of a band of unit power, without what lies beyond the sample rate."""
        rate, width = self._world.sample_rate, self._settings.bandwidth
        lines, spacing = scipy.fft.fftfreq(length, 1 / rate) - centre, rate / length
        covered = np.minimum(lines + spacing / 2, width / 2) - np.maximum(lines - spacing / 2, -width / 2)
        amplitude = np.sqrt(np.maximum(covered, 0) / width).astype(np.float32)
        return scipy.fft.ifft(complex_normal(rng, (1, length)) * amplitude, norm="forward")

    def _spells(self, time: float, length: int) -> Iterator[slice]:
        """The samples for which it is on."""
        rate, duration, duty = self._world.sample_rate, self._settings.duration, self._settings.duty
        if duty == 1:
            yield slice(0, length)
            return
        for spell in range(int(time // duration), int((time + length / rate) // duration) + 1):
            first, last = (round(((spell + end) * duration - time) * rate) for end in (0, 1))
            if last > 0 and self._world.rng("spell", self._number, spell).random() < duty:
                yield slice(max(first, 0), last)
