"""The paper's Algorithm 1: the strongest peaks of one oversampled spatial FFT."""

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.compiled import kernel, step
from dsp.transfer import steering
from dsp.transfer.result import Transfer


def transfer_dft(
    uplink: np.ndarray,
    receive: np.ndarray,
    geometry: ArrayGeometry,
    noise_var: np.ndarray,
    oversampling: int = 8,
    threshold: float = 1.0,
) -> Transfer:
    """Keep the fewest peaks, 1 to N, that leave at most `threshold * N * noise_var` of (B, N) `uplink` unexplained."""
    return steering.transfer_with(_pick_peaks, uplink, receive, geometry, noise_var * threshold, oversampling)


@kernel
def _pick_peaks(
    uplink: np.ndarray,
    stop_norm: np.ndarray,
    grid: steering.SearchGrid,
    frequency: np.ndarray,
    gain: np.ndarray,
    count: np.ndarray,
) -> None:
    receivers, slices, lanes = uplink.shape[1], len(grid.twiddle), grid.first_slice.shape[2]
    work, power = np.empty((slices, 2, lanes), np.float32), np.empty(slices * lanes, np.float32)
    peaks = np.empty(len(power), np.float32)
    peak_bits = peaks.view(np.int32)
    measured, wave = np.empty((2, receivers)), np.empty((2, receivers))
    for row in range(len(uplink)):
        scale = steering.normalise(uplink[row], measured)
        if scale == 0:
            continue
        steering.scan(grid, measured, work, power)
        _keep_peaks(power, grid.row_bins, peaks)
        unexplained = steering.inner(measured, measured).real
        stop = max((stop_norm[row] / scale) ** 2, steering.RESIDUAL_FLOOR * unexplained)
        for path in range(receivers):
            index = steering.strongest(peak_bits)
            if peaks[index] == 0:
                break
            peaks[index] = 0
            across, up = grid.frequencies[0, index], grid.frequencies[1, index]
            steering.steer(grid.positions, across, up, wave)
            found = steering.inner(wave, measured) / receivers
            frequency[row, path, 0], frequency[row, path, 1] = across, up
            gain[row, path], count[row] = found * scale, path + 1
            unexplained -= receivers * (found * found.conjugate()).real
            if unexplained <= stop:
                break


@step
def _keep_peaks(power: np.ndarray, row_bins: int, peaks: np.ndarray) -> None:
    """Copy `power` to `peaks`, with zero wherever a neighbour is higher. Both axes are circles."""
    bins = len(power)
    for start in range(0, bins, row_bins):
        before, after = start - row_bins, start + row_bins - bins  # Negative indices wrap.
        for row_bin in range(row_bins):
            highest = max(power[before + row_bin], power[after + row_bin])
            if row_bins > 1:
                for beside in ((row_bin - 1) % row_bins, (row_bin + 1) % row_bins):
                    highest = max(highest, power[before + beside], power[start + beside], power[after + beside])
            peaks[start + row_bin] = power[start + row_bin] if power[start + row_bin] >= highest else 0
