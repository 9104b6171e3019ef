"""One emulated board: its chips, its buffers, and when those start. Times are as in `emission`."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from drivers.settings import BoardSettings
from sim_backend.emulator.chip import Chip
from sim_backend.emulator.cores import Core
from sim_backend.emulator.description import Device, gpio, to_xml
from sim_backend.emulator.emission import Emission, Playback, Tones
from sim_backend.emulator.engine import FOLLOWER_CLOCKS, PIN, RECEIVE, TRANSMIT, Engine
from sim_backend.emulator.fir import USUAL_DELAY, usual_gain
from sim_backend.emulator.settings import EmulatorSettings

_CHAINS = {"fmcomms2": 2, "fmcomms3": 2, "fmcomms5": 4}
_REFERENCE = 40e6
_LATE_TRIGGER = 150
_SYNC_STEPS = 6


class EmulatedBoard:
    """A board that has just booted."""

    def __init__(
        self, settings: BoardSettings, bench: EmulatorSettings, serial: str, rate: float, rng: np.random.Generator
    ) -> None:
        """`rate` is the nominal one, in which times are counted."""
        self.settings, self.rng, self._nominal_rate, self._trigger = settings, rng, rate, bench.trigger
        self._leaks = bench.carrier_leak
        self.faults = faults = bench.faults_of(settings.name)
        self.chains = 1 if "1r1t" in faults else _CHAINS.get(settings.model, min(2, len(settings.chains)))
        self._boot(serial + "x" * ("wrong-serial" in faults))
        self._locked = settings.reference == "shared" and "no-reference" not in faults
        ppm = rng.choice([-1, 1]) * (rng.uniform(2, 20) if bench.oscillator_ppm is None else bench.oscillator_ppm)
        self._crystal = _REFERENCE if self._locked else self.chips[0].assumed_reference * (1 + 1e-6 * ppm)

        self.timeout, self.round_trips = 2.5, 0
        self.contexts: set[object] = set()
        self.kernel_blocks: dict[Device, int] = {self.adc: 4, self.dac: 4}
        self.open_buffers: set[Device] = set()
        self.queued: deque[np.ndarray] = deque()
        """(chains, samples) blocks that wait to be sent; a cyclic buffer's one block stays."""
        self._cyclic, self._source, self._strobe_moved = False, "tones", 0
        self._playback: Playback | None = None
        self._clock_offset, self._started_at = 0.0, 0.0

    def write(self, device: Device, holder: str, name: str, value: str) -> None:
        """Set one attribute, with its side effects."""
        if name not in device.holders[holder]:
            raise KeyError(name)
        if device in self._tone_cores and name != "direct_reg_access":
            float(value)
            if name == "raw":  # One switch for all the tones, which also overrules an open buffer.
                self._source = "tones" if int(value) else "zeros"
        device.write(holder, name, value)

    @property
    def silent(self) -> bool:
        """Fully attenuated, with the carrier off."""
        outputs = [chip.holders[f"OUTPUT voltage{chain}"] for chip in self.chips for chain in range(chip.chains)]
        return all(float(each["hardwaregain"]) <= -89.75 for each in outputs) and not any(c.powered for c in self.chips)

    def gated(self, channel: int) -> bool:
        """Whether the receive or the transmit buffer waits for the TDD engine."""
        return self.engine is not None and not self.engine.idles_high(channel)

    def speed(self) -> float:
        """Its sample rate over the nominal. One reference drives the sample clock and the LOs."""
        return self.chips[0].rate / self._nominal_rate * self._crystal / self.chips[0].assumed_reference

    def carrier(self, chip: Chip, transmit: bool) -> float:
        """Where one of its LOs really is, in Hz."""
        return chip.tuned(transmit) * self._crystal / chip.assumed_reference

    def receive_carrier(self, chip: int) -> float:
        """Where a chip's receive LO really is, in Hz."""
        return self.carrier(self.chips[chip], transmit=False)

    def receive_lag(self, chip: int) -> float:
        """Nominal samples by which a chip's captures start late, as they seem to with a shorter filter."""
        return self.lag(self.chips[chip]) - self._extra_delay(self.chips[chip], transmit=False)

    def receive_gain(self) -> np.ndarray:
        """(chains,) complex."""
        gain = np.concatenate([chip.gain(transmit=False) for chip in self.chips])
        return gain * (100 if "clipping" in self.faults else 1)

    def measures(self, device: Device, holder: str, name: str) -> bool:
        """Whether an attribute follows what a receiver hears."""
        mode = device.holders[holder].get("gain_control_mode")
        return mode is not None and (name == "rssi" or mode != "manual")

    def digitised(self, heard: np.ndarray, emissions: Sequence[Emission | None], start: float) -> np.ndarray:
        """What the chips pass on of (chains, samples) that they heard from `start` on, while they sent those."""
        rows = []
        for number, (chip, emission) in enumerate(zip(self.chips, emissions, strict=True)):
            own = chip.levelled(heard[2 * number : 2 * number + 2])
            if chip.loopback == "1":  # The data port hands back the very words that it was given.
                own = np.zeros_like(own)
                if emission and (source := emission.source):
                    origin = source.start if isinstance(source, Playback) else 0.0
                    first = origin + round((start - origin) * emission.speed) / emission.speed
                    own = source.sample(first, 1 / self.speed(), own.shape[1], emission.speed)
            rows.append(own)
        return np.concatenate(rows)

    def lag(self, chip: Chip) -> float:
        """Samples by which a chip's clocks trail the first chip's, until the multichip sync has aligned them."""
        first = self.chips[0]
        aligned = first.sync_steps == chip.sync_steps == _SYNC_STEPS and first.interface_timing == chip.interface_timing
        return 0.0 if chip is first or aligned else 0.75

    def open_transmit(self, cyclic: bool) -> None:
        """The Linux driver selects the DMA, and restarts the FPGA's sample strobe."""
        self._cyclic, self._source = cyclic, "buffer"
        self._strobe_moved = int(self.rng.integers(2)) * ("restless-strobe" in self.faults)

    def push(self, block: np.ndarray, now: float) -> None:
        """Queue (chains, samples). They go at once unless the gate is shut."""
        self.queued.append(block)
        if not self.gated(TRANSMIT):
            self._play(now, frames=math.inf, period=1)
        elif self.engine and self.engine.running and (gate := self.gate(TRANSMIT)) is not None:
            self._play(self._next_pulse(gate, now), math.inf, self.engine.frame // self.chains)

    def close_transmit(self) -> None:
        """That selects the test tones again."""
        self.queued.clear()
        self._playback, self._source = None, "tones"

    def fire(self, now: float) -> bool:
        """Take a write to `sync_soft`, which lands on any interface clock. Whether the engine started."""
        if self.engine is None or not self.engine.start(external=False):
            return False
        self._begin(now, clocks_later=0)
        return True

    def follow(self, edge: float) -> bool:
        """Take an edge on the trigger wire. Whether the engine started."""
        if self.engine is None or not self._on_the_wire() or not self.engine.start(external=True):
            return False
        self._begin(edge + _LATE_TRIGGER * ("late-trigger" in self.faults), FOLLOWER_CLOCKS)
        return True

    def pin_edge(self) -> float | None:
        """When the frame that has just begun raises the trigger wire; None if it does not."""
        if self.engine is None or not self._on_the_wire() or (clocks := self.engine.rises_at(PIN)) is None:
            return None
        return self._started_at + clocks * self._clock

    def gate(self, channel: int) -> float | None:
        """When the first frame lets a receive or a transmit block start; None if it does not.

        A block starts on the first valid beat. In 2R2T that is every second clock; in 1R1T it is so for the
        receiver, whose DMA takes two samples in a beat.
        """
        if self.engine is None or (clocks := self.engine.rises_at(channel)) is None:
            return None
        if self._trigger == "ideal":
            return self._started_at
        opens = self._started_at + clocks * self._clock
        if self._trigger == "no-slips" or (channel == TRANSMIT and self.chains == 1):
            return opens
        receive, transmit = self.chips[0].clock_phase
        if channel == RECEIVE:
            return self._next_clock(opens, 2, receive)
        return self._next_clock(self._next_clock(opens, 2, transmit + self._strobe_moved), 2, transmit)

    def capture_start(self, now: float) -> float | None:
        """When a receive block that is queued now would start; None if it must wait for an edge."""
        if not self.gated(RECEIVE):
            return now + self.rng.random()
        if self.engine and self.engine.running and (gate := self.gate(RECEIVE)) is not None:
            return self._next_pulse(gate, now)
        return None

    def emissions(self) -> list[Emission]:
        """What each chip sends, as things stand."""
        emissions = []
        for number, chip in enumerate(self.chips):
            alive = np.ones(chip.chains)
            alive[-1] = not ("dead-chain" in self.faults and chip is self.chips[-1])
            alive /= usual_gain(self._nominal_rate)  # `sim.snr_db` holds with the filters that pyadi-iio loads.
            image, leak = chip.image_and_leak()
            emission = Emission(
                source=self._source_of(number),
                speed=self.speed() / self.dac.factor,
                carrier=self.carrier(chip, transmit=True),
                gain=chip.gain(transmit=True) * alive * (chip.loopback == "0"),
                image=image,
                leak=leak * alive * self._leaks,
                corner=chip.filter_corner(transmit=True),
                lag=self._extra_delay(chip, transmit=True),
            )
            emissions.append(emission)
        return emissions

    def _boot(self, serial: str) -> None:
        model, faults, each = self.settings.model, self.faults, min(self.chains, 2)
        wide, scale = model == "fmcomms5", 0.0 if model == "pluto" else 0.25
        self.chips = [Chip(name, model, each, self.rng) for name in ("ad9361-phy", "ad9361-phy-B")[: 1 + wide]]
        core = partial(Core, rate=lambda: self.chips[0].rate, filtered=model == "pluto")
        self.adc = core("cf-ad9361-A" if wide else "cf-ad9361-lpc", False, self.chains)
        self.dac = core("cf-ad9361-dds-core-lpc", True, self.chains)
        self._tone_cores = [self.dac, *([core("cf-ad9361-dds-core-B", True, 2)] if wide else [])]
        for toned in self._tone_cores:
            toned.add_tones(each, scale)
        self.devices = [*self.chips, self.adc, *self._tone_cores, *([core("cf-ad9361-B", False, 2)] if wide else [])]
        self.engine: Engine | None = None
        self._pins = gpio(trigger_pin="no-trigger-pin" not in faults)
        firmware = "v0.32" if "old-firmware" in faults else "v0.38" if "old-engine" in faults else "v0.39"
        if model == "pluto" and firmware != "v0.32":
            version = "2.00.a" if firmware == "v0.38" else "2.00.b"
            self.engine = Engine(version, lambda: self.chips[0].rate * self.chains)
            self.devices += [self.engine, self._pins]
        identity = {"hw_serial": serial, "hw_model": f"emulated {model}"}
        if model == "pluto":
            identity["ad9361-phy,xo_correction"] = self.chips[0].read("", "xo_correction")
        self.xml = to_xml(self.devices, identity | {"fw_version": "tezuka-0.1.9" if "clone" in faults else firmware})

    @property
    def _clock(self) -> float:
        """An interface clock, in nominal samples."""
        return self._nominal_rate / self.chips[0].rate / self.chains

    def _extra_delay(self, chip: Chip, transmit: bool) -> float:
        """Nominal samples in one side's FIR filter, beyond those that `emulator.latency` counts."""
        return (chip.fir(transmit).delay - USUAL_DELAY) / self.speed()

    def _next_clock(self, time: float, every: int = 1, phase: int = 0) -> float:
        clocks = math.ceil(((time - self._clock_offset) / self._clock - phase) / every - 1e-4) * every + phase
        return self._clock_offset + clocks * self._clock

    def _next_pulse(self, first: float, now: float) -> float:
        assert self.engine
        frame = self.engine.frame / self.chains / self.speed()
        return first + max(0, math.ceil((now - first) / frame)) * frame

    def _begin(self, time: float, clocks_later: int) -> None:
        assert self.engine
        if not self._locked:  # By now its clock has slid to any phase.
            self._clock_offset = 2 * self._clock * self.rng.random()
        self._started_at = time if self._trigger == "ideal" else self._next_clock(time) + clocks_later * self._clock
        if self.gated(TRANSMIT) and (gate := self.gate(TRANSMIT)) is not None:
            self._play(gate, self.engine.frames, max(1, self.engine.frame // self.chains))

    def _play(self, start: float, frames: float, period: int) -> None:
        """Each block, or repeat of a cyclic one, waits for the next of `frames` pulses, `period` samples apart."""
        blocks, pulses = [], 0
        for block in list(self.queued):
            if pulses < frames:
                blocks.append(np.pad(block, ((0, 0), (0, -block.shape[1] % period))))
                pulses += blocks[-1].shape[1] // period
                if not self._cyclic:
                    self.queued.popleft()
        repeats = 1 if not self._cyclic or not blocks else frames if frames == math.inf else math.ceil(frames / pulses)
        self._playback = Playback(np.concatenate(blocks, axis=1), start, repeats) if blocks else None

    def _source_of(self, number: int) -> Playback | Tones | None:
        chip = self.chips[number]
        if self._source == "tones":
            tones = [each for holder, each in self._tone_cores[number].holders.items() if "altvoltage" in holder]
            scale, hertz, millidegrees = (
                np.array([float(tone[name]) for tone in tones]).reshape(-1, 2, 2)
                for name in ("scale", "frequency", "phase")
            )
            return Tones(scale, hertz / chip.rate * self.dac.factor, millidegrees / 360e3) if scale.any() else None
        stopped = self.gated(TRANSMIT) and self.engine is not None and not self.engine.running
        if self._source == "zeros" or not self._playback or (stopped and self._playback.repeats == math.inf):
            return None
        rows = self._playback.samples[2 * number : 2 * number + 2]
        return replace(self._playback, samples=rows, start=self._playback.start + self.lag(chip))

    def _on_the_wire(self) -> bool:
        wired = self.settings.trigger != "none" and "no-trigger" not in self.faults
        return wired and self._pins.holders.get("OUTPUT voltage0", {}).get("raw") == "1"
