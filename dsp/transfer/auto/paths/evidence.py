"""How likely a set of paths makes the data, once its unknowns are integrated out by Laplace's method.

The residual is noise, whose level is known to about 3 dB, and perhaps a *model mismatch*: a share of the signal that no
plane wave describes, from calibration errors or diffuse scattering. That share has the signal's own shape across the
band, so it does not average out as noise does.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled import inlined, step, subkernel
from dsp.transfer.auto.paths.refine import energy, factorise, products
from dsp.transfer.auto.tuning import PathTuning

_NOISE_SAMPLES = 4.0  # The stated noise variance counts as much as this many samples: one deviation is 2 dB.


class Observation(NamedTuple):
    """One channel, scaled to unit power."""

    data: np.ndarray  # (S, N)
    noise: float  # the stated variance of one entry
    shapes: np.ndarray  # (D, S) orthonormal shapes across the band in which the signal is strong
    strengths: np.ndarray  # (D,) mean power per receiver in each
    tuning: PathTuning


@step
def as_noise(left: float, free: float, size: int, stated: float) -> tuple[float, float]:
    """The negative log likelihood and variance of noise on `size` entries, with energy `left` in `free` of them."""
    noise = (left + _NOISE_SAMPLES * stated) / (max(free, 0.0) + _NOISE_SAMPLES)
    return left / noise + size * np.log(noise) + _NOISE_SAMPLES * (stated / noise - 1 - np.log(stated / noise)), noise


@inlined
def _residual_misfit(observed: Observation, residual: np.ndarray, shares: np.ndarray, unknowns: float) -> tuple:
    """The negative log likelihood of the residual, the noise variance, and any (D,) mismatch in each shape.

    `shares` (P, D) says how each path divides among the shapes; it takes `unknowns` complex numbers from them.
    """
    shapes, (subcarriers, receivers) = observed.shapes, residual.shape
    left, free, outside = energy(residual), residual.size - unknowns * len(shares), float(residual.size)
    plain, noise = as_noise(left, free, residual.size, observed.noise)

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
        left, free, outside = left - held[d], free - sizes[d], outside - receivers * observed.strengths[d]
        # A partial fit spills energy from one shape into others and out of them all. That is not held against it.
        held[d] = min(held[d], receivers * observed.strengths[d])
    fitted = len(shapes) * (subcarriers - len(shapes))  # The shapes were fitted to these data, and so took in noise.
    misfit, floor = as_noise(max(min(left, outside), 0.0), free - fitted, residual.size, observed.noise)
    misfit += fitted + np.sqrt(fitted)
    mismatch = np.empty(len(shapes))
    for d in range(len(shapes)):
        level = held[d] / sizes[d]
        penalty = observed.tuning.mismatch_penalty if level > floor else np.inf
        raised = sizes[d] + receivers * np.log(max(level / floor, 1.0)) + penalty
        misfit += min(raised, held[d] / floor)
        mismatch[d] = level - floor if raised < held[d] / floor else 0.0
    return (misfit, floor, mismatch) if misfit < plain else (plain, noise, mismatch[:0])


@subkernel
def evidence(
    observed: Observation, paths: np.ndarray, residual: np.ndarray, over_band: np.ndarray, matrix: np.ndarray
) -> tuple[float, float, float, float]:
    """The negative log evidence of refined paths, the penalty for their unknowns in it, the noise and the mismatch.

    Overwrites their curvature `matrix` with the Cholesky factor of half their posterior precision.
    """
    (count, columns), path_penalty, tilt = paths.shape, observed.tuning.path_penalty, observed.tuning.tilt
    overlaps, shares = products(over_band, observed.shapes), np.empty((count, len(observed.shapes)))
    for p in range(count):
        for d in range(len(observed.shapes)):
            shares[p, d] = (overlaps[p, d].real ** 2 + overlaps[p, d].imag ** 2) / len(residual)
    misfit, noise, mismatch = _residual_misfit(observed, residual, shares, columns / 2)

    scale, all_mismatch, penalty = np.empty(paths.size), 0.0, 0.0
    for p in range(count):
        disturbance, all_mismatch = noise, 0.0
        for d in range(len(mismatch)):
            disturbance += shares[p, d] * mismatch[d]
            all_mismatch += mismatch[d] / len(residual)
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
        span = ((1 + 2 * faint) ** tilt - faint**tilt) / tilt
        penalty += (1 - tilt) * np.log(power + faint) + np.log(span / (p + 1)) + path_penalty
        penalty -= (columns - 2) / 2 * np.log(np.pi)
        for i in range(p * columns, (p + 1) * columns):
            matrix[i, i] += 1 / (power + faint) if i % columns < 2 else np.pi
    factorise(matrix)
    for i in range(paths.size):
        penalty += np.log(matrix[i, i])
    return misfit + penalty, penalty, noise, all_mismatch
