"""Learns a diffuse field's power spectrum over delay and angle.

Sparse Bayesian learning alone gathers the power into a few points and overfits. Blurring the spectrum at every step
keeps it as broad as clusters of scatterers are. The Wiener filter of that spectrum then shrinks toward zero whatever
the receivers cannot know.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dsp.transfer.auto.blend import ModelFit
from dsp.transfer.auto.diffuse.angle_grid import AngleGrid, angle_grid
from dsp.transfer.auto.diffuse.block_wiener import BlockWiener
from dsp.transfer.auto.lattice import Lattice
from dsp.transfer.auto.tuning import Prior

_TINY = 1e-18  # Two such factors still fit in single precision.
_MOST_GROWTH = 1e3  # Of the power at one point in one step. Only rounding asks for more.


class Spectrum(NamedTuple):
    """A learnt spectrum."""

    power: np.ndarray  # (B, T, G)
    inverse: np.ndarray  # (B, groups, L N, L N) inverse covariance of each group of rows
    grid: AngleGrid


def fit_diffuse(
    rows: np.ndarray, mixing: np.ndarray, profile: np.ndarray, noise: np.ndarray, lattice: Lattice, prior: Prior
) -> tuple[ModelFit, Spectrum]:
    """Fit (B, groups, L, N) rows, each a mixture (groups L, T) of T delay taps plus noise of variance (B,).

    L is a power of two, and `profile` (B, T) is the first guess of the taps' powers. The fit's channel is the
    (B, T, antennas) taps, and its error is summed over the rows. Of several rows the channel is left empty, for
    `JointWiener` to find.
    """
    grid, (batch, count, height, receivers) = angle_grid(lattice, prior.oversampling), rows.shape
    heights = np.repeat([1, max(height // 2, 1), height], prior.steps).tolist()
    groups = {each: BlockWiener(rows, mixing, noise, grid, each) for each in {*heights, height}}
    power = np.repeat((profile[..., None] / grid.size + _TINY).astype(np.float32), grid.size, axis=2)
    for step, each in enumerate(heights):
        found, expected = np.maximum(groups[each].power_found_and_expected(power), _TINY, dtype=np.float32)
        ratio = np.minimum(found / expected, _MOST_GROWTH)
        power = _next_spectrum(power, ratio * ratio if step < prior.long_steps else ratio, expected, grid, prior)
    inverse, whitened, neg_log_likelihood, dof, variance = groups[height].posterior(power)
    taps = grid.spread(mixing.conj().T @ whitened, power) if count * height == 1 else np.empty((batch, 0, 0))

    # The spectrum was fitted to the data that judge it, the more freely the more angles each receiver stands for.
    overfit = np.maximum(dof, 1e-9) * np.log(1 + len(grid.wanted) / receivers)
    # If it beats a flat spectrum by no more than it would on white data, it says nothing of the other antennas.
    advantage = groups[height].white_neg_log_likelihood(profile) - neg_log_likelihood
    chance = prior.chance + prior.chance_at_rank_one / _effective_rank(rows.reshape(batch, -1, receivers))
    probability = expit(prior.sharpness * (advantage - chance * overfit) / np.sqrt(overfit))
    return ModelFit(taps, variance, neg_log_likelihood + overfit, dof, probability), Spectrum(power, inverse, grid)


def _effective_rank(rows: np.ndarray) -> np.ndarray:
    """(B,) for (B, R, N) rows: how many equal singular values would be as concentrated as theirs are."""
    gram = (rows @ rows.conj().mT).reshape(len(rows), -1)
    return np.maximum(np.sum(abs(rows) ** 2, axis=(1, 2)) ** 2 / (np.vecdot(gram, gram).real + 1e-300), 1)


def _next_spectrum(
    power: np.ndarray, ratio: np.ndarray, expected: np.ndarray, grid: AngleGrid, prior: Prior
) -> np.ndarray:
    """MacKay's step, by the ratio of the whitened power that is found to what is expected; then the prior's pull."""
    updated = power * ratio
    if prior.pooled and power.shape[1] > 1:
        weight = power * expected
        pooled = (1 / power.sum(axis=2)[:, None]) @ (weight * updated) / (weight.sum(axis=1, keepdims=True) + _TINY)
        updated = updated.sum(axis=2, keepdims=True) * pooled / (pooled.sum(axis=2, keepdims=True) + _TINY)
    if prior.blur:  # Of the amplitudes, so that a lone sharp path sheds less of its power than a cluster does.
        updated += prior.blur * (grid.blurred(np.sqrt(updated), prior.blur_beams) ** 2 - updated)
    return np.maximum(updated, _TINY)
