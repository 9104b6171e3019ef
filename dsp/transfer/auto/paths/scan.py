"""Where to look for the next path: the peaks of a residual's spectrum over angle and delay."""

import numpy as np

from dsp.compiled import subkernel
from dsp.transfer.auto.lattice import Axis
from dsp.transfer.steering import SearchGrid, butterflies, scan, strongest

_MOST_DELAYS = 24  # Scanned over angle, strongest first. Only noise fills more of them with like energy.


@subkernel
def peaks(residual: np.ndarray, axis: Axis, band: SearchGrid, count: int) -> np.ndarray:
    """(count, 1 + K) power and frequencies of the highest peaks of an (S, N) residual, in no order; zero if fewer."""
    array, receivers, (angles, size) = axis.grid, residual.shape[1], axis.grid.frequencies.shape
    rows, energy = np.zeros((len(band.twiddle), 2, receivers), np.float32), np.zeros(len(band.twiddle), np.float32)
    for s in range(len(residual)):
        for n in range(receivers):
            rows[band.slot[s], 0, n], rows[band.slot[s], 1, n] = residual[s, n].real, residual[s, n].imag
    butterflies(rows, band.twiddle)
    for delay in range(len(rows)):
        for n in range(receivers):
            energy[delay] += rows[delay, 0, n] ** 2 + rows[delay, 1, n] ** 2

    work, power = np.empty((len(array.twiddle), 2, array.first_slice.shape[2]), np.float32), np.empty(size, np.float32)
    values, part = np.empty((2, receivers), np.float32), np.empty(size, np.float32)
    found, taken, lowest = np.zeros((count, 1 + angles + len(band.frequencies))), np.empty((count, 2), np.int64), 0
    for _ in range(min(_MOST_DELAYS, len(rows))):
        delay = strongest(energy.view(np.int32))
        if energy[delay] * receivers <= found[lowest, 0]:  # Not even a pure wave could get in.
            break
        energy[delay] = 0
        for bin_ in range(size):
            power[bin_] = 0
        for side in range(1 + axis.polarised):  # Polarisations add in power.
            for n in range(receivers):
                own = not axis.polarised or (axis.observed[-1, n] > 0) == side
                values[0, n], values[1, n] = rows[delay, 0, n] * own, rows[delay, 1, n] * own
            scan(array, values, work, part)
            for bin_ in range(size):
                power[bin_] += part[bin_]
        for _ in range(count):
            top, place = strongest(power.view(np.int32)), lowest
            if power[top] <= found[lowest, 0]:
                break
            for other in range(count):  # The same peak, seen from the next delay.
                if found[other, 0] > 0 and abs(taken[other, 0] - top) <= 1 and abs(taken[other, 1] - delay) == 1:
                    place = other
            if power[top] > found[place, 0]:
                found[place, 0], taken[place, 0], taken[place, 1] = power[top], top, delay
                for k in range(found.shape[1] - 1):
                    found[place, 1 + k] = array.frequencies[k, top] if k < angles else band.frequencies[0, delay]
            for other in range(count):
                lowest = other if found[other, 0] < found[lowest, 0] else lowest
            for along in range(-2, 3):
                for up in range(-1, 2):
                    power[(top + along * array.row_bins + up * (array.row_bins > 1)) % size] = 0
    return found
