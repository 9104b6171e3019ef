"""Brings an older channel at all antennas up to a newer one at a few.

The newer channel is `gain * ramp * older + innovation`. The gain and the ramp are the user's own phase, level and
timing, and the innovation holds the share of the power that has changed. A small move turns each path but hardly alters
how it lands on the array, so some of the innovation lies in the span of earlier soundings, where a few antennas show it
for all. The rest, the *diffuse share*, is new at each antenna. Every change and share is weighed by its evidence.
"""

from typing import NamedTuple

import numpy as np

from dsp.motion.alignment import best_gain, mean_power

CHANGES = np.append(1 / (1 + np.logspace(5.0, -0.5, 12)), [0.92, 1.0])
DIFFUSE_SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.01])
_DIFFUSE, _IN_SPAN = np.outer(CHANGES, DIFFUSE_SHARES).ravel(), np.outer(CHANGES, 1 - DIFFUSE_SHARES).ravel()
_KEPT = np.repeat(1 - CHANGES, len(DIFFUSE_SHARES))


class Span(NamedTuple):
    """Where each user's channel changes when its paths turn."""

    columns: np.ndarray  # (K, M, rank) of unit mean power in all, and orthogonal on the antennas that are compared
    samples: np.ndarray  # (K,) how many independent samples the subcarriers are worth


class Refreshed(NamedTuple):
    """In the units of the newer channel."""

    channel: np.ndarray  # (K, F, M)
    error_var: np.ndarray  # (K, M)
    probability: np.ndarray  # (K, changes, diffuse shares)


def orthogonal_on(columns: np.ndarray, antennas: np.ndarray) -> np.ndarray:
    """(K, M, rank) columns with the same covariance, which are orthogonal on some antennas."""
    own = columns[:, antennas]
    return columns @ np.linalg.eigh(own.conj().mT @ own).eigenvectors


def refresh(
    older: np.ndarray,
    older_var: np.ndarray,
    newer: np.ndarray,
    newer_var: np.ndarray,
    antennas: np.ndarray,
    span: Span,
    prior: np.ndarray,
    subcarriers: np.ndarray,
) -> Refreshed:
    """The Kalman update of (K, F, M) `older` by (K, F, N) `newer`, which holds some (N,) `antennas`.

    The error variances are (K,) and (K, N). `prior` is the (K, changes, diffuse shares) probability, up to a factor.
    """
    heard = older[..., antennas]
    ramp = np.exp(1j * np.angle(best_gain(heard, newer, subcarriers)))
    older_power, newer_power = (mean_power(each).astype(float) + 1e-30 for each in (heard, newer))
    turn = ramp / older_power[:, None] ** 0.5
    old, new = heard * turn[..., None], newer / newer_power[:, None, None] ** 0.5
    old_var, new_var = older_var / older_power, newer_var / newer_power[:, None]

    # The span's columns are orthogonal on these antennas, so each is weighed by itself.
    own = span.columns[:, antennas].conj()
    strength, old_along, new_along = np.vecdot(own.mT, own.mT).real, old @ own, new @ own
    variance = _DIFFUSE + _KEPT * old_var[:, None] + new_var.mean(axis=1)[:, None] + 1e-9
    spread = _IN_SPAN[:, None] * strength[:, None] + variance[..., None]
    shown = _IN_SPAN[:, None] / spread
    pairs = np.stack([old_along, old_along, new_along], 1), np.stack([old_along, new_along, new_along], 1)
    along = np.vecdot(*(each.mT for each in pairs)) / len(subcarriers)
    whole = np.ones((len(old), 3, 1), complex) * len(antennas)
    whole[:, 1, 0] = np.vecdot(old, new).mean(axis=1)
    products = (whole - along @ shown.mT) * (span.samples[:, None] / variance)[:, None]
    log_determinant = (len(antennas) - own.shape[2]) * np.log(variance) + np.log(spread).sum(axis=2)

    old_power, overlap, new_power = products[:, 0].real, products[:, 1], products[:, 2].real
    gain_var = _KEPT / (1 + _KEPT * old_power)  # The gain's prior is Gaussian, with the power that the change leaves.
    evidence = gain_var * np.abs(overlap) ** 2 - new_power - np.log1p(_KEPT * old_power)
    evidence -= span.samples[:, None] * log_determinant + np.log(span.samples)[:, None] * (_KEPT > 0)
    evidence += np.log(prior.reshape(len(prior), -1) + 1e-300)
    probability = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    probability /= probability.sum(axis=1, keepdims=True)

    gain, in_span = np.vecdot(probability, gain_var * overlap), (probability @ _IN_SPAN)[:, None]
    # With few antennas, unlikely large changes would rule a plain mean.
    diffuse = (np.exp(probability @ np.log(_DIFFUSE)) + old_var * np.abs(gain) ** 2)[:, None]
    unwanted = diffuse + new_var.mean(axis=1)[:, None]
    channel = older * (turn * gain[:, None])[..., None]
    channel += (new_along - old_along * gain[:, None, None]) * (probability[:, None] @ shown) @ span.columns.mT
    error_var = (
        diffuse + (np.abs(span.columns) ** 2 @ (in_span / (1 + in_span * strength / unwanted))[..., None])[..., 0]
    )
    kalman_gain = diffuse / (diffuse + new_var)
    channel[..., antennas] += kalman_gain[:, None] * (new - channel[..., antennas])
    error_var[:, antennas] = (1 - kalman_gain) * (diffuse + (1 - kalman_gain) * (error_var[:, antennas] - diffuse))
    channel *= newer_power[:, None, None] ** 0.5
    return Refreshed(channel, error_var * newer_power[:, None], probability.reshape(prior.shape))
