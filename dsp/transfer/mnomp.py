"""The paper's Algorithm 2, mNOMP: find a path, refine all by Newton steps, fit the gains, and go round again."""

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.compiled import kernel, step
from dsp.transfer import steering
from dsp.transfer.result import Transfer

_RIDGE = 1e-4  # The paper's sigma^2, which keeps the fit of the gains at full rank.
_FIRST_ROOM = 16  # Paths.


def transfer_mnomp(
    uplink: np.ndarray,
    receive: np.ndarray,
    geometry: ArrayGeometry,
    noise_var: np.ndarray,
    oversampling: int = 4,
    local_refinements: int = 2,
    cyclic_refinements: int = 2,
    threshold: float = 1.0,
) -> Transfer:
    """Add paths, 1 to N, until less than `threshold * N * noise_var` of (B, N) `uplink` is unexplained."""
    settings = local_refinements, cyclic_refinements
    return steering.transfer_with(
        _pursue_paths, uplink, receive, geometry, noise_var * threshold, oversampling, *settings
    )


@kernel
def _pursue_paths(
    uplink: np.ndarray,
    stop_norm: np.ndarray,
    grid: steering.SearchGrid,
    local_refinements: int,
    cyclic_refinements: int,
    frequencies: np.ndarray,
    gains: np.ndarray,
    counts: np.ndarray,
) -> None:
    receivers, slices, lanes = uplink.shape[1], len(grid.twiddle), grid.first_slice.shape[2]
    work, power = np.empty((slices, 2, lanes), np.float32), np.empty(slices * lanes, np.float32)
    power_bits = power.view(np.int32)
    measured, residual = np.empty((2, receivers)), np.empty((2, receivers))
    atoms, factor = np.empty((_FIRST_ROOM, 2, receivers)), np.empty((_FIRST_ROOM, _FIRST_ROOM), np.complex128)
    for row in range(len(uplink)):
        scale = steering.normalise(uplink[row], measured)
        if scale == 0:
            continue
        steering.normalise(uplink[row], residual)
        frequency, gain = frequencies[row], gains[row]
        stop = max((stop_norm[row] / scale) ** 2, steering.RESIDUAL_FLOOR * steering.inner(measured, measured).real)
        for new in range(receivers):
            if new == len(factor):  # Room for all N paths would grow as N squared, and is seldom used.
                atoms, factor = np.concatenate((atoms, atoms)), np.empty((2 * new, 2 * new), np.complex128)
            steering.scan(grid, residual, work, power)
            top = steering.strongest(power_bits)
            frequency[new, 0], frequency[new, 1] = grid.frequencies[0, top], grid.frequencies[1, top]
            steering.steer(grid.positions, frequency[new, 0], frequency[new, 1], atoms[new])
            gain[new] = steering.inner(atoms[new], residual) * (1 / receivers)
            steering.add_wave(residual, -gain[new], atoms[new])
            count = counts[row] = new + 1
            for turn in range(-1, cyclic_refinements * count):  # The new path first, then all in turn.
                path = turn % count
                gain[path] = _refine(
                    grid.positions, residual, atoms[path], frequency[path], gain[path], local_refinements
                )
            _fit_gains(measured, atoms, count, factor, gain, residual)
            if steering.inner(residual, residual).real < stop:
                break
        for path in range(counts[row]):
            gain[path] *= scale


@step
def _refine(
    positions: np.ndarray, residual: np.ndarray, wave: np.ndarray, frequency: np.ndarray, gain: complex, steps: int
) -> complex:
    """Step (iv): move one path's `frequency` and `wave` while that lowers `residual`, and return its gain."""
    receivers = positions.shape[1]
    steering.add_wave(residual, gain, wave)
    explained = (
        2 * (gain.conjugate() * steering.inner(wave, residual)).real - receivers * (gain * gain.conjugate()).real
    )
    for _ in range(steps):
        move_across, move_up = _newton_move(positions, residual, wave, gain)
        if move_across == 0 and move_up == 0:
            break
        steering.steer(positions, frequency[0] + move_across, frequency[1] + move_up, wave)
        trial = steering.inner(wave, residual) * (1 / receivers)
        trial_explained = receivers * (trial * trial.conjugate()).real
        if not trial_explained >= explained:
            steering.steer(positions, frequency[0], frequency[1], wave)
            break
        frequency[0] += move_across
        frequency[1] += move_up
        gain, explained = trial, trial_explained
    steering.add_wave(residual, -gain, wave)
    return gain


@step
def _newton_move(positions: np.ndarray, target: np.ndarray, wave: np.ndarray, gain: complex) -> tuple[float, float]:
    """The Newton step in cycles per antenna on `|target - gain * wave|^2`, or none where that is not convex."""
    slope_x = slope_y = curve_xx = curve_xy = curve_yy = 0.0
    for n in range(positions.shape[1]):
        x, y = positions[0, n], positions[1, n]
        match = gain * complex(wave[0, n], wave[1, n]) * complex(target[0, n], -target[1, n])
        slope_x += x * match.imag
        slope_y += y * match.imag
        curve_xx += x * match.real * x
        curve_xy += x * match.real * y
        curve_yy += y * match.real * y
    # An axis with every receiver at 0, such as the column of a line, has no slope and must not stop the other.
    curve_xx, curve_yy = curve_xx or 1.0, curve_yy or 1.0
    determinant = curve_xx * curve_yy - curve_xy * curve_xy
    if curve_xx <= 0 or determinant <= 0:
        return 0.0, 0.0
    size = 1 / (2 * np.pi * determinant)
    return (curve_yy * slope_x - curve_xy * slope_y) * size, (curve_xx * slope_y - curve_xy * slope_x) * size


@step
def _fit_gains(
    measured: np.ndarray, atoms: np.ndarray, count: int, factor: np.ndarray, gain: np.ndarray, residual: np.ndarray
) -> None:
    """Step (vi): the least-squares `gain` of the first `count` paths, by Cholesky, and the `residual` that is left."""
    receivers = measured.shape[1]
    for i in range(count):
        pivot, projection = receivers * (1 + _RIDGE), steering.inner(atoms[i], measured)
        for j in range(i):
            entry = steering.inner(atoms[i], atoms[j])
            for k in range(j):
                entry -= factor[i, k] * factor[j, k].conjugate()
            factor[i, j] = entry = entry * factor[j, j].real
            pivot -= (entry * entry.conjugate()).real
            projection -= entry * gain[j]
        factor[i, i] = 1 / np.sqrt(pivot)  # The diagonal is kept inverted.
        gain[i] = projection * factor[i, i].real
    for n in range(receivers):
        residual[0, n], residual[1, n] = measured[0, n], measured[1, n]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            gain[i] -= factor[j, i].conjugate() * gain[j]
        gain[i] *= factor[i, i].real
        steering.add_wave(residual, -gain[i], atoms[i])
