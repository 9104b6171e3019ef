"""The state of one emulated board, with a real one's habits. A refusal is an `OSError` with the board's errno."""

import errno
import math
from dataclasses import dataclass

import numpy as np

from drivers.settings import BoardSettings
from sim_backend.emulator.description import devices_of, to_xml

_CHAINS = {"fmcomms2": 2, "fmcomms3": 2, "fmcomms5": 4}
_GAIN_BANDS = ((1.3e9, "[-1 1 73]"), (math.inf, "[-3 1 71]"))
_AD9363_BANDWIDTH = 20e6
_REFERENCE = 40e6
_LEAKAGE = 10 ** (-55 / 20)


@dataclass(frozen=True)
class Emission:
    """What a board is sending, at a full scale of 1 and a gain of 0 dB."""

    samples: np.ndarray
    """(chains, period)."""
    start: int
    """Where in the period a capture begins."""
    once: bool
    gain: np.ndarray
    """(chains,) complex, with the oscillator's phase."""
    carrier: float

    def window(self, times: np.ndarray) -> np.ndarray:
        """(chains, times) at sample times from the start of a capture, with the carrier's leakage."""
        period = self.samples.shape[1]
        sent = self.samples[:, (times + self.start) % period] * (((times >= 0) & (times < period)) | (not self.once))
        return (sent + _LEAKAGE) * self.gain[:, None]


class EmulatedBoard:
    """Attributes, buffers and the TDD engine."""

    def __init__(self, settings: BoardSettings, serial: str, faults: set[str], rng: np.random.Generator) -> None:
        self.settings, self.faults, self._rng = settings, faults, rng
        self.chains = 1 if "1r1t" in faults else _CHAINS.get(settings.model, min(2, len(settings.chains)))
        engine = settings.model == "pluto" and "old-firmware" not in faults
        self.devices = devices_of(settings.model, self.chains, engine)
        self._chips = [device for device in self.devices if device.name.startswith("ad9361-phy")]
        self.adc, self.dac = self.devices[len(self._chips) :][:2]
        self._engine = self.devices[-2].holders if engine else None
        identity = {
            "hw_serial": serial + "x" * ("wrong-serial" in faults),
            "fw_version": "v0.39" if engine else "v0.32",
        }
        self.xml = to_xml(self.devices, identity)
        locked = settings.reference == "shared" and "no-reference" not in faults
        self._crystal = _REFERENCE * (1 if locked else 1 + rng.choice([-1e-6, 1e-6]) * rng.uniform(2, 20))
        self._chips[0].holders[""]["xo_correction"] = str(int(_REFERENCE) + int(rng.integers(-40, 40)))
        self._phase = rng.random((2, len(self._chips)))
        self.transmit_buffer: np.ndarray | None = None
        self.tones_selected, self.kernel_blocks, self.timeout = False, 4, 2.5
        self.open_buffers: set[str] = set()
        self._gates_idle_open = True

    def read(self, device: int, holder: str, name: str) -> str:
        """One attribute."""
        value = self.devices[device].holders[holder][name]
        return f"{float(value):.6f} dB" if name == "hardwaregain" else value

    def write(self, device: int, holder: str, name: str, value: str) -> None:
        """Set one attribute, with its side effects."""
        holders = self.devices[device].holders
        attributes = holders[holder]
        if name not in attributes:
            raise KeyError(name)
        limits = "[520833 1 61440000]" if name == "sampling_frequency" else attributes.get(f"{name}_available")
        if limits:
            lowest, step, highest = map(float, limits.strip("[]").split())
            number = float(value)
            if name == "rf_bandwidth":  # Clamped, with no error.
                number = min(max(number, lowest), _AD9363_BANDWIDTH if self.settings.model == "pluto" else highest)
            if not lowest <= number <= highest or (
                holder[:5] == "INPUT" and name == "hardwaregain" and self._automatic(attributes)
            ):
                raise OSError(errno.EINVAL, "out of range")
            value = f"{math.ceil(number / step) * step:.12g}"
        if holders is self._engine:
            self._write_engine(holder, name, value)
            return
        attributes[name] = value
        if name in ("frequency", "powerdown", "sampling_frequency", "xo_correction"):
            self._phase[:, device] = self._rng.random(2)
        if (holder, name) == ("OUTPUT altvoltage0", "frequency"):
            table = next(table for top, table in _GAIN_BANDS if float(value) <= top)
            for receiver in (each for key, each in holders.items() if key.startswith("INPUT voltage")):
                if receiver["hardwaregain_available"] != table:  # A new band reloads the table, at full gain.
                    receiver |= {"hardwaregain_available": table, "hardwaregain": table.strip("[]").split()[2]}

    @property
    def silent(self) -> bool:
        """Fully attenuated, with the carrier off."""
        return all(self._level("OUTPUT") <= 10 ** (-89.75 / 20)) and not self._powered().any()

    @property
    def gated(self) -> bool:
        """Whether the buffers wait for the TDD engine."""
        return self._engine is not None and (self._engine[""]["enable"] == "1" or not self._gates_idle_open)

    @property
    def drives_trigger(self) -> bool:
        """Whether a start of its engine reaches the other boards."""
        return self._on_the_wire() and self._engine is not None and self._engine["OUTPUT channel0"]["enable"] == "1"

    def start_engine(self, external: bool) -> bool:
        """Take an edge; whether the engine was armed for it."""
        if self._engine is None or self._engine[""]["state"] != "1":
            return False
        if external and not (self._on_the_wire() and self._engine[""]["sync_external"] == "1"):
            return False
        self._engine[""]["state"] = "3"
        return True

    def carrier(self, transmit: bool) -> float:
        """Where an oscillator really is, in Hz."""
        holders = self._chips[0].holders
        tuned = float(holders[f"OUTPUT altvoltage{int(transmit)}"]["frequency"])
        return tuned * self._crystal / float(holders[""]["xo_correction"])

    def gain(self, transmit: bool) -> np.ndarray:
        """(chains,) complex gain of each side, with its oscillator's phase and any injected fault."""
        gain = (
            self._level("OUTPUT" if transmit else "INPUT")
            * np.exp(2j * np.pi * self._phase[int(transmit)]).repeat(2)[: self.chains]
        )
        if transmit:
            gain[-1] *= "dead-chain" not in self.faults
            return gain * self._powered()
        return gain * (100 if "clipping" in self.faults else 1)

    def emission(self, since_edge: int) -> Emission:
        """What is on the air. A triggered buffer began `since_edge` samples ago, and any other at random."""
        samples, once = np.zeros((self.chains, 1), np.complex64), False
        running = self._engine is not None and self._engine[""]["state"] == "3"
        if self.transmit_buffer is not None and (running or not self.gated):
            samples = self.transmit_buffer
            if running and self._engine:  # Each repeat waits for the next frame of the engine.
                frame = (int(self._engine[""]["frame_length_raw"]) + 1) // self.chains
                samples, once = (
                    np.pad(samples, ((0, 0), (0, -samples.shape[1] % frame))),
                    self._engine[""]["burst_count"] == "1",
                )
        elif self.tones_selected:
            tone = float(self.dac.holders["OUTPUT altvoltage0"]["scale"]) * np.exp(2j * np.pi * np.arange(16) / 16)
            samples = np.tile(tone, (self.chains, 1))
        period = samples.shape[1]
        start = since_edge if running else int(self._rng.integers(period))
        samples = samples * (not once or not since_edge)
        return Emission(samples, start, once, self.gain(transmit=True), self.carrier(transmit=True))

    def _write_engine(self, holder: str, name: str, value: str) -> None:
        assert self._engine is not None
        own = self._engine[""]
        if (holder, name) == ("", "enable"):
            own["enable"] = own["state"] = str(int(value))
            if own["enable"] == "1":
                self._gates_idle_open = self._engine["OUTPUT channel1"]["polarity"] == "1"
        elif own["enable"] == "0":
            self._engine[holder][name] = str(int(value))

    def _on_the_wire(self) -> bool:
        wired = self.settings.trigger != "none" and "no-trigger" not in self.faults
        return wired and self.devices[-1].holders["OUTPUT voltage0"]["raw"] == "1"

    def _level(self, direction: str) -> np.ndarray:
        chains = (self._chips[chain // 2].holders[f"{direction} voltage{chain % 2}"] for chain in range(self.chains))
        return 10 ** (np.array([float(chain["hardwaregain"]) for chain in chains]) / 20)

    def _powered(self) -> np.ndarray:
        return np.repeat([chip.holders["OUTPUT altvoltage1"]["powerdown"] == "0" for chip in self._chips], 2)[
            : self.chains
        ]

    @staticmethod
    def _automatic(receiver: dict[str, str]) -> bool:
        return receiver["gain_control_mode"] != "manual"
