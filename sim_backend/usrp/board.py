"""One emulated B210: its settings as UHD takes them, its clocks, and its place on the air."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from drivers.settings import BoardSettings
from sim_backend.emulator.chip import FILTER_CORNERS, image_and_leak
from sim_backend.emulator.emission import Emission
from sim_backend.emulator.settings import EmulatorSettings
from sim_backend.usrp.clocks import BenchTime, Host, Timekeeper
from sim_backend.usrp.streams import Bursts, Captures, Stream, Timeline

FAULTS = {"no-pps", "second-slip", "usb2", "late-host"}
SHARED_FAULTS = {"no-reference", "swapped-ports", "dead-chain", "wrong-serial", "clipping"}
"""Those that a Pluto can have too."""
RANGES = {
    **{(way, "carrier"): (50e6, 6e9, 0.0) for way in ("rx", "tx")},
    **{(way, "bandwidth"): (200e3, 56e6, 0.0) for way in ("rx", "tx")},
    ("rx", "gain"): (0.0, 76.0, 1.0),
    ("tx", "gain"): (0.0, 89.75, 0.25),
}
"""The lowest, the highest and the step. UHD clips a value to these, and says nothing."""
_FULL_GAIN = 90.0
"""A B210 at a gain of 50 dB then sends as a Pluto does at -40 dB, where `sim.snr_db` holds."""
_USB3, _USB2 = (500e6, 40e-6), (53.248e6, 125e-6)
"""Bytes in a second, as UHD budgets them, and seconds for a command, which is a guess."""
_FASTEST_CLOCK = 61.44e6
_LATE_EVERY = 20
_OPENING = (1.0, 3.0)
"""Seconds that a board takes to open, so that no two begin to count together."""
_Way = Literal["rx", "tx"]


class Refused(Exception):
    """UHD would throw."""


class EmulatedUsrp:
    """A board as UHD's host code and the FPGA make it behave. It is its own single chip."""

    chains = 2
    clock: Timekeeper
    captures: Captures | None
    bursts: Bursts | None

    def __init__(
        self,
        settings: BoardSettings,
        bench: EmulatorSettings,
        serial: str,
        rate: float,
        rng: np.random.Generator,
        time: BenchTime,
        hear: Callable[["EmulatedUsrp", float, int], np.ndarray],
    ) -> None:
        """`rate` is the nominal one. `hear` gives what a board's ADCs hold, from a true time on."""
        self.settings, self.serial, self.rng, self._nominal_rate, self._hear = settings, serial, rng, rate, hear
        self.faults, self.chips, self._leaks = bench.faults_of(settings.name), [self], bench.carrier_leak
        ppm = rng.choice([-1, 1]) * (rng.uniform(2, 20) if bench.oscillator_ppm is None else bench.oscillator_ppm)
        self.oscillator = 1 + 1e-6 * float(ppm)
        self._link_bytes, command_seconds = _USB2 if "usb2" in self.faults else _USB3
        self.host, self.held, self._timed_commands = Host(time, command_seconds), False, 0
        self._chain_phases = {way: np.exp(2j * np.pi * rng.random(2)) for way in ("rx", "tx")}
        self._reset(0.0, (16, 16))
        time.stream_ends.append(lambda: self.bursts.runs_out() if self.bursts else math.inf)

    def open(self, master_clock: float, buffers: tuple[int, int]) -> None:
        """UHD claims the USB device, and sets everything to its default. A master clock of 0 is automatic."""
        if self.held:
            raise Refused("another program has claimed this board")
        self.host.wait(self.host.now + self.rng.uniform(*_OPENING))
        self._reset(master_clock, buffers)
        self.held = True

    def close(self) -> None:
        """The host has gone, so no more samples come. The gains stay as they were."""
        self.held, self.captures, self.bursts = False, None, None
        self.host.bench.changed.notify_all()

    def get(self, key: str) -> Any:
        """A setting, a time or a sensor."""
        now = self.host.command()
        if key in ("now", "pps"):
            return self.clock.read(now) if key == "now" else self.clock.last_pps(now)
        way, _, name = key.rpartition("/")
        if name == "rate":
            return self._rate(way[:2])
        derived = {"master_clock": self.clock.tick_rate, "ref_locked": int(self._locked), "temperature": 40.0}
        serial = self.serial + "x" * ("wrong-serial" in self.faults)
        return 0.0 if name == "shift" else (self.values | derived | {"serial": serial})[key]

    def set(self, key: str, word: str) -> None:
        """Change a setting or the time, with the side effects."""
        now, way, name = self.host.command(), key[:2], key.rpartition("/")[2]
        if key in ("now", "pps"):
            (self.clock.set if key == "now" else self.clock.set_next_pps)(now, float(word))
        elif key == "master_clock":
            self._automatic = False
            self._set_clock(float(word))
        elif name.endswith("source"):
            self._choose(key, word, ("internal", "external", *(["none"] if key == "time_source" else [])))
            self._set_clock(self.clock.tick_rate)
        elif name == "antenna":
            self._choose(key, word, ("TX/RX", "RX2") if way == "rx" else ("TX/RX",))
        elif name == "rate":
            self.values[f"{way}/0/rate"] = rate = float(word)
            if self._automatic:
                self._set_clock(rate * 2 ** max(math.floor(math.log2(_FASTEST_CLOCK / 2 / rate)), 0))
        elif (way, name) in RANGES:
            self._set_within(way, key, name, float(word))
        else:
            self.values[key] = word

    def open_stream(self, way: _Way, chains: int, policy: str) -> None:
        """UHD refuses three chains in all, and a master clock that is too fast for two."""
        other = self.bursts if way == "rx" else self.captures
        if other and other.stream.chains != chains:
            raise Refused("a B210 cannot run two chains one way and one the other")
        if chains > self.chains or self.clock.tick_rate * chains > _FASTEST_CLOCK:
            raise Refused(f"the master clock of {self.clock.tick_rate / 1e6:g} MHz is too fast for {chains} chains")
        stream = Stream(chains, self._rate(way) * self.clock.speed, self._buffers[way == "tx"], self._link_bytes)
        if way == "rx":
            self.captures = Captures(stream, self.host, lambda start, count: self._hear(self, start, count))
        else:
            self.bursts = Bursts(stream, self.host, policy)

    def appointment(self, count: float) -> float:
        """The true time of a timed command, which is now on its way. A late host is held up now and then."""
        self.clock.read(self.host.command())
        start, self._timed_commands = self.clock.when(count), self._timed_commands + 1
        if "late-host" in self.faults and self._timed_commands % _LATE_EVERY == 0:
            self.host.stall(start + 1e-4)
        return start

    @property
    def silent(self) -> bool:
        """At its weakest, with nothing to send."""
        return not (self.bursts or self.values["tx/0/gain"] or self.values["tx/1/gain"])

    def filter_corner(self, transmit: bool) -> float:
        """Where the analogue filter is 3 dB down, in Hz from the carrier."""
        return FILTER_CORNERS[transmit] * self.values["tx/0/bandwidth" if transmit else "rx/0/bandwidth"] / 2

    def speed(self) -> float:
        """Its receivers' sample rate over the nominal."""
        return self._rate("rx") * self.clock.speed / self._nominal_rate

    def receive_carrier(self, chip: int) -> float:
        """Where the receive LO really is, in Hz."""
        return self.values["rx/0/carrier"] * self.clock.speed

    def receive_lag(self, chip: int) -> float:
        """A capture starts on the tick that was asked for."""
        return 0.0

    def receive_gain(self) -> np.ndarray:
        """(chains,) complex. The antennas are on TX/RX, so a chain that listens on RX2 hears nothing."""
        connected = np.array([self.values[f"rx/{chain}/antenna"] == "TX/RX" for chain in range(2)])
        return self._amplitudes("rx") * self._phases("rx") * connected * (100 if "clipping" in self.faults else 1)

    def emissions(self) -> list[Emission | None]:
        """The amplifier is on only while samples flow."""
        if not (self.bursts and self.bursts.sent):
            return [None]
        amplitudes = self._amplitudes("tx") / 10 ** (_FULL_GAIN / 20)
        image, leak = image_and_leak(amplitudes)
        turn = self._phases("tx") * (np.arange(2) < self.bursts.stream.chains - ("dead-chain" in self.faults))
        source, speed = (
            Timeline(list(self.bursts.sent), self._nominal_rate),
            self.bursts.stream.rate / self._nominal_rate,
        )
        carrier, corner = self.values["tx/0/carrier"] * self.clock.speed, self.filter_corner(transmit=True)
        return [Emission(source, speed, carrier, amplitudes * turn, image, leak * turn * self._leaks, corner)]

    def _reset(self, master_clock: float, buffers: tuple[int, int]) -> None:
        defaults = {"gain": 0.0, "carrier": 100e6, "bandwidth": 56e6, "rate": 125e3, "agc": "0", "iq_balance": "1"}
        self.values: dict[str, Any] = {"clock_source": "internal", "time_source": "internal"}
        for chain in range(2):
            self.values |= {f"{way}/{chain}/{name}": each for way in ("rx", "tx") for name, each in defaults.items()}
            self.values |= {f"rx/{chain}/antenna": "RX2", f"tx/{chain}/antenna": "TX/RX"}
        self.captures = self.bursts = None
        self._automatic, self._buffers = not master_clock, buffers
        self._lo_phases, self._own_pps = {"rx": 1 + 0j, "tx": 1 + 0j}, self.rng.random()
        self.clock = Timekeeper(self.host.now, 16e6, self.rng)
        self.clock.missed_edges = int("second-slip" in self.faults)
        self._set_clock(master_clock or 16e6)

    @property
    def _locked(self) -> bool:
        wired = self.settings.reference == "shared" and "no-reference" not in self.faults
        return wired and self.values["clock_source"] == "external"

    def _set_clock(self, tick_rate: float) -> None:
        if not 220e3 <= tick_rate <= _FASTEST_CLOCK:
            raise Refused(f"a master clock of {tick_rate / 1e6:g} MHz is out of range")
        self.clock.run_at(self.host.now, 1.0 if self._locked else self.oscillator, tick_rate)
        wired = self.settings.trigger == "pps" and "no-pps" not in self.faults
        edges = {"internal": self._own_pps, "external": 0.0 if wired else None}
        self.clock.pps_phase = edges.get(self.values["time_source"])

    def _rate(self, way: str) -> float:
        """The master clock over a whole number, whatever was asked for."""
        return self.clock.tick_rate / min(max(round(self.clock.tick_rate / self.values[f"{way}/0/rate"]), 1), 512)

    def _choose(self, key: str, word: str, options: tuple[str, ...]) -> None:
        if word not in options:
            raise Refused(f"{key} is one of {', '.join(options)}")
        self.values[key] = word

    def _set_within(self, way: str, key: str, name: str, value: float) -> None:
        """Both chains share an LO and a filter. The LO takes a new phase whenever it moves."""
        lowest, highest, step = RANGES[way, name]
        value = min(max(round(value / step) * step if step else value, lowest), highest)
        if name == "carrier" and value != self.values[key]:
            self._lo_phases[way] = np.exp(2j * np.pi * self.rng.random())
        self.values |= dict.fromkeys([key] if name == "gain" else [f"{way}/0/{name}", f"{way}/1/{name}"], value)

    def _amplitudes(self, way: _Way) -> np.ndarray:
        return 10 ** (np.array([self.values[f"{way}/{chain}/gain"] for chain in range(2)]) / 20)

    def _phases(self, way: _Way) -> np.ndarray:
        return self._chain_phases[way] * self._lo_phases[way]
