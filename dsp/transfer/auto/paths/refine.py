"""Joint least-squares fit of every path's gain, angle and delay.

A set of P paths is a (P, 2 + K) array: the real and imaginary gain, then K frequencies, the array's before the band's.
A path adds `gain * over_band[s] * over_array[n]` to entry (s, n), and each factor is a steering vector.

With two polarisations the array's last frequency is the phase between them. It is followed by a *balance* b, which
counts among the K and gives them the amplitudes `sqrt(2) cos(pi / 4 -+ pi b / 2)`. So a path has any gain in each.
"""

import numpy as np

from dsp.compiled import kernel, step, subkernel
from dsp.transfer.steering import phasor

_MOST_STEPS = 16


@kernel
def steering_vectors(paths: np.ndarray, array: np.ndarray, band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the (K, n) positions of the array and of the band: ((1 + K) P, n) each.

    The rows are the P steering vectors, then the same times each coordinate in turn.
    """
    results, count, first = [], len(paths), 2
    polarised = paths.shape[1] - 2 - len(array) - len(band)
    for positions in (array, band):
        dimensions, size = positions.shape
        result, turns = np.empty(((1 + dimensions + polarised) * count, size), np.complex128), np.empty(size)
        for p in range(count):
            for n in range(size):
                turns[n] = 0
            for k in range(dimensions):
                frequency = paths[p, first + k]
                for n in range(size):
                    turns[n] += frequency * positions[k, n]
            for n in range(size):
                real, imag = phasor(turns[n])
                result[p, n] = complex(real, imag)
            if polarised:
                second, minus_first = phasor(1 / 8 + paths[p, first + dimensions] / 4)
                for n in range(size):  # The balance's row is its derivative over -2j pi, as a frequency's is.
                    own, slope = (second, minus_first) if positions[-1, n] > 0 else (-minus_first, second)
                    result[(1 + dimensions) * count + p, n] = result[p, n] * (0.25j * 2**0.5 * slope)
                    result[p, n] *= 2**0.5 * own
            for k in range(dimensions):
                for n in range(size):
                    wave, position = result[p, n], positions[k, n]
                    result[(1 + k) * count + p, n] = complex(wave.real * position, wave.imag * position)
        results.append(result)
        first, polarised = first + dimensions + polarised, 0
    return results[0], results[1]


@kernel
def add_paths(
    total: np.ndarray, weight: float, paths: np.ndarray, over_array: np.ndarray, over_band: np.ndarray
) -> None:
    """Add `weight` times the paths' sum to a (S, n) total."""
    for s in range(total.shape[0]):
        for p in range(len(paths)):
            gain = weight * complex(paths[p, 0], paths[p, 1]) * over_band[p, s]
            for n in range(total.shape[1]):
                total[s, n] += gain * over_array[p, n]


@subkernel
def energy(values: np.ndarray) -> float:
    """The sum of squared magnitudes of a matrix."""
    total = 0.0
    for s in range(values.shape[0]):
        for n in range(values.shape[1]):
            total += values[s, n].real ** 2 + values[s, n].imag ** 2
    return total


@step
def _product(left: np.ndarray, i: int, right: np.ndarray, j: int) -> complex:
    """`conj(left[i]) @ right[j]`."""
    re = im = 0.0
    for n in range(left.shape[1]):
        a, b = left[i, n], right[j, n]
        re += a.real * b.real + a.imag * b.imag
        im += a.real * b.imag - a.imag * b.real
    return complex(re, im)


@subkernel
def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`conj(left) @ right.T`."""
    result = np.empty((len(left), len(right)), np.complex128)
    for i in range(len(left)):
        for j in range(len(right)):
            result[i, j] = _product(left, i, right, j)
    return result


@subkernel
def _gram(rows: np.ndarray) -> np.ndarray:
    """`products(rows, rows)`, of which one half mirrors the other."""
    result = np.empty((len(rows), len(rows)), np.complex128)
    for i in range(len(rows)):
        for j in range(i + 1):
            result[i, j] = _product(rows, i, rows, j)
            result[j, i] = result[i, j].conjugate()
    return result


@subkernel
def _slopes(paths: np.ndarray, angles: int) -> tuple[np.ndarray, np.ndarray]:
    """Each unknown's derivative is a factor times a row of each `steering_vectors`: the factors and (2,) rows."""
    count, columns = paths.shape
    factor, rows = np.empty(paths.size, np.complex128), np.empty((paths.size, 2), np.int64)
    for p in range(count):
        for c in range(columns):
            i = p * columns + c
            factor[i] = 1 + 0j if c == 0 else 1j if c == 1 else -2j * np.pi * complex(paths[p, 0], paths[p, 1])
            rows[i, 0] = p + count * (c - 1) if 2 <= c < 2 + angles else p
            rows[i, 1] = p + count if c >= 2 + angles else p
    return factor, rows


@subkernel
def curvature(paths: np.ndarray, over_array: np.ndarray, over_band: np.ndarray) -> np.ndarray:
    """`Re(J^H J)` for the Jacobian J of the paths' sum. Both factors are small, so J itself is never formed."""
    factor, rows = _slopes(paths, len(over_array) // len(paths) - 1)
    array, band = _gram(over_array), _gram(over_band)
    result = np.empty((paths.size, paths.size))
    for i in range(paths.size):
        for j in range(i + 1):
            overlap = array[rows[i, 0], rows[j, 0]] * band[rows[i, 1], rows[j, 1]]
            result[i, j] = result[j, i] = (factor[i].conjugate() * factor[j] * overlap).real
    return result


@subkernel
def _descent(paths: np.ndarray, over_array: np.ndarray, over_band: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """`Re(J^H residual)`."""
    factor, rows = _slopes(paths, len(over_array) // len(paths) - 1)
    beams = products(over_array, residual)
    result = np.empty(paths.size)
    for i in range(paths.size):
        result[i] = (factor[i].conjugate() * _product(over_band, rows[i, 1], beams, rows[i, 0])).real
    return result


@subkernel(_nrt=False)
def factorise(matrix: np.ndarray) -> None:
    """Overwrite the lower triangle of a positive matrix with its Cholesky factor, which rounding cannot break."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest / matrix[j, j] if j < i else np.sqrt(max(rest, 1e-14 * matrix[i, i]))


@subkernel(_nrt=False)
def solve(factor: np.ndarray, values: np.ndarray) -> None:
    """Overwrite `values` with the solution, given the matrix's Cholesky factor."""
    for i in range(len(values)):
        rest = values[i]
        for k in range(i):
            rest -= factor[i, k] * values[k]
        values[i] = rest / factor[i, i]
    for i in range(len(values) - 1, -1, -1):
        solved = values[i] = values[i] / factor[i, i]
        for k in range(i):
            values[k] -= factor[i, k] * solved


@kernel
def refine(
    data: np.ndarray, start: np.ndarray, array: np.ndarray, band: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt from `start` on (S, N) data of unit power, measured at the positions `array` and `band`.

    Returns the paths, their residual, their steering vectors over the band and their curvature.
    """
    paths, trial, residual, over_band = start, start, data, data
    columns, matrix, descent = start.shape[1], np.empty((0, 0)), np.empty(0)
    misfit, ridge, damping, tolerance = np.inf, 0.0, 1e-4, 0.0
    # While far more than noise is left, a band's many entries ask for steps that no longer change the evidence.
    slack = 0.04 if len(data) == 1 else 0.2
    for _ in range(_MOST_STEPS):
        trial_array, trial_band = steering_vectors(trial, array, band)
        trial_residual = data.copy()
        add_paths(trial_residual, -1.0, trial, trial_array, trial_band)
        left, gains = energy(trial_residual), 0.0
        for p in range(len(trial)):
            gains += trial[p, 0] ** 2 + trial[p, 1] ** 2
        if left + ridge * gains < misfit:
            paths, residual, over_band = trial, trial_residual, trial_band
            # The ridge is a prior of unit power on each gain. It stops two close paths from growing huge and opposed.
            ridge = left / data.size
            misfit, damping = left + ridge * gains, damping / 8
            tolerance = 0.04 * ridge + slack * max(left - 2 * noise * data.size, 0.0) / data.shape[1]
            matrix = curvature(paths, trial_array, over_band)
            descent = _descent(paths, trial_array, over_band, residual)
        else:
            damping = max(8 * damping, 0.05)
        factor, move = matrix.copy(), descent.copy()
        for i in range(paths.size):
            factor[i, i] += damping * matrix[i, i] + ridge + 1e-30
            move[i] -= ridge * paths[i // columns, i % columns] if i % columns < 2 else 0.0
        factorise(factor)
        solve(factor, move)
        trial, promise = paths.copy(), 0.0
        for i in range(paths.size):
            trial[i // columns, i % columns] += move[i]
            promise += move[i] ** 2 * ridge + move[i] * descent[i]
            promise -= move[i] * ridge * paths[i // columns, i % columns] if i % columns < 2 else 0.0
        if not promise > tolerance + 1e-3 * noise:
            break
    return paths, residual, over_band, matrix
