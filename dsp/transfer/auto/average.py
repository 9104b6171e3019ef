"""From the sets of paths that a search found to one channel, and its error."""

import numpy as np

from dsp.compiled import kernel
from dsp.transfer.auto.lattice import Axis
from dsp.transfer.auto.refine import add_paths, curvature, energy, solve, waves
from dsp.transfer.auto.search import Candidate

_NEGLIGIBLE = 5.0  # A set whose cost is this far above the best has under 1% of its weight.


@kernel
def average(pool: list, noise: float, array: Axis, band: Axis, channel: np.ndarray) -> tuple[float, float]:
    """Add the posterior mean to a zero `channel`. Return its mean squared error and the cost of all sets together.

    The error is the one that follows if the best set is the true one, as it usually is.
    """
    best, total = pool[0], 0.0
    for candidate in pool:
        if candidate.cost - best.cost < _NEGLIGIBLE:
            total += np.exp(best.cost - candidate.cost)
    for candidate in pool:
        if candidate.cost - best.cost < _NEGLIGIBLE:
            paths, weight = candidate.paths, np.exp(best.cost - candidate.cost) / total
            over_array, over_band = waves(paths, 2, array.wanted), waves(paths, 2 + len(array.wanted), band.wanted)
            add_paths(channel, weight, paths, over_array, over_band)

    over_array, over_band = waves(best.paths, 2, array.wanted), waves(best.paths, 2 + len(array.wanted), band.wanted)
    error = _own_error(best, curvature(best.paths, over_array, over_band))
    # The stated noise variance is surer than one estimated from a few receivers, unless they refute it.
    if np.log(noise / best.noise) ** 2 * best.residual.size < 9:
        error *= noise / best.noise
    if total > 1:
        pull = channel.copy()
        add_paths(pull, -1.0, best.paths, over_array, over_band)
        error += energy(pull)
    return error / channel.size, best.cost - np.log(total)


@kernel(inline="always")
def _own_error(candidate: Candidate, matrix: np.ndarray) -> float:
    """The median error energy of a set whose curvature at the wanted places is `matrix`."""
    mean, column = 0.0, np.empty(len(matrix))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            column[j] = matrix[i, j]
        solve(candidate.factor, column)
        mean += column[i] / 2
    # Wilson and Hilferty's median of a chi-squared variable with a degree of freedom for each unknown.
    return mean * (1 - 2 / (9 * len(matrix))) ** 3
