"""Reads chain responses that were measured by cable, as with a network analyser."""

import csv
import math
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from dsp.array.calibration import Calibration
from testbed.calibration.saved import SavedCalibration
from testbed.config import Config
from testbed.errors import InputError
from testbed.files.text import read_text

COLUMNS = ("side", "antenna", "frequency_hz", "gain_db", "phase_deg")
_Points = dict[tuple[str, int], list[list[float]]]


def read_cabled(path: Path, config: Config, setup: dict[str, Any]) -> SavedCalibration:
    """A CSV row per chain and RF frequency. A chain with one row is flat; the others are interpolated."""
    points, subcarriers = _points(path), config.ofdm.subcarriers
    frequencies = config.carrier + subcarriers * config.radio.sample_rate / config.frame.fft_size

    def response(side: str, antenna: int) -> np.ndarray:
        if (side, antenna) not in points:
            raise InputError(f"{path} has no {side} row for antenna {antenna}; add one")
        measured, gain, phase = np.array(sorted(points[side, antenna])).T
        if len(measured) > 1 and (measured[0] > frequencies[0] or measured[-1] < frequencies[-1]):
            band = f"{frequencies[0]:.0f} to {frequencies[-1]:.0f} Hz"
            raise InputError(f"{path}: the {side} rows of antenna {antenna} must cover {band}")
        turn = np.interp(frequencies, measured, np.unwrap(np.radians(phase)))
        return 10 ** (np.interp(frequencies, measured, gain) / 20) * np.exp(1j * turn)

    transmit = np.stack([response("tx", antenna) for antenna in range(config.array.antennas)], axis=1)
    receive = np.stack([response("rx", antenna) for antenna in config.receive], axis=1)
    chains = Calibration(transmit / np.abs(transmit).mean(), receive / np.abs(receive).mean())
    plane_wave = Calibration(np.ones_like(transmit), np.ones_like(receive))
    unknown = np.zeros(transmit.shape[1]), np.zeros(receive.shape[1])
    return SavedCalibration(chains, plane_wave, *unknown, subcarriers, setup, "cabled", time.time())


def _points(path: Path) -> _Points:
    lines = read_text(path, 1 << 27).split("\n")
    first = next((at for at, line in enumerate(lines) if all(name in line.casefold() for name in COLUMNS)), None)
    if first is None:
        raise InputError(f"{path} needs a header row with the columns {', '.join(COLUMNS)}")
    delimiter = max(",;\t", key=lines[first].count)
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    points: _Points = defaultdict(list)
    try:
        header = [name.strip().casefold() for name in next(reader)]
        for row in (row for row in reader if "".join(row).strip()):
            side, *cells = (row[header.index(name)].strip().casefold() for name in COLUMNS)
            antenna, *point = (float(cell.replace(",", ".").replace("\u2212", "-")) for cell in cells)
            if (
                side not in ("tx", "rx")
                or not antenna.is_integer()
                or not math.isfinite(sum(point))
                or abs(point[1]) > 200
            ):
                raise ValueError(side)
            points[side, int(antenna)].append(point)
    except (ValueError, IndexError, csv.Error) as error:
        raise InputError(
            f"{path}, line {first + reader.line_num}: expected tx or rx, an antenna's index and three plain numbers"
        ) from error
    return points
