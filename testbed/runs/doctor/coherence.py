"""Whether the antennas act as one array."""

import itertools
import time

import numpy as np

from dsp.array.calibration import measure_drift
from testbed.phy.access import access
from testbed.phy.air import AirInterface
from testbed.phy.sounding import sound
from testbed.runs.doctor.lab import Failed, Lab, Unknown, from_median

_MAX_HERTZ, _MAX_DEGREES, _PLANE_WAVE = 100.0, 10.0, 0.85
_PHASE_SECONDS = 0.3


def frequency(lab: Lab) -> str:
    """The antennas share a reference."""
    if not lab.antennas:
        raise Unknown("no antenna is heard")
    for terminal in lab.terminals:
        found = [lab.find(lab.survey["downlink"][antenna].samples[terminal]) for antenna in lab.antennas]
        if all(found):
            break
    else:
        raise Failed("no terminal hears every antenna. Stand the probe in line of sight of the whole array.")
    offsets = from_median([arrival.frequency * lab.layout.sample_rate for arrival in found if arrival])
    antenna, hertz = _furthest(lab, "frequency_offset_hz", offsets)
    if hertz > _MAX_HERTZ:
        fix = "10 MHz cable" if lab.usrp_array else "40 MHz cable, and `refclk_source=external` in its boot environment"
        raise Failed(
            f"{lab.antenna(antenna)} is {hertz:.0f} Hz from the rest, so it has no shared reference. Check its {fix}."
        )
    return f"the antennas agree within {hertz:.0f} Hz"


def phase(lab: Lab) -> str:
    """Their phases hold still."""
    if not lab.antennas:
        raise Unknown("no antenna is heard")
    air = AirInterface(lab.layout, lab.transport, 0, ahead=True)
    sync = access(air, "doctor", lab.terminals)
    first = sound(air, "doctor", sync)
    time.sleep(_PHASE_SECONDS)
    later = sound(air, "doctor", {terminal: sync[terminal] for terminal in first})
    if not later:
        raise Failed("no terminal gained access. Raise frame.timing_margin or users.max_frequency_offset_ppm.")
    lab.soundings = [report.channel for report in later.values()]
    best = min(later, key=lambda terminal: later[terminal].nmse)
    channels = (reports[best].channel[:, lab.antennas] for reports in (later, first))
    drift = measure_drift(next(channels), next(channels), lab.layout.subcarriers)
    antenna, degrees = _furthest(lab, "phase_drift_deg", from_median(np.degrees(drift.phase).tolist()))
    if degrees > _MAX_DEGREES:
        raise Failed(f"{lab.antenna(antenna)} turned by {degrees:.0f} degrees. Let it warm up; keep the room still.")
    return f"no antenna turned by more than {degrees:.1f} degrees between two soundings"


def port_map(lab: Lab) -> str:
    """Between two terminals in line of sight the chains' own phases cancel, and leave a ramp that a swap breaks."""
    ratios = [
        np.exp(1j * measure_drift(a, b, lab.layout.subcarriers).phase)
        for a, b in itertools.combinations(lab.soundings, 2)
    ]
    if len(lab.wiring.transmit) < 4 or not ratios:
        raise Unknown("this takes four antennas and two terminals")
    as_wired, geometry = np.arange(len(lab.wiring.transmit)), lab.config.array.geometry

    def fits(order: np.ndarray) -> np.ndarray:
        grids = np.array(ratios)[:, order].reshape(-1, *geometry.shape)  # Each polarisation is a panel.
        beams = np.abs(np.fft.fft2(grids, (8 * geometry.rows, 8 * geometry.columns))).sum(axis=1) / len(order)
        return beams.max(axis=(1, 2)) ** 2

    for board in lab.config.boards:
        for pair in map(list, itertools.combinations(board.wired("antenna"), 2)):
            order = as_wired.copy()
            order[pair] = pair[::-1]
            if (fits(order) > np.maximum(_PLANE_WAVE, fits(as_wired) + 0.1)).any():
                raise Failed(
                    f"antennas {pair[0]} and {pair[1]} have swapped ports on board {board.name}. Swap them back."
                )
    if fits(as_wired).max() < _PLANE_WAVE:
        raise Unknown("no two terminals show a plane wave; stand two in line of sight, at different angles")
    return "the antennas are in order"


def _furthest(lab: Lab, figure: str, values: np.ndarray) -> tuple[int, float]:
    """Note each live antenna's value. Returns the antenna whose value is largest in size, and that size."""
    for antenna, value in zip(lab.antennas, values, strict=True):
        lab.note(lab.wiring.transmit[antenna][0], figure, f"antenna {antenna}", value)
    return lab.antennas[int(np.argmax(np.abs(values)))], float(np.abs(values).max())
