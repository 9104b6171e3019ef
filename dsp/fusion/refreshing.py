"""Brings an older channel at all antennas up to a newer one at a few.

The newer channel is `gain * ramp * older + innovation`. The gain and the ramp are the user's own phase, level and
timing, and the innovation holds the share of the power that has changed. A small move turns each path but hardly alters
how it lands on the array, so some of the innovation lies in the span of the last sounding, where a few antennas show it
for all. The rest, the *diffuse share*, is new at each antenna. Every change and share is weighed by its evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled import kernel, subkernel
from dsp.motion.alignment import best_ramp

CHANGES = np.append(1 / (1 + np.logspace(5.0, -0.5, 12)), [0.92, 1.0])
DIFFUSE_SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.01])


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
    older, newer = np.ascontiguousarray(older, np.complex64), np.ascontiguousarray(newer, np.complex64)
    found = Refreshed(np.zeros(older.shape, np.complex64), np.zeros(older.shape[::2]), prior.copy())
    ramp = best_ramp(older.take(antennas, axis=2), newer, subcarriers)
    work = np.empty((len(subcarriers) + 4, span.columns.shape[2]), complex)
    _refresh(older, older_var, ramp, newer, newer_var, antennas, span, work, found)
    return found


@kernel(_nrt=False)
def _refresh(
    older: np.ndarray,
    older_var: np.ndarray,
    ramp: np.ndarray,
    newer: np.ndarray,
    newer_var: np.ndarray,
    antennas: np.ndarray,
    span: Span,
    work: np.ndarray,
    found: Refreshed,
) -> None:
    """The span's columns are orthogonal on the antennas that are compared, so each is weighed by itself."""
    (_, subcarriers, receivers), rank = newer.shape, span.columns.shape[2]
    for k in range(len(older)):
        columns, channel, error_var = span.columns[k], found.channel[k], found.error_var[k]
        # For each column: its strength, then the band's sums of old old, old new and new new along it.
        sums, along = work[subcarriers:], work[:subcarriers]
        old_power = new_power = new_var = 0.0
        overlap = 0j
        for f in range(subcarriers):
            for n in range(receivers):
                old, new = older[k, f, antennas[n]] * ramp[k, f], complex(newer[k, f, n])
                old_power, new_power = (
                    old_power + (old * old.conjugate()).real,
                    new_power + (new * new.conjugate()).real,
                )
                overlap += old.conjugate() * new
        if old_power == 0 or new_power == 0:
            continue
        old_size, new_size = (math.sqrt(old_power / newer[k].size), math.sqrt(new_power / newer[k].size))
        for r in range(rank):
            sums[0, r] = sums[1, r] = sums[2, r] = sums[3, r] = 0
            for n in range(receivers):
                sums[0, r] += columns[antennas[n], r] * columns[antennas[n], r].conjugate()
            for f in range(subcarriers if sums[0, r].real > 1e-12 else 0):
                old = new = 0j
                for n in range(receivers):
                    old += older[k, f, antennas[n]] * columns[antennas[n], r].conjugate()
                    new += newer[k, f, n] * columns[antennas[n], r].conjugate()
                old, new = old * ramp[k, f] * (1 / old_size), new * (1 / new_size)
                sums[1, r] += old.conjugate() * old * (1 / subcarriers)
                sums[2, r] += old.conjugate() * new * (1 / subcarriers)
                sums[3, r] += new.conjugate() * new * (1 / subcarriers)
        for n in range(receivers):
            new_var += newer_var[k, n] / (receivers * new_size**2)
        old_var, overlap = older_var[k] / old_size**2, overlap * (1 / (subcarriers * old_size * new_size))
        gain, diffuse, in_span = _weigh(
            sums, overlap, receivers, old_var, new_var, span.samples[k], found.probability[k]
        )
        diffuse += old_var * (gain * gain.conjugate()).real

        scale = gain * (new_size / old_size)
        for f in range(subcarriers):
            turn = np.complex64(scale * ramp[k, f])
            for m in range(len(error_var)):
                channel[f, m] = older[k, f, m] * turn
            for r in range(rank):
                along[f, r] = 0
                for n in range(receivers if sums[0, r].real > 1e-12 else 0):
                    along[f, r] += (newer[k, f, n] - channel[f, antennas[n]]) * columns[antennas[n], r].conjugate()
        for m in range(len(error_var)):
            error_var[m] = diffuse
            for r in range(rank):
                left = in_span / (1 + in_span * sums[0, r].real / (diffuse + new_var))
                error_var[m] += left * (columns[m, r] * columns[m, r].conjugate()).real
                shown = columns[m, r] * sums[1, r].real
                for f in range(subcarriers if sums[0, r].real > 1e-12 else 0):
                    channel[f, m] += along[f, r] * shown
        for n in range(receivers):
            m, kalman_gain = antennas[n], diffuse / (diffuse + newer_var[k, n] / new_size**2)
            error_var[m] = (1 - kalman_gain) * (diffuse + (1 - kalman_gain) * (error_var[m] - diffuse))
            for f in range(subcarriers):
                channel[f, m] += kalman_gain * (newer[k, f, n] - channel[f, m])
        for m in range(len(error_var)):
            error_var[m] *= new_size**2


@subkernel(_nrt=False)
def _weigh(
    sums: np.ndarray,
    overlap: complex,
    receivers: int,
    old_var: float,
    new_var: float,
    samples: float,
    probability: np.ndarray,
) -> tuple[complex, float, float]:
    """Turn a prior into the posterior. Returns the mean gain, and the innovation's diffuse and spanned variances.

    Leaves each column's mean Kalman gain in the second row of `sums`.
    """
    highest, total, gain, log_diffuse, spanned = -np.inf, 0.0, 0j, 0.0, 0.0
    for c in range(len(CHANGES)):
        for d in range(len(DIFFUSE_SHARES)):
            kept, in_span = 1 - CHANGES[c], CHANGES[c] * (1 - DIFFUSE_SHARES[d])
            variance = CHANGES[c] * DIFFUSE_SHARES[d] + kept * old_var + new_var + 1e-9
            old, both, new, spread = float(receivers), overlap, float(receivers), 1.0
            for r in range(sums.shape[1]):
                shown = in_span / (in_span * sums[0, r].real + variance)
                old, both, new = old - shown * sums[1, r].real, both - shown * sums[2, r], new - shown * sums[3, r].real
                spread *= 1 + in_span * sums[0, r].real / variance
            old, both, new = old * samples / variance, both * (samples / variance), new * samples / variance
            gain_var = kept / (1 + kept * old)  # The gain's prior is Gaussian, with the power that the change leaves.
            evidence = gain_var * (both * both.conjugate()).real - new
            evidence -= samples * (receivers * math.log(variance) + math.log(spread))
            # The ramp had about as many chances to fit as there are samples.
            evidence += math.log((probability[c, d] + 1e-300) / ((1 + kept * old) * (samples if kept else 1.0)))
            if evidence > highest:
                gain, highest = gain * math.exp(max(highest - evidence, -700.0)), evidence
            probability[c, d] = evidence
            gain += math.exp(max(evidence - highest, -700.0)) * gain_var * both
    for c in range(len(CHANGES)):
        for d in range(len(DIFFUSE_SHARES)):
            probability[c, d] = math.exp(max(probability[c, d] - highest, -700.0))
            total += probability[c, d]
    for r in range(sums.shape[1]):
        sums[1, r] = 0
    for c in range(len(CHANGES)):
        for d in range(len(DIFFUSE_SHARES)):
            probability[c, d] /= total
            in_span, diffuse = CHANGES[c] * (1 - DIFFUSE_SHARES[d]), CHANGES[c] * DIFFUSE_SHARES[d]
            # With few antennas, unlikely large changes would rule a plain mean.
            log_diffuse, spanned = (
                log_diffuse + probability[c, d] * math.log(diffuse),
                spanned + probability[c, d] * in_span,
            )
            variance = diffuse + (1 - CHANGES[c]) * old_var + new_var + 1e-9
            for r in range(sums.shape[1]):
                sums[1, r] += probability[c, d] * in_span / (in_span * sums[0, r].real + variance)
    return gain * (1 / total), math.exp(log_diffuse), spanned
