"""How likely a set of paths makes the data, once its unknowns are integrated out by Laplace's method.

The residual is noise, whose level is known to about 3 dB, and perhaps a *stray* share of the signal that no plane wave
describes: calibration errors or diffuse scattering. That share has the signal's own shape across the band, so it does
not average out as noise does. A cost is a negative log probability.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled import kernel
from dsp.transfer.auto.refine import energy, factorise, products

_NOISE_SAMPLES = 4.0  # The stated noise variance counts as much as this many samples: one deviation is 2 dB.
_STRAY_COST = 4.0  # That a shape has a stray share at all, and of the size found.
_PATH_COST = 0.7  # Each further path is half as likely.


class Observation(NamedTuple):
    """One channel, scaled to unit power."""

    data: np.ndarray  # (S, N)
    noise: float  # the stated variance of one entry
    shapes: np.ndarray  # (D, S) orthonormal shapes across the band in which the signal is strong
    strengths: np.ndarray  # (D,) mean power per receiver in each


@kernel
def _residual_cost(seen: Observation, residual: np.ndarray, shares: np.ndarray, unknowns: float) -> tuple:
    """The cost of the residual, the noise variance, and the (D,) stray variance in each shape.

    `shares` (P, D) says how each path divides among the shapes; it takes `unknowns` complex numbers from them.
    """
    shapes, receivers = seen.shapes, residual.shape[1]
    left, size = energy(residual), residual.size - unknowns * len(shares)
    noise = (left + _NOISE_SAMPLES * seen.noise) / (size + _NOISE_SAMPLES)
    plain = left / noise + residual.size * np.log(noise) + _noise_cost(seen.noise / noise)

    held, sizes, along = np.zeros(len(shapes)), np.empty(len(shapes)), np.empty(receivers, np.complex128)
    outside = float(residual.size)
    for d in range(len(shapes)):
        for n in range(receivers):
            along[n] = 0
        for s in range(len(residual)):
            for n in range(receivers):
                along[n] += shapes[d, s].conjugate() * residual[s, n]
        for n in range(receivers):
            held[d] += along[n].real ** 2 + along[n].imag ** 2
        sizes[d] = receivers
        for p in range(len(shares)):
            sizes[d] = max(sizes[d] - unknowns * shares[p, d], 0.5)
        left, size = max(left - held[d], 0.0), max(size - sizes[d], 0.0)
        outside -= receivers * seen.strengths[d]
    # A partial fit spills energy from one shape into others and out of them all, which is not held against it. And the
    # shapes were fitted to these data, so they took in noise: that is put back.
    left, fitted = min(left, max(outside, 0.0)), len(shapes) * (len(residual) - len(shapes))
    floor = (left + _NOISE_SAMPLES * seen.noise) / (max(size - fitted, 0.0) + _NOISE_SAMPLES)
    cost = left / floor + fitted + np.sqrt(fitted) + residual.size * np.log(floor) + _noise_cost(seen.noise / floor)
    stray = np.zeros(len(shapes))
    for d in range(len(shapes)):
        held[d] = min(held[d], receivers * seen.strengths[d])
        level = held[d] / sizes[d]
        raised = sizes[d] + receivers * np.log(level / floor) + _STRAY_COST if level > floor else np.inf
        cost += min(raised, held[d] / floor)
        stray[d] = level - floor if raised < held[d] / floor else 0.0
    return (cost, floor, stray) if cost < plain else (plain, noise, np.zeros(len(shapes)))


@kernel(inline="always")
def _noise_cost(ratio: float) -> float:
    return _NOISE_SAMPLES * (ratio - 1 - np.log(ratio))


@kernel
def evidence(
    seen: Observation, paths: np.ndarray, residual: np.ndarray, over_band: np.ndarray, matrix: np.ndarray
) -> tuple[float, float, float]:
    """The cost of refined paths, with the noise variance and the stray share that go with them.

    Overwrites their curvature `matrix` with the Cholesky factor of half their posterior precision.
    """
    (count, columns), strengths = paths.shape, seen.strengths
    overlaps, shares = products(over_band, seen.shapes), np.empty((count, len(strengths)))
    for p in range(count):
        for d in range(len(strengths)):
            shares[p, d] = (overlaps[p, d].real ** 2 + overlaps[p, d].imag ** 2) / len(residual)
    cost, noise, stray = _residual_cost(seen, residual, shares, columns / 2)

    scale, all_stray = np.empty(paths.size), 0.0
    for p in range(count):
        disturbance, all_stray = noise, 0.0
        for d in range(len(stray)):
            disturbance += shares[p, d] * stray[d]
            all_stray += stray[d] / len(residual)
        for i in range(p * columns, (p + 1) * columns):
            scale[i] = 1 / np.sqrt(disturbance)
    for i in range(paths.size):
        for j in range(i + 1):
            matrix[i, j] *= scale[i] * scale[j]
    for p in range(count):
        # A path's power is equally likely in every decibel from just detectable to all there is; its frequencies are
        # uniform, which a precision of pi stands for.
        faint = 4 / (scale[p * columns] ** 2 * residual.size)
        power = paths[p, 0] ** 2 + paths[p, 1] ** 2
        cost += np.log((power + faint) * np.log(2 + 1 / faint) / (p + 1)) + _PATH_COST
        cost -= (columns - 2) / 2 * np.log(np.pi)
        for i in range(p * columns, (p + 1) * columns):
            matrix[i, i] += 1 / (power + faint) if i % columns < 2 else np.pi
    factorise(matrix)
    for i in range(paths.size):
        cost += np.log(matrix[i, i])
    return cost, noise, all_stray
