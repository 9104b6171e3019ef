"""The search for the set of paths that best explains the data."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dsp.compiled import inlined
from dsp.transfer.auto.lattice import Axis
from dsp.transfer.auto.paths.evidence import Observation, evidence
from dsp.transfer.auto.paths.refine import energy, products, refine, steering_vectors
from dsp.transfer.auto.paths.scan import peaks

_FEW_SHAPES = 2


class Candidate(NamedTuple):
    """A refined set of paths."""

    neg_log_evidence: float
    penalty: float  # the part of that which is for the paths' unknowns
    noise: float
    mismatch: float
    paths: np.ndarray
    residual: np.ndarray
    factor: np.ndarray


@inlined
def _insert(pool: list, new: Candidate) -> None:
    """The pool is kept in order of evidence and free of repeats."""
    place, repeated = 0, new.neg_log_evidence != new.neg_log_evidence
    for other in pool:
        place += other.neg_log_evidence <= new.neg_log_evidence and other.neg_log_evidence < np.inf
        if len(other.paths) == len(new.paths) and abs(other.neg_log_evidence - new.neg_log_evidence) < 1:
            overlap = products(new.residual.reshape(1, -1), other.residual.reshape(1, -1))[0, 0].real
            apart = energy(new.residual) + energy(other.residual) - 2 * overlap
            repeated |= apart < new.noise + new.mismatch * len(new.residual)
    if not repeated:
        pool.insert(place, new)


@inlined
def _with_path(parent: Candidate, frequency: np.ndarray, array: Axis, band: Axis) -> np.ndarray:
    """The parent's paths and one more, with the gain that best fits their residual."""
    count, columns = parent.paths.shape
    grown, angles = np.zeros((count + 1, columns)), len(array.grid.frequencies)
    for c in range(columns):
        for p in range(count):
            grown[p, c] = parent.paths[p, c]
    for k in range(len(frequency)):
        grown[count, 2 + k if k < angles else -1] = frequency[k]
    over_array, over_band = steering_vectors(grown[count:], array.observed, band.observed)
    beams = products(over_band[:1], products(over_array, parent.residual))[0]
    gain = beams[0] / parent.residual.size
    if array.polarised:  # The beam that is weighted by the polarisation's position tells the two gains apart.
        share = -array.observed[-1, 0] % 1  # Of the receivers, in the second.
        tilt = beams[1 + angles] / parent.residual.size
        one, other = gain - tilt / (1 - share), gain + tilt / share
        turn = cmath.phase(other * one.conjugate())
        grown[count, 2 + angles] = -turn / (2 * np.pi)
        grown[count, 3 + angles] = math.atan2(abs(one), abs(other)) * 2 / np.pi - 0.5
        gain = cmath.rect(math.hypot(abs(one), abs(other)) / 2**0.5, cmath.phase(one) + turn * share)
    grown[count, 0], grown[count, 1] = gain.real, gain.imag
    return grown


@inlined
def search(pool: list, observed: Observation, array: Axis, band: Axis, most: int, width: int) -> float:
    """Put sets of up to `most` paths in the pool, and return the power beyond the noise that the largest leaves.

    It is a beam search that adds one path at a time. The best `width` sets of each size grow, each by its highest
    peaks, so that a wrong early peak can lose to a rival.
    """
    tuning, left = observed.tuning, np.inf
    for size in range(most + 1):
        best, parents = pool[0], [index for index in range(len(pool)) if len(pool[index].paths) == size]
        # While more than noise is left, several paths together may pay where none does alone.
        patience = tuning.patience if best.mismatch > 0 or best.noise > 1.5 * observed.noise else 0
        if width == 1 and best.mismatch > tuning.calibration_error:
            patience = tuning.greedy_patience
        spare = len(best.paths) + patience - size
        if not len(parents):
            break
        before, left = left, energy(pool[parents[0]].residual) / observed.data.size - best.noise
        # At the rate of the last path, those still to be tried would leave much of the mismatch: it is scattering.
        hopeless = left - (spare + 1) * (before - left) > tuning.hopeless * best.mismatch > 0
        hopeless &= width == 1 and len(observed.shapes) > _FEW_SHAPES and size > len(best.paths) + 1
        if size == most or spare < 0 or hopeless:
            break
        earlier, beam = pool.copy(), width if size < tuning.wide_levels else 1
        for rank in range(min(beam, len(parents))):
            parent = earlier[parents[rank]]
            found = peaks(parent.residual, array, band.grid, max(beam // (rank + 1), 1))
            for peak in range(len(found)):
                if found[peak, 0] > 0 or size + peak == 0:
                    start = _with_path(parent, found[peak, 1:], array, band)
                    paths, residual, over_band, matrix = refine(
                        observed.data, start, array.observed, band.observed, observed.noise
                    )
                    judged, penalty, noise, mismatch = evidence(observed, paths, residual, over_band, matrix)
                    _insert(pool, Candidate(judged, penalty, noise, mismatch, paths, residual, matrix))
    return left
