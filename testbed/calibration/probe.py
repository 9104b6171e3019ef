"""Measures the chains from probes, over the air."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from drivers.radio import RadioInfo
from dsp.array.calibration import Calibration, calibrate_from_probe
from testbed.calibration.saved import SavedCalibration
from testbed.config import Config
from testbed.link.exchange import Exchange
from testbed.link.layout import Layout
from testbed.link.pilots import probe_grid, read_probe, sound
from testbed.link.rig import LiveRig, Wiring
from testbed.radios.fleet import Fleet, FrameDropped

_DEAD_CHAIN = 10 ** (-20 / 10)


def describe_setup(config: Config, radios: Mapping[str, RadioInfo]) -> dict[str, Any]:
    """Everything that a calibration depends on, as JSON values."""
    setup: dict[str, Any] = {"receivers": list(config.receive), "radio.carrier": config.carrier}
    setup |= {"frame.fft_size": config.frame.fft_size, "frame.subcarriers": config.frame.used}
    keys = {
        "array": {"antennas", "spacing", "rows", "row_spacing"},
        "radio": {"sample_rate", "bandwidth", "tx_gain_db", "rx_gain_db", "xo_correction"},
    }
    setup |= {f"{name}.{key}": getattr(getattr(config, name), key) for name in keys for key in sorted(keys[name])}
    boards = {board.name: board for board in config.boards}
    for name in Wiring(config).array_radios:
        setup[f"the serial of {name}"] = radios[name].serial
        if not config.simulated:
            settings = boards[name].model_dump(mode="json", include={"chains", "tx_gain_db", "rx_gain_db"})
            setup |= {f"boards.{name}.{key}": value for key, value in settings.items()}
    return setup


class ProbeStation:
    """The bursts of a calibration, ahead of a frame."""

    def __init__(self, config: Config, fleet: Fleet, frame: int) -> None:
        self._config, self._radios, self._layout = config, dict(fleet.radios()), Layout(config)
        self.exchange = Exchange(config, self._layout, LiveRig(Wiring(config), fleet), frame, {}, ahead=True)

    def measure(self, probes: int) -> list[Calibration]:
        """One look at each of the first few probes: its sounding of the M, and its pilot at the N."""
        exchange, layout = self.exchange, self._layout
        terminals = [self._config.users.count + probe for probe in range(probes)]
        exchange.log.clear()
        exchange.access("calibration", terminals)
        locked = [terminal for terminal in terminals if terminal in exchange.locks]
        reports = sound(exchange, layout, "calibration", "C", locked)
        looks = []
        for probe, terminal in enumerate(terminals):
            heard = (
                exchange.uplink("calibration", "L", {terminal: probe_grid(layout, "L")}) if terminal in reports else {}
            )
            if not heard:
                raise FrameDropped(
                    f"calibration failed: probe {probe} and the array do not hear each other; run `testbed doctor`"
                )
            looks.append(Calibration(reports[terminal].channel, read_probe(layout, "L", heard[terminal])))
        if any(capture.clipped.max() > 0.01 for _, capture in exchange.log):
            raise FrameDropped("calibration failed: receivers clipped on the probe's link; lower their gain")
        return looks

    def calibrate(self, rounds: int = 1, move: Callable[[int], None] = lambda _: None) -> SavedCalibration:
        """Measure every probe. Before each further round, `move` has the operator stand them somewhere else."""
        config = self._config
        places: list[tuple[Calibration, ...]] = []
        for number in range(rounds):
            if number:
                move(number)
            repeats = [self.measure(config.probes) for _ in range(config.calibration.repeats)]
            places = [*zip(*repeats, strict=True), *places]  # Probe 0, where it now stays, comes first.
        gate = config.calibration.gate * config.radio.sample_rate / config.frame.fft_size
        receive, subcarriers = np.array(config.receive), self._layout.subcarriers
        _check_alive("transmit", np.stack([place[0].transmit for place in places]), np.arange(config.array.antennas))
        _check_alive("receive", np.stack([place[0].receive for place in places]), receive)
        chains, signature, *errors = calibrate_from_probe(places, subcarriers, config.array.geometry, receive, gate)
        setup = describe_setup(config, self._radios)
        return SavedCalibration(chains, signature, errors[0], errors[1], subcarriers, setup, "probe", time.time())

    def refresh(self, calibration: SavedCalibration) -> SavedCalibration:
        """Measure again only what a restart of the radios changes: each chain's phase and delay."""
        (look,) = self.measure(1)
        calibration = calibration.followed("transmit", look.transmit, restarted=True)
        return calibration.followed("receive", look.receive, restarted=True)


def _check_alive(side: str, places: np.ndarray, antennas: np.ndarray) -> None:
    power = np.mean(np.abs(places) ** 2, axis=(0, 1))
    if power.min() <= _DEAD_CHAIN * np.median(power):
        antenna = antennas[np.argmin(power)]
        raise FrameDropped(f"calibration failed: the {side} chain of antenna {antenna} is dead; check its cable")
