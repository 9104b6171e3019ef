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
_TILT = 0.3  # Of the prior on a path's power: 0 makes every decibel equally likely, and 1 every watt.


class Observation(NamedTuple):
    """One channel, scaled to unit power."""

    data: np.ndarray  # (S, N)
    noise: float  # the stated variance of one entry
    shapes: np.ndarray  # (D, S) orthonormal shapes across the band in which the signal is strong
    strengths: np.ndarray  # (D,) mean power per receiver in each


@kernel(inline="always")
def as_noise(left: float, free: float, size: int, stated: float) -> tuple[float, float]:
    """The cost and variance of noise on `size` entries, whose `free` degrees of freedom hold the energy `left`."""
    noise = (left + _NOISE_SAMPLES * stated) / (max(free, 0.0) + _NOISE_SAMPLES)
    return left / noise + size * np.log(noise) + _NOISE_SAMPLES * (stated / noise - 1 - np.log(stated / noise)), noise


@kernel
def _residual_cost(seen: Observation, residual: np.ndarray, shares: np.ndarray, unknowns: float) -> tuple:
    """The cost of the residual, the noise variance, and the (D,) stray variance in each shape.

    `shares` (P, D) says how each path divides among the shapes; it takes `unknowns` complex numbers from them.
    """
    shapes, (subcarriers, receivers) = seen.shapes, residual.shape
    left, free, outside = energy(residual), residual.size - unknowns * len(shares), float(residual.size)
    plain, noise = as_noise(left, free, residual.size, seen.noise)

    held, sizes, along = np.empty(len(shapes)), np.empty(len(shapes)), np.empty((1, receivers), np.complex128)
    for d in range(len(shapes)):
        for n in range(receivers):
            along[0, n] = 0
        for s in range(subcarriers):
            weight = shapes[d, s].conjugate()
            for n in range(receivers):
                along[0, n] += weight * residual[s, n]
        held[d], sizes[d] = energy(along), receivers
        for p in range(len(shares)):
            sizes[d] = max(sizes[d] - unknowns * shares[p, d], 0.5)
        left, free, outside = left - held[d], free - sizes[d], outside - receivers * seen.strengths[d]
        # A partial fit spills energy from one shape into others and out of them all. That is not held against it.
        held[d] = min(held[d], receivers * seen.strengths[d])
    fitted = len(shapes) * (subcarriers - len(shapes))  # The shapes were fitted to these data, and so took in noise.
    cost, floor = as_noise(max(min(left, outside), 0.0), free - fitted, residual.size, seen.noise)
    cost += fitted + np.sqrt(fitted)
    stray = np.zeros(len(shapes))
    for d in range(len(shapes)):
        level = held[d] / sizes[d]
        raised = sizes[d] + receivers * np.log(level / floor) + _STRAY_COST if level > floor else np.inf
        cost += min(raised, held[d] / floor)
        stray[d] = level - floor if raised < held[d] / floor else 0.0
    return (cost, floor, stray) if cost < plain else (plain, noise, np.zeros(len(shapes)))


@kernel
def evidence(
    seen: Observation, paths: np.ndarray, residual: np.ndarray, over_band: np.ndarray, matrix: np.ndarray
) -> tuple[float, float, float, float]:
    """The cost of refined paths, their own part of it, and the noise variance and stray share that go with them.

    Overwrites their curvature `matrix` with the Cholesky factor of half their posterior precision.
    """
    count, columns = paths.shape
    overlaps, shares = products(over_band, seen.shapes), np.empty((count, len(seen.shapes)))
    for p in range(count):
        for d in range(len(seen.shapes)):
            shares[p, d] = (overlaps[p, d].real ** 2 + overlaps[p, d].imag ** 2) / len(residual)
    misfit, noise, stray = _residual_cost(seen, residual, shares, columns / 2)

    scale, all_stray, cost = np.empty(paths.size), 0.0, 0.0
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
        # A path's power lies between just detectable and all there is. Its frequencies are uniform, which a precision
        # of pi stands for.
        faint = 4 / (scale[p * columns] ** 2 * residual.size)
        power = paths[p, 0] ** 2 + paths[p, 1] ** 2
        span = ((1 + 2 * faint) ** _TILT - faint**_TILT) / _TILT
        cost += (1 - _TILT) * np.log(power + faint) + np.log(span / (p + 1)) + _PATH_COST
        cost -= (columns - 2) / 2 * np.log(np.pi)
        for i in range(p * columns, (p + 1) * columns):
            matrix[i, i] += 1 / (power + faint) if i % columns < 2 else np.pi
    factorise(matrix)
    for i in range(paths.size):
        cost += np.log(matrix[i, i])
    return misfit + cost, cost, noise, all_stray
