"""Chain responses that were measured by cable, as with a network analyser."""

import logging
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from dsp.array.calibration import Calibration
from testbed.calibration.saved import SavedCalibration
from testbed.errors import InputError
from testbed.files.analyser import NOTHING_STATED, Stated, Sweep, is_sweep, read_folder
from testbed.files.tables import Table
from testbed.settings.calibration import CalibrationPlan

COLUMNS = ("side", "antenna", "frequency_hz", "gain_db", "phase_deg")
_TABLE_UNITS = "Units: gain in dB, phase in degrees, and frequencies in Hz."
_SAME_BAND = 0.05  # Of the carrier
_COARSE_STEP_HZ = 10e6  # A cable of 10 m turns by half a cycle in this.
_Chain = tuple[str, int]


def read_chains(path: Path, plan: CalibrationPlan, stated: Stated = NOTHING_STATED) -> tuple[Calibration, str]:
    """The responses on the plan's subcarriers, and a note on what was read.

    `path` is a folder with an analyser's file for each chain, or one table with a row for each chain and frequency.
    A chain with one point is flat; the others are interpolated.
    """
    layout = plan.layout
    band = plan.carrier + layout.subcarriers * layout.sample_rate / layout.ofdm.fft_size
    needed = [("tx", antenna) for antenna in range(layout.antennas)] + [("rx", antenna) for antenna in layout.receive]
    sweeps, units = read_folder(path, stated) if path.is_dir() else (_table(path), [_TABLE_UNITS])
    if stated != NOTHING_STATED and not path.is_dir():
        raise InputError(f"the columns of {path} name their units, so leave out --parts, --trace and --sweep")
    for side, antenna in needed:
        if (side, antenna) not in sweeps:
            what = "file" if path.is_dir() else "row"
            hint = f", as {side}{antenna}.s2p" if path.is_dir() else ""
            raise InputError(
                f"{path} has no {side} {what} for antenna {antenna}; add one{hint}. Antennas count from 0."
            )
    in_band = {chain: _in_band(path, chain, sweeps[chain], band) for chain in needed}
    for warning in filter(None, (_check_lone_points(path, in_band, plan), _check_steps(path, in_band))):
        logging.getLogger("testbed").warning("Warning about %s: %s", path, warning)

    responses = np.stack([_response(sweep, band) for sweep in in_band.values()], axis=1)
    transmit, receive = np.split(responses, [layout.antennas], axis=1)
    note = " ".join([f"Read {f'{stated.name} of ' * path.is_dir()}{len(needed)} chains from {path}.", *units])
    if others := [f"{side}{antenna}" for side, antenna in sweeps if (side, antenna) not in in_band]:
        note += f" The array has no use for {', '.join(others[:12])}{' and more' if others[12:] else ''}."
    return Calibration(transmit / np.abs(transmit).mean(), receive / np.abs(receive).mean()), note


def cabled_calibration(chains: Calibration, plan: CalibrationPlan, setup: dict[str, Any]) -> SavedCalibration:
    """`chains`, tied to a set-up. Their errors are unknown."""
    plane_wave = Calibration(np.ones_like(chains.transmit), np.ones_like(chains.receive))
    unknown = np.zeros(chains.transmit.shape[1]), np.zeros(chains.receive.shape[1])
    return SavedCalibration(chains, plane_wave, *unknown, plan.layout.subcarriers, setup, "cabled", time.time())


def _table(path: Path) -> dict[_Chain, Sweep]:
    if is_sweep(path):
        raise InputError(
            f"{path} is a network analyser's Touchstone file or trace, of one chain. Give --cabled the folder that "
            f"holds one for each chain, named as in tx0{path.suffix} and rx0{path.suffix}."
        )
    table = Table(path, COLUMNS)
    points: dict[_Chain, dict[float, tuple[float, float]]] = defaultdict(dict)
    for line, row in table.rows.items():
        side = row["side"].casefold()
        antenna, frequency, gain, phase = (table.number(line, column) for column in COLUMNS[1:])
        if side not in ("tx", "rx") or not antenna.is_integer() or abs(gain) > 200:
            raise table.error(line, "expected tx or rx, an antenna's index, and a gain within 200 dB")
        if points[side, int(antenna)].setdefault(frequency, (gain, phase)) != (gain, phase):
            raise table.error(line, "an earlier row gives this chain and frequency other values; remove one")
    return {
        chain: Sweep(*np.array(sorted((hertz, *rest) for hertz, rest in own.items())).T)
        for chain, own in points.items()
    }


def _in_band(path: Path, chain: _Chain, sweep: Sweep, band: np.ndarray) -> Sweep:
    """The points that the band is interpolated from, with their phases unwrapped."""
    frequency, gain, phase = sweep
    if len(frequency) == 1:
        return sweep
    if frequency[0] > band[0] or frequency[-1] < band[-1]:
        raise InputError(
            f"{path}: the {chain[0]} rows of antenna {chain[1]} must cover {band[0]:.0f} to {band[-1]:.0f} Hz, "
            f"the band round radio.carrier; they cover {frequency[0]:.0f} to {frequency[-1]:.0f} Hz"
        )
    kept = slice(np.searchsorted(frequency, band[0], "right") - 1, np.searchsorted(frequency, band[-1]) + 1)
    # An analyser can unwrap the phase itself, from more points than it saves.
    unwrapped = np.ptp(phase) > 360 and (np.diff(phase) < 0).all()
    return Sweep(frequency[kept], gain[kept], phase[kept] if unwrapped else np.unwrap(phase[kept], period=360))


def _check_lone_points(path: Path, sweeps: dict[_Chain, Sweep], plan: CalibrationPlan) -> str | None:
    """Refuse a single point from another band, and doubt one from outside the signal's."""
    lone = [(chain, sweep.frequency_hz[0]) for chain, sweep in sweeps.items() if len(sweep.frequency_hz) == 1]
    if not lone:
        return None
    (side, antenna), hertz = max(lone, key=lambda point: abs(point[1] - plan.carrier))
    cause = (
        f"{side} antenna {antenna} was measured only at {hertz / 1e6:g} MHz ({hertz:.0f} Hz), but radio.carrier is "
        f"{plan.carrier / 1e6:g} MHz ({plan.carrier:.0f} Hz). A cable's phase changes with frequency, so measure at "
        "the carrier."
    )
    if abs(hertz - plan.carrier) > _SAME_BAND * plan.carrier:
        raise InputError(f"{path}: {cause}")
    return cause if abs(hertz - plan.carrier) > plan.layout.sample_rate / 2 else None


def _check_steps(path: Path, sweeps: dict[_Chain, Sweep]) -> str | None:
    """Refuse a sweep too coarse for its cables, and doubt one that may be.

    A delay makes the phase fall. One that turns it by over half a cycle in a step looks like a rise.
    """
    swept = {chain: sweep for chain, sweep in sweeps.items() if len(sweep.frequency_hz) > 1}
    if not swept:
        return None
    rises = {chain: np.diff(sweep.phase_deg).max() for chain, sweep in swept.items()}
    largest_turn = max(np.abs(np.diff(sweep.phase_deg)).max() for sweep in swept.values())
    step = max(np.diff(sweep.frequency_hz).max() for sweep in swept.values())
    (side, antenna), rise = max(rises.items(), key=lambda item: item[1])
    fix = "Measure again with a finer sweep, in which the phase turns by under 45 degrees a step."
    if rise > 60 or (rise > 5 and largest_turn > 90):
        raise InputError(
            f"{path}: the sweep is too coarse for its cables. The phase of {side} antenna {antenna} seems to rise by "
            f"{rise:.0f} degrees in a step of {step / 1e6:g} MHz, so it turns by over half a cycle. {fix}"
        )
    if step > _COARSE_STEP_HZ and largest_turn > 20:
        return f"the sweep may be too coarse: steps of {step / 1e6:g} MHz hide {1e9 / step:.3g} ns of cable. {fix}"
    return None


def _response(sweep: Sweep, band: np.ndarray) -> np.ndarray:
    gain_db, phase_deg = (np.interp(band, sweep.frequency_hz, values) for values in sweep[1:])
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
