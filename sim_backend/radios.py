"""Simulated radios: the array and the terminals, joined through the air."""

import numpy as np

from drivers.radio import Burst, Capture, RadioError, RadioInfo
from dsp.modem.resampling import resample
from dsp.modem.sync import tone
from sim_backend.ahead import Ahead
from sim_backend.air import delayed
from sim_backend.chains import FrontEnd, open_air
from sim_backend.flaws import convert
from sim_backend.noise import complex_normal
from sim_backend.world import World

ARRAY, TERMINALS = "array", "terminals"
_MOST_AHEAD = 1 << 22
"""Samples in a draw that is made ahead. A larger one could hold up a heartbeat, or the next burst."""
_MOST_AT_ONCE = 1 << 24
"""Samples that pass the array's transmitters together. Each flaw makes a copy of them."""


class _Medium:
    """All that lies between one radio's DACs and the other's ADCs."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.on_air: dict[str, Burst] = {}
        self._air, self._noise, self._oscillators = open_air(world), Ahead(self._draw_noise), Ahead(self._draw_clocks)
        self._array, self._terminals = FrontEnd(world, "array"), FrontEnd(world, "terminals", world.oscillators)
        timing, ppm = world.rng("oscillators").uniform(-1, 1, (world.users + world.probes, 2))[world.oscillators].T
        self._clock_offset = world.settings.timing_offset * timing
        self._frequency_offset = world.settings.frequency_offset_ppm * ppm * 1e-6 * world.carrier / world.sample_rate
        self._clock_error = world.settings.frequency_offset_ppm * ppm * 1e-6 * world.settings.clock_drift

    def time(self, burst: Burst) -> float:
        """When it fires, in simulated seconds."""
        if burst.start is not None:
            return burst.start
        return self.world.time(burst.frame, burst.index, burst.bursts_per_frame)

    def work_ahead(self) -> bool:
        """Make one of the next frame's draws. False if none is left."""
        return self._noise.work() or self._oscillators.work()

    def received_by(self, name: str, burst: Burst) -> np.ndarray:
        """(receivers, capture) at one radio's ADCs."""
        sent = self.on_air.get(TERMINALS if name == ARRAY else ARRAY)
        chains: list[int]
        if sent is None or sent.transmit is None or (sent.frame, sent.index) != (burst.frame, burst.index):
            samples, chains = np.zeros((0, burst.capture), np.complex64), []
        else:
            samples, chains = sent.transmit, list(sent.chains)
            if burst.capture > sent.length:
                again = samples if sent.repeat else np.zeros_like(samples)
                samples = np.concatenate([samples, again], axis=1)
        return (self._uplink if name == ARRAY else self._downlink)(samples, chains, burst)

    def _uplink(self, samples: np.ndarray, terminals: list[int], burst: Burst) -> np.ndarray:
        world, time = self.world, self.time(burst)
        if world.settings.user_chains.leak_db is not None:  # A terminal leaks while it has nothing to send, too.
            idle = sorted(set(range(world.terminals)) - set(terminals))
            samples, terminals = np.pad(samples, ((0, len(idle)), (0, 0))), terminals + idle
        offset, oscillator = self._clocks(burst, terminals)
        samples = self._terminals.transmit(convert(samples, world.settings.converter_bits)[0], terminals, time)
        sent = _reclocked(delayed(samples, -offset), 1 + self._clock_error[terminals])
        at_antennas = self._air.uplink(sent * oscillator, terminals, world.receive, burst.frame, time)
        return self._array.receive(at_antennas, self._unit_noise(burst, ARRAY, at_antennas.shape), world.receive, time)

    def _downlink(self, samples: np.ndarray, antennas: list[int], burst: Burst) -> np.ndarray:
        world, time = self.world, self.time(burst)
        terminals, bits = list(range(world.terminals)), world.settings.converter_bits
        offset, oscillator = self._clocks(burst, terminals)
        at_terminals, together = (
            np.zeros((len(terminals), burst.capture), np.complex64),
            _MOST_AT_ONCE // burst.capture + 1,
        )
        for first in range(0, len(antennas), together):
            own, rounded = antennas[first : first + together], convert(samples[first : first + together], bits)[0]
            radiated = self._array.transmit(rounded, own, time, delay=False)
            delays = self._array.transmit.delays(own) if world.settings.chains.delay_spread else None
            at_terminals += self._air.downlink(radiated, own, terminals, burst.frame, time, delays)
        at_terminals = _reclocked(delayed(at_terminals, offset), 1 / (1 + self._clock_error))
        noise, detuning = (
            self._unit_noise(burst, TERMINALS, at_terminals.shape),
            self._frequency_offset * world.sample_rate,
        )
        return self._terminals.receive(at_terminals * oscillator.conj(), noise, terminals, time, detuning)

    def _clocks(self, burst: Burst, terminals: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """How many samples early each terminal's buffer starts, and its (terminals, capture) oscillator."""
        draw = self._oscillators.take if len(terminals) * burst.capture <= _MOST_AHEAD else self._draw_clocks
        return draw(burst.frame, burst.index, tuple(terminals), burst.length, burst.capture)

    def _draw_clocks(
        self, frame: int, burst: int, terminals: tuple[int, ...], length: int, capture: int
    ) -> tuple[np.ndarray, np.ndarray]:
        settings, rng, rows = self.world.settings, self.world.rng("clocks", frame, burst), list(terminals)
        oscillators, own = np.unique(self.world.oscillators[rows], return_inverse=True)
        start, phase = rng.random((2, len(oscillators)))[:, own]
        offset = start * length if settings.free_running else self._clock_offset[rows]
        return offset, tone(self._frequency_offset[rows], capture, phase)

    def _draw_noise(self, frame: int, burst: int, radio: str, shape: tuple[int, ...]) -> np.ndarray:
        return complex_normal(self.world.rng(radio, frame, burst), shape)

    def _unit_noise(self, burst: Burst, radio: str, shape: tuple[int, ...]) -> np.ndarray:
        draw = self._noise.take if shape[0] * shape[1] <= _MOST_AHEAD else self._draw_noise
        return draw(burst.frame, burst.index, radio, shape)


def _reclocked(samples: np.ndarray, step: np.ndarray) -> np.ndarray:
    """(terminals, samples) as the other end's clock samples them."""
    return samples if (step == 1).all() else resample(samples, 0, step)


class SimulatedRadio:
    """The array, with M transmit and N receive chains, or the terminals, with one chain of each kind apiece."""

    def __init__(self, medium: _Medium, name: str, transmitters: int, receivers: int) -> None:
        self.info = RadioInfo(name, f"sim-{medium.world.seed}", transmitters, receivers, tuning="sim")
        self._medium = medium
        self._armed: Burst | None = None

    def arm(self, burst: Burst) -> None:
        """Hold the burst until the trigger."""
        self.close()
        burst.check(self.info)
        self._armed = burst

    def trigger(self) -> None:
        """Put the armed burst on the air."""
        if self._armed is not None:
            self._medium.on_air[self.info.name] = self._armed

    def collect(self) -> Capture:
        """Return what arrived from the other radio, and stop sending."""
        burst, world = self._medium.on_air.get(self.info.name), self._medium.world
        self.close()
        if burst is None:
            raise RadioError(f"radio {self.info.name} has no burst to collect; arm and trigger it first")
        nothing = np.zeros((self.info.receivers, 0), np.complex64)
        received = self._medium.received_by(self.info.name, burst) if burst.capture else nothing
        return Capture(*convert(received, world.settings.converter_bits), self._medium.time(burst))

    def work_ahead(self) -> bool:
        """Use a spare moment for a little of the next frame's work, which changes no sample. False if none is left."""
        return self._medium.work_ahead()

    def close(self) -> None:
        """Stop sending."""
        self._armed = None
        self._medium.on_air.pop(self.info.name, None)


def simulated_radios(world: World) -> dict[str, SimulatedRadio]:
    """Both radios of a world, by name. They share one air, so they live in one process."""
    medium = _Medium(world)
    return {
        ARRAY: SimulatedRadio(medium, ARRAY, world.geometry.antennas, len(world.receive)),
        TERMINALS: SimulatedRadio(medium, TERMINALS, world.terminals, world.terminals),
    }
