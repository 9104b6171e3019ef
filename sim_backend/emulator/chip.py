"""One AD936x transceiver, with the habits of ADI's Linux driver. A refusal is an `OSError` with the board's errno."""

import errno
import math
from collections import deque

import numpy as np

from sim_backend.emulator.description import RECEIVE_LO, TRANSMIT_LO, Device, chip_attributes, is_ad9363
from sim_backend.emulator.fir import Fir, read_filters

_GAIN_BANDS = ((1.3e9, "[-1 1 73]"), (4e9, "[-3 1 71]"), (math.inf, "[-10 1 62]"))
_AD9363_BANDWIDTH = 20e6
_PRODUCT_ID, _INTERFACE_TIMING = 0x037, (0x006, 0x007)
_RECALIBRATE_AFTER = 100e6
"""Hz of the transmit LO's move after which `calib_mode = auto` trims the image and the leak again."""
_TRIMMED_DB, _UNTRIMMED_DB = (-60, -50), (-30, -35)
"""Of the image and the leak. Only the trimmed leak is the data sheet's; the rest set the two states apart."""
_LEAK_FLOOR_DB = -72.1
"""The leak that passes the attenuator by, which makes the data sheet's -32 dBc at 40 dB of attenuation."""
_AUTOMATIC_LEVEL_DB = -11
"""Between the inner thresholds of the automatic gain control, against full scale."""
_RETUNES = ("sampling_frequency", "xo_correction", "voltage_filter_fir_en")
_REFILTERS = ("sampling_frequency", "rf_bandwidth", "voltage_filter_fir_en")
"""These end in `ad9361_update_rf_bandwidth`, which calibrates the transmitter."""
FILTER_CORNERS = (1.4, 1.6)
"""Of the receive and the transmit filter, both Butterworth of the third order, over half of `rf_bandwidth`."""


def image_and_leak(amplitudes: np.ndarray, trimmed: bool = True) -> tuple[float, np.ndarray]:
    """The image's amplitude, and the (chains,) amplitudes of the leak at those of the transmit gains."""
    image, leak = _TRIMMED_DB if trimmed else _UNTRIMMED_DB
    return 10 ** (image / 20), np.hypot(10 ** (leak / 20) * amplitudes, 10 ** (_LEAK_FLOOR_DB / 20))


class Chip(Device):
    """Its attributes, and what they do to a signal."""

    def __init__(self, name: str, model: str, chains: int, rng: np.random.Generator) -> None:
        factory = 40_000_000 + (int(rng.integers(-40, 40)) if model == "pluto" else 0)
        names = {RECEIVE_LO: "RX_LO", TRANSMIT_LO: "TX_LO"}
        super().__init__(name, chip_attributes(model, chains, factory), channel_names=names)
        self.chains, self._model, self._rng = chains, model, rng
        self.registers = {_PRODUCT_ID: 0x0A} | {register: int(rng.integers(256)) for register in _INTERFACE_TIMING}
        self._phase = rng.random(2)
        self._trimmed_for = self.tuned(transmit=True)
        self._filters: tuple[Fir, Fir] | None = None
        self.calibration_tones: deque[float] = deque(maxlen=64)
        """The carriers at which the latest transmit calibrations sent their tone, whatever the gain was."""
        self.sync_steps = 0
        """How many steps of the multichip sync it has taken in order since its clocks last changed."""
        self.clock_phase = rng.integers(2, size=2)
        """Which of two interface clocks carries a receive beat, and on which the chip takes a sample to send."""

    def read(self, holder: str, name: str) -> str:
        """One attribute."""
        value = super().read(holder, name)
        return f"{float(value):.6f} dB" if name == "hardwaregain" else value

    def write(self, holder: str, name: str, value: str) -> None:
        """Set one attribute, with its side effects."""
        value, before = self._checked(holder, name, value), self.holders[holder][name]
        if name in ("rf_bandwidth", "voltage_filter_fir_en") and value == before:
            return
        if name == "filter_fir_config":
            self._filters = read_filters(value)
        if name == "calib_mode" and value in ("tx_quad", "rf_dc_offs"):  # These run once, and are no modes.
            if value == "tx_quad":
                self._trim()
        elif name == "multichip_sync":
            step, ready = int(value), self.holders[""]["ensm_mode"] == "alert"
            self.sync_steps = step + 1 if ready and step in (0, self.sync_steps) else 0
        else:
            for each in self._sharing(holder, name):
                super().write(each, name, value)
            self._follow(holder, name)

    @property
    def rate(self) -> float:
        """Samples per second, if the reference is what `xo_correction` says."""
        return float(self.holders["INPUT voltage0"]["sampling_frequency"])

    @property
    def assumed_reference(self) -> float:
        """In Hz."""
        return float(self.holders[""]["xo_correction"])

    @property
    def powered(self) -> bool:
        """Whether the transmit LO runs."""
        return self.holders[TRANSMIT_LO]["powerdown"] == "0"

    @property
    def loopback(self) -> str:
        """With "1" its receivers get the words that its transmitters were given. With "2" it sends none of those."""
        return self.holders["DEBUG"]["loopback"]

    @property
    def interface_timing(self) -> list[int]:
        """The registers that delay its clock and data."""
        return [self.registers[register] for register in _INTERFACE_TIMING]

    def tuned(self, transmit: bool) -> float:
        """The frequency that an LO was asked for, in Hz."""
        return float(self.holders[TRANSMIT_LO if transmit else RECEIVE_LO]["frequency"])

    def fir(self, transmit: bool) -> Fir:
        """One side's digital filter."""
        enabled = self.holders["INPUT out"]["voltage_filter_fir_en"] == "1"
        return self._filters[transmit] if enabled and self._filters else Fir()

    def gain(self, transmit: bool) -> np.ndarray:
        """(chains,) complex gain of one side, with its filter's gain and its LO's phase."""
        return self._amplitudes(transmit) * self.fir(transmit).gain * self._mixer(transmit)

    def image_and_leak(self) -> tuple[float, np.ndarray]:
        """The transmit image's amplitude against the signal's, and the (chains,) complex leak as in `Emission`."""
        trimmed = abs(self.tuned(transmit=True) - self._trimmed_for) <= _RECALIBRATE_AFTER
        image, level = image_and_leak(self._amplitudes(transmit=True), trimmed)
        return image, level * 1j ** np.arange(self.chains) * self._mixer(transmit=True)

    def levelled(self, samples: np.ndarray) -> np.ndarray:
        """(chains, samples) that were heard at the present gains -> the same once the automatic ones have settled."""
        for row, receiver in zip(samples, self._controls(transmit=False), strict=True):
            level, gain = 10 * math.log10(np.vdot(row, row).real / len(row) + 1e-20), float(receiver["hardwaregain"])
            receiver["rssi"] = f"{round(4 * min(gain - level, 127)) / 4:.2f} dB"  # It falls as the signal rises.
            if receiver["gain_control_mode"] != "manual":
                lowest, _, highest = map(float, receiver["hardwaregain_available"].strip("[]").split())
                settled = min(max(round(gain + _AUTOMATIC_LEVEL_DB - level), lowest), highest)
                receiver["hardwaregain"] = f"{settled:g}"
                row *= 10 ** ((settled - gain) / 20)
        return samples

    def filter_corner(self, transmit: bool) -> float:
        """Where the analogue filter is 3 dB down, in Hz from the carrier."""
        bandwidth = float(self.holders["OUTPUT voltage0" if transmit else "INPUT voltage0"]["rf_bandwidth"])
        return FILTER_CORNERS[transmit] * bandwidth / 2

    def _controls(self, transmit: bool) -> list[dict[str, str]]:
        return [self.holders[f"{'OUTPUT' if transmit else 'INPUT'} voltage{chain}"] for chain in range(self.chains)]

    def _amplitudes(self, transmit: bool) -> np.ndarray:
        return 10 ** (np.array([float(chain["hardwaregain"]) for chain in self._controls(transmit)]) / 20)

    def _mixer(self, transmit: bool) -> complex:
        """The phase of one side's LO; 0 if that side is off, or on a port that leads to no antenna."""
        powered = self.holders[TRANSMIT_LO if transmit else RECEIVE_LO]["powerdown"] == "0"
        wired = self._controls(transmit)[0]["rf_port_select"] in ("A", "A_BALANCED")
        running = powered and wired and self.holders[""]["ensm_mode"] == "fdd"
        return complex(np.exp(2j * np.pi * self._phase[int(transmit)]) * running)

    def _checked(self, holder: str, name: str, value: str) -> str:
        attributes = self.holders[holder]
        allowed = attributes.get(f"{name}_available")
        if name == "sampling_frequency" and self.holders["INPUT out"]["voltage_filter_fir_en"] == "1":
            allowed = "[520833 1 61440000]"
        locked = name == "rf_port_select" and self._model == "pluto" and value != attributes[name]
        if locked or name == "rssi" or ((name, value) == ("voltage_filter_fir_en", "1") and not self._filters):
            raise OSError(errno.EINVAL, "not now")
        if allowed is None or value in allowed.split():
            return value
        if not allowed.startswith("["):
            raise OSError(errno.EINVAL, "no such choice")
        lowest, step, highest = map(float, allowed.strip("[]").split())
        number = float(value)
        if name == "rf_bandwidth":  # Clamped, with no error.
            number = min(max(number, lowest), _AD9363_BANDWIDTH if is_ad9363(self._model, self.chains) else highest)
        automatic = name == "hardwaregain" and attributes.get("gain_control_mode", "manual") != "manual"
        if automatic or not lowest <= number <= highest:
            raise OSError(errno.EINVAL, "out of range")
        return f"{math.ceil(number / step) * step:.12g}"

    def _sharing(self, holder: str, name: str) -> list[str]:
        """All chains have one rate, and those of a side one bandwidth and one port."""
        if name == "sampling_frequency":
            return [each for each, attributes in self.holders.items() if name in attributes]
        if name in ("rf_bandwidth", "rf_port_select"):
            return [f"{holder.split()[0]} voltage{chain}" for chain in range(self.chains)]
        return [holder]

    def _follow(self, holder: str, name: str) -> None:
        mode = self.holders[""]["calib_mode"]
        if name in ("frequency", "powerdown", "sampling_frequency", "xo_correction"):
            self._phase = self._rng.random(2)
        if name in _RETUNES:
            self.clock_phase = self._rng.integers(2, size=2)
        if name in ("frequency", *_RETUNES):
            self.sync_steps = 0
        moved = abs(self.tuned(transmit=True) - self._trimmed_for) > _RECALIBRATE_AFTER
        if (name in _REFILTERS and mode != "manual_tx_quad") or (name == "frequency" and moved and mode == "auto"):
            self._trim()
        if (holder, name) == (RECEIVE_LO, "frequency"):
            table = next(table for top, table in _GAIN_BANDS if self.tuned(transmit=False) <= top)
            for receiver in (self.holders[f"INPUT voltage{chain}"] for chain in range(self.chains)):
                if receiver["hardwaregain_available"] != table:  # A new band reloads the table, at full gain.
                    receiver |= {"hardwaregain_available": table, "hardwaregain": table.strip("[]").split()[2]}

    def _trim(self) -> None:
        """A Pluto's driver wakes a muted LO for this."""
        if not self.powered and self._model != "pluto":
            raise OSError(errno.EFAULT, "the transmit LO is powered down")
        self._trimmed_for = self.tuned(transmit=True)
        self.calibration_tones.append(self._trimmed_for)
