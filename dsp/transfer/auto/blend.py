"""From the paths and the diffuse fits of a channel to one answer."""

from typing import Any, NamedTuple

import numpy as np

from dsp.motion.alignment import mean_power
from dsp.transfer.auto import tuning
from dsp.transfer.auto.lattice import Lattice

LEAST_NOISE = 1e-12  # Of the signal's power. Below it, rounding would pass for paths.


class ModelFit(NamedTuple):
    """An estimate of B channels of unit power, at the antennas that their lattice reaches."""

    channel: np.ndarray  # (B, subcarriers, antennas)
    error: np.ndarray  # (B,) expected squared error of one entry
    neg_log_evidence: np.ndarray  # (B,)
    dof: np.ndarray  # (B,) effective number of complex unknowns
    probability: np.ndarray  # (B,) that the order found across the antennas is more than chance


def blend(fits: list[ModelFit], lattice: Lattice, noise: np.ndarray | float) -> tuple[ModelFit, np.ndarray]:
    """The average by evidence of a fit with paths, which comes first, and diffuse ones; and their (fits, B) weights.

    At the antennas that do not receive it is shrunk toward zero, by the chance that the order found is none.
    """
    channels, errors, neg_log_evidence, dof, probability = (np.array(each) for each in zip(*fits, strict=True))
    weights = np.exp((neg_log_evidence.min(axis=0) - neg_log_evidence) / np.maximum(tuning.SLACK * dof.max(axis=0), 1))
    weights /= weights.sum(axis=0)
    mean = (weights[..., None, None] * channels).sum(axis=0)
    # The weights are cautious, against a rare bad miss. The error to expect takes the evidence more at its word.
    error = np.average(errors + mean_power(channels - mean), axis=0, weights=weights**tuning.SURENESS)
    chance = (1 - probability[1:].max(axis=0, initial=0)) * (1 - weights[0] * probability[0])
    mean *= 1 - chance[:, None, None] * lattice.unobserved
    error += chance * np.maximum(lattice.unobserved.mean() * (1 - noise) - error, 0)
    return ModelFit(mean, error, neg_log_evidence.min(axis=0), dof.max(axis=0), 1 - chance), weights


def normalise(values: np.ndarray, noise_var: Any) -> tuple[np.ndarray, Any, Any]:
    """(..., S, N) values at unit power, their (...) noise variances on that scale, and the scale. None is all zero."""
    parts = values.astype(complex, order="C").view(float)
    peak = abs(parts).max(axis=(-2, -1), initial=1e-300)  # Squares alone could overflow.
    parts *= 1 / peak[..., None, None]
    size = np.sqrt(2 * mean_power(parts))
    parts *= 1 / size[..., None, None]
    deviation = np.minimum(np.sqrt(noise_var) / size, 1e3 * peak) / peak
    return parts.view(complex), np.maximum(deviation**2, LEAST_NOISE), size * peak


def at_all_antennas(fit: ModelFit, lattice: Lattice, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (B, S, M) channel times its (B, S) `scale`, zero where it is unknowable, and its (B,) expected NMSE."""
    channel, reach = fit.channel * scale[..., None], len(lattice.wanted) / len(lattice.reached)
    if reach < 1:
        channel, reached = np.zeros((*channel.shape[:2], len(lattice.reached)), complex), channel
        channel[..., lattice.reached] = reached
    power = mean_power(fit.channel) * (scale[:, 0] != 0)
    return channel, 1 - reach * power / (power + fit.error + 1e-300)
