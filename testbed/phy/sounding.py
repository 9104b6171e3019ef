"""The C slot: the array sounds all M transmitters, and each terminal measures its channel from them.

The antennas take turns, so a terminal's phase wander would pass for their own. The beacon's antennas therefore hold
steady tones throughout, against which it is taken out.
"""

from collections.abc import Mapping

import numpy as np

from dsp.csi import CsiReport
from dsp.delay import smooth_band, smooth_by_profile
from dsp.modem.equalisation import smooth_phase
from dsp.modem.sequences import known_symbols
from testbed.frame.layout import QUIET_SYMBOLS, Layout
from testbed.phy.air import AirInterface, ArrayBurst, ArrayGrid, Synchronised

_BURST = 8.0
"""Times the noise, which chance does not reach."""
_FEWEST_FOR_A_PROFILE = 4
"""Antennas on one comb."""
_MOST_FOR_A_PROFILE = 256
"""Pilots on one comb; the cost grows as their cube."""


def sounding_grid(layout: Layout, slots: str) -> ArrayGrid:
    """What the array sends."""
    antennas, count = range(layout.antennas), layout.sounding.symbols
    grid = layout.empty_grid(slots, len(antennas))
    grid[:, :count] = layout.sounding.grid(antennas) * layout.sounding_boost
    holders = np.resize(layout.beacon_antennas, len(layout.tones))
    grid[holders, :count, layout.tones] = _steady_tones(layout).T * layout.sounding_boost
    return ArrayGrid(antennas, grid)


def measure_sounding(layout: Layout, received: Mapping[int, np.ndarray]) -> dict[int, CsiReport]:
    """What each terminal makes of its (symbols + quiet, F) grid."""
    if not received:
        return {}
    grids, count = np.stack(list(received.values())), layout.sounding.symbols
    noise_var = np.mean(np.abs(grids[:, -QUIET_SYMBOLS:]) ** 2, axis=(1, 2))
    steady = grids[:, :count, layout.tones] * _steady_tones(layout).conj()
    strongest = np.linalg.svd(steady, full_matrices=False)
    tone_power = strongest.S[:, 0] ** 2 / count + 1e-30
    grids = grids[:, :count] * smooth_phase(strongest.U[..., 0], noise_var / tone_power / 2).conj()[..., None]

    channel = np.empty((len(grids), len(layout.subcarriers), layout.antennas), np.complex64)
    # A burst of interference may spare the quiet symbols, but it leaves the steady tones unsteady.
    unsteady = np.sum(strongest.S[:, 1:] ** 2, axis=1) / max((count - 1) * (len(layout.tones) - 1), 1)
    pilot_var = np.where(unsteady > _BURST * noise_var, unsteady, noise_var) / layout.sounding_boost**2
    error_var = np.zeros(len(grids))
    for rows, symbols, positions in layout.sounding.groups(range(layout.antennas)):
        pilots = grids[:, symbols][..., positions] * layout.sounding.known[positions].conj() / layout.sounding_boost
        smoothed, error = _on_every_subcarrier(layout, pilots, layout.subcarriers[positions], pilot_var)
        channel[..., rows] = smoothed.mT
        error_var += error * len(rows) / layout.antennas
    return {
        terminal: CsiReport(channel[row], float(error_var[row]), float(noise_var[row]))
        for row, terminal in enumerate(received)
    }


def sound(air: AirInterface, label: str, sync: Synchronised) -> dict[int, CsiReport]:
    """A sounding outside any frame, as a calibration or the doctor takes one."""
    sent = ArrayBurst([sounding_grid(air.layout, "C")], list(sync), air.layout.margin)
    return measure_sounding(air.layout, air.downlink(label, "C", sent, sync)())


def _on_every_subcarrier(
    layout: Layout, pilots: np.ndarray, subcarriers: np.ndarray, pilot_var: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(terminals, antennas, F) from the pilots of one comb, and the (terminals,) variance of its error."""
    smoothed, error_var = smooth_band(pilots, subcarriers, pilot_var, layout.subcarriers)
    selective = error_var > pilot_var / 4
    if selective.any() and pilots.shape[1] >= _FEWEST_FOR_A_PROFILE and len(subcarriers) <= _MOST_FOR_A_PROFILE:
        delays = (np.arange(0, layout.ofdm.cyclic_prefix, 0.5) - layout.advance) / layout.ofdm.fft_size
        learnt = smooth_by_profile(pilots[selective], subcarriers, pilot_var[selective], layout.subcarriers, delays)
        smoothed[selective], error_var[selective] = learnt
    return smoothed, error_var


def _steady_tones(layout: Layout) -> np.ndarray:
    return known_symbols("sounding tones", (layout.sounding.symbols, len(layout.tones)))
