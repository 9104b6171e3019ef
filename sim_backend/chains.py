"""The analogue chains of one end of the link, each a list of flaws. The simulator and the emulators share them."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft

from dsp.modem.sync import phasor
from sim_backend import flaws
from sim_backend.air import Air, delayed
from sim_backend.flaws.interference import Interferer
from sim_backend.world import World

End = Literal["array", "terminals"]
_DRIFT_TONES = 8
_LOOP_BANDWIDTH = 100e3
"""Of a synthesiser, in Hz."""


class _Pass(NamedTuple):
    """Which chains some samples pass through, when, and whether they are to be delayed there."""

    ports: list[int]
    time: float
    delay: bool


_Flaw = Callable[[np.ndarray, _Pass], np.ndarray]


class Chains:
    """The transmit or the receive chains of one end, with the flaws of `sim.chains` or `sim.user_chains`."""

    def __init__(
        self, world: World, side: Literal["transmit", "receive"], end: End = "array", chips: np.ndarray | None = None
    ) -> None:
        """Ports with the same number in `chips` share their oscillator. Without it, each has its own."""
        array = end == "array"
        self._settings = settings = world.settings.chains if array else world.settings.user_chains
        self._world, self._name = world, side if array else f"{end} {side}"
        rng, count = world.rng(self._name), world.geometry.antennas if array else world.terminals
        phase, image_phase, leak_phase = np.exp(2j * np.pi * rng.random((3, count)))
        self._gain = 10 ** (settings.gain_spread_db * rng.standard_normal(count) / 20)
        self._gain = self._gain * (phase if settings.random_phase else 1)
        self._delay = settings.delay_spread * rng.standard_normal(count)
        self._drift_rate = rng.standard_normal((count, _DRIFT_TONES)) / settings.drift_time
        self._drift_phase = rng.uniform(0, 2 * np.pi, (count, _DRIFT_TONES))
        self._ripple_phase = rng.uniform(0, 2 * np.pi, count)
        self._chips = np.arange(count) if chips is None else chips
        self._line_width = 0.0 if array else world.settings.phase_noise

        sends = side == "transmit"
        bits = (settings.dac_bits if sends else settings.adc_bits) or 0
        image, leak = _amplitude(settings.image_db), _amplitude(settings.leak_db if sends else settings.dc_db)
        floor, saturation = _amplitude(settings.noise_floor_db) * sends, _amplitude(settings.saturation_db) * sends
        outwards: list[tuple[float, _Flaw]] = [
            (bits, lambda x, _: flaws.quantise(x, bits)),
            (leak, lambda x, at: flaws.leak(x, leak * leak_phase[at.ports])),
            (image, lambda x, at: flaws.image(x, image * image_phase[at.ports])),
            (settings.phase_noise_deg, self._jittered),
            (self._line_width, self._wandered),
            (saturation, lambda x, _: flaws.compression(x, saturation)),
            (floor, lambda x, at: flaws.noise_floor(x, floor**2, self._rng("floor", at))),
            (settings.ripple_db, self._rippled),
            (settings.delay_spread, lambda x, at: delayed(x, self.delays(at.ports)) if at.delay else x),
            (settings.gain_spread_db or settings.random_phase or settings.drift_deg, self._amplified),
        ]
        self._flaws = [flaw for present, flaw in (outwards if sends else reversed(outwards)) if present]

    def __call__(self, samples: np.ndarray, ports: Sequence[int], time: float, delay: bool = True) -> np.ndarray:
        """(ports, samples) at a full scale of 1, from converters to antennas or back, from `time` seconds on.

        A sender may leave its `delay` to the air, which adds `delays` at no cost.
        """
        for flaw in self._flaws if samples.size and len(ports) else ():
            samples = flaw(samples, _Pass(list(ports), time, delay))
        return samples

    def delays(self, ports: Sequence[int]) -> np.ndarray:
        """(ports,) in samples."""
        return self._delay[list(ports)] * self._world.sample_rate

    def response(self, frequencies: np.ndarray, time: float) -> np.ndarray:
        """(F, ports) linear response at (F,) frequencies, in Hz from the carrier, and a time in seconds."""
        response = np.tile(self._gain_at(time), (len(frequencies), 1))
        if self._settings.delay_spread:
            response *= phasor(-np.outer(frequencies, self._delay))
        if depth := self._settings.ripple_db:
            response *= flaws.ripple(frequencies / self._world.sample_rate, depth, self._ripple_phase).T
        return response

    def _gain_at(self, time: float) -> np.ndarray:
        if not self._settings.drift_deg:
            return self._gain.astype(complex)
        wander = np.cos(self._drift_rate * time + self._drift_phase).sum(axis=1) * np.sqrt(2 / _DRIFT_TONES)
        return self._gain * np.exp(1j * np.radians(self._settings.drift_deg) * wander)

    def _amplified(self, samples: np.ndarray, at: _Pass) -> np.ndarray:
        return samples * self._gain_at(at.time)[at.ports, None].astype(np.complex64)

    def _rippled(self, samples: np.ndarray, at: _Pass) -> np.ndarray:
        frequencies = scipy.fft.fftfreq(samples.shape[1])
        response = flaws.ripple(frequencies, self._settings.ripple_db, self._ripple_phase[at.ports])
        return scipy.fft.ifft(scipy.fft.fft(samples) * response, overwrite_x=True)

    def _jittered(self, samples: np.ndarray, at: _Pass) -> np.ndarray:
        rms, bandwidth = np.radians(self._settings.phase_noise_deg), _LOOP_BANDWIDTH / self._world.sample_rate
        return self._turned(samples, at, "jitter", lambda shape, rng: flaws.phase_jitter(shape, rms, bandwidth, rng))

    def _wandered(self, samples: np.ndarray, at: _Pass) -> np.ndarray:
        width = self._line_width / self._world.sample_rate
        return self._turned(samples, at, "walk", lambda shape, rng: flaws.phase_walk(shape, width, rng))

    def _turned(self, samples: np.ndarray, at: _Pass, purpose: str, draw: Callable[..., np.ndarray]) -> np.ndarray:
        chips, rows = np.unique(self._chips[at.ports], return_inverse=True)
        return samples * draw((len(chips), samples.shape[1]), self._rng(purpose, at))[rows]

    def _rng(self, purpose: str, at: _Pass) -> np.random.Generator:
        return self._world.rng(f"{self._name} {purpose}", round(at.time * 1e9), int(self._chips[at.ports[0]]))


class FrontEnd:
    """All that lies between one end's converters and the air. Its ports are the array's antennas, or the terminals."""

    def __init__(self, world: World, end: End, chips: np.ndarray | None = None) -> None:
        """`chips` is as in `Chains`."""
        settings, array = world.settings, end == "array"
        self.transmit, self._receivers = Chains(world, "transmit", end, chips), Chains(world, "receive", end, chips)
        snr_db = settings.snr_db if array or settings.downlink_snr_db is None else settings.downlink_snr_db
        self._noise_level = world.amplitude / 10 ** (snr_db / 20)
        typical = world.amplitude**2 * (world.users + (0 if array else world.geometry.antennas))
        self._gain = 10 ** (settings.rx_level_db / 20) / (typical + self._noise_level**2) ** 0.5
        ports, deaf = (world.geometry.antennas, "users") if array else (world.terminals, "array")
        heard = (number for number, each in enumerate(settings.interference) if each.heard_by != deaf)
        self._interferers = [Interferer(world, number, end, ports) for number in heard]

    def receive(
        self,
        arrived: np.ndarray,
        noise: np.ndarray,
        ports: Sequence[int],
        time: float,
        detuning: np.ndarray | float = 0.0,
        gain: complex = 1.0,
    ) -> np.ndarray:
        """(ports, samples) at the antennas -> the same at the ADCs, in place of `noise`, which has unit variance.

        The receivers are tuned `detuning` Hz above the carrier, a number or (ports,). They amplify by `gain` more
        than puts a typical capture at `sim.rx_level_db`. A chain that is wired to no port only adds its noise.
        """
        noise *= self._noise_level
        noise += arrived
        for interferer in self._interferers if len(ports) else ():
            interferer.add_to(noise, ports, time, np.broadcast_to(detuning, len(ports)))
        noise *= self._gain * gain
        return self._receivers(noise, ports, time)


class CoupledAir:
    """The air as the array's chains see it, through antennas that pass on a little of their neighbours' signal."""

    def __init__(self, world: World, matrix: np.ndarray) -> None:
        self._air, self._matrix = Air(world), matrix

    def uplink(
        self, samples: np.ndarray, terminals: Sequence[int], antennas: Sequence[int], frame: int, time: float
    ) -> np.ndarray:
        """As `Air.uplink`."""
        reached, matrix = self._reached(antennas)
        return matrix.T @ self._air.uplink(samples, terminals, reached, frame, time)

    def downlink(
        self,
        samples: np.ndarray,
        antennas: Sequence[int],
        terminals: Sequence[int],
        frame: int,
        time: float,
        delays: np.ndarray | None = None,
    ) -> np.ndarray:
        """As `Air.downlink`."""
        reached, matrix = self._reached(antennas)
        samples = samples if delays is None else delayed(samples, delays)
        return self._air.downlink(matrix @ samples, reached, terminals, frame, time)

    def _reached(self, antennas: Sequence[int]) -> tuple[list[int], np.ndarray]:
        columns = self._matrix[:, list(antennas)]
        reached = np.flatnonzero(columns.any(axis=1))
        return reached.tolist(), columns[reached]


def antenna_coupling(world: World) -> np.ndarray | None:
    """The (M, M) matrix of `sim.chains.coupling_db`, if that is set."""
    amplitude = _amplitude(world.settings.chains.coupling_db)
    return flaws.coupling(world.geometry.offsets, amplitude) if amplitude else None


def open_air(world: World) -> Air | CoupledAir:
    """What carries samples from one end's chains to the other's."""
    matrix = antenna_coupling(world)
    return Air(world) if matrix is None else CoupledAir(world, matrix)


def _amplitude(decibels: float | None) -> float:
    return 0.0 if decibels is None else 10 ** (decibels / 20)
