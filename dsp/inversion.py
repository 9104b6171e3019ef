"""The regularised channel inverse, which both detection and precoding rest on."""

from typing import NamedTuple

import numpy as np

from dsp.compiled import kernel

# Loading, relative to each user's own power, that keeps users in the same place apart from rounding errors. It lets
# about -120 dB through the nulls of a well-conditioned channel.
_LEAST_LOADING = 1e-6
# Users that overlap more than this cancel too many digits for single precision.
_SINGLE_PRECISION_OVERLAP = 1e4
_LEAST_POWER = 1e-60  # A weaker channel has no inverse in single precision, and counts as zero.


class Beams(NamedTuple):
    """A beam for each user and subcarrier, and what passes through it."""

    weights: np.ndarray  # (K, F, antennas) complex64, of unit norm, or zero where the channel is
    gain: np.ndarray  # (K, F) the real amplitude of the beam's own user
    leakage: np.ndarray  # (K, F) the summed power of the other users


def matched_beams(channel: np.ndarray) -> Beams:
    """Channel (K, F, antennas) -> the beams conj(H)."""
    power = np.abs(_gram(channel)) ** 2
    own = np.sqrt(np.einsum("fkk->kf", power))
    others = power.sum(axis=2, where=~np.eye(len(channel), dtype=bool)).T
    return Beams(unit_rows(channel.conj()), np.sqrt(own), others / np.maximum(own, _LEAST_POWER))


def inverse_beams(channel: np.ndarray, loading: float) -> Beams:
    """Channel (K, F, antennas) -> the beams conj((H H^H + loading I)^-1 H); zero forcing if `loading` is 0."""
    users, subcarriers, _ = channel.shape
    mixing = _gram(channel)
    gain, leakage = np.zeros((2, users, subcarriers))
    overlap = _gram_to_mixing(mixing, float(loading), gain, leakage)
    rows = channel.transpose(1, 0, 2)
    if overlap > _SINGLE_PRECISION_OVERLAP:
        return Beams(unit_rows((mixing @ rows).transpose(1, 0, 2).conj()), gain, leakage)
    weights = np.empty(channel.shape, np.complex64)
    np.matmul(mixing, rows, out=weights.transpose(1, 0, 2), dtype=np.complex64)
    return Beams(np.conjugate(weights, out=weights), gain, leakage)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale to unit norm along the last axis, as complex64. Zero stays zero."""
    rows = rows.astype(np.complex128, order="C")
    power = np.vecdot(rows, rows).real[..., None]
    rows *= (power > _LEAST_POWER) / np.sqrt(np.maximum(power, _LEAST_POWER))
    return rows.astype(np.complex64)


def _gram(channel: np.ndarray) -> np.ndarray:
    """H H^H (F, K, K) in double precision, since it squares the channel's condition number."""
    users, subcarriers, antennas = channel.shape
    gram = np.empty((subcarriers, users, users), np.complex128)
    _fill_gram(np.require(channel, np.complex64, ["C", "W"]), *np.empty((2, users, antennas)), gram)
    return gram


@kernel
def _fill_gram(channel: np.ndarray, real: np.ndarray, imag: np.ndarray, gram: np.ndarray) -> None:
    users, subcarriers, antennas = channel.shape
    for f in range(subcarriers):
        for k in range(users):
            for m in range(antennas):  # Real and imaginary parts apart, so that the sums vectorise.
                real[k, m], imag[k, m] = channel[k, f, m].real, channel[k, f, m].imag
        for k in range(users):
            for j in range(k + 1):
                total = 0j
                for m in range(antennas):
                    total += complex(real[k, m], imag[k, m]) * complex(real[j, m], -imag[j, m])
                gram[f, k, j], gram[f, j, k] = total, total.conjugate()


@kernel
def _gram_to_mixing(gram: np.ndarray, loading: float, gain: np.ndarray, leakage: np.ndarray) -> float:
    """Replace each Gram matrix G by C = (G + L)^-1, with its rows scaled so that those of C H have unit norm.

    What the beams pass, C G = I - C L, needs no further product. Returns the largest overlap C_kk G_kk, which is 1
    for orthogonal users.
    """
    users = gram.shape[1]
    inverse, column = np.empty((users, users), np.complex128), np.empty(users, np.complex128)
    loads = np.empty(users)
    overlap = 0.0
    for f in range(len(gram)):
        for k in range(users):
            for j in range(k):
                inverse[k, j] = gram[f, k, j]
            loads[k] = max(loading, _LEAST_LOADING * gram[f, k, k].real, _LEAST_POWER)
            inverse[k, k] = gram[f, k, k].real + loads[k]
        _invert_hermitian(inverse, column)
        for k in range(users):
            power = gram[f, k, k].real
            own = leak = cancelled = scale = 0.0
            for j in range(users):
                own += (inverse[k, j] * gram[f, k, j].conjugate()).real
                share = (inverse[k, j].real ** 2 + inverse[k, j].imag ** 2) * loads[j] if j != k else 0.0
                cancelled += share
                leak += share * loads[j]
            if power > _LEAST_POWER and own * own > 0:
                scale = 1 / np.sqrt(max(own * inverse[k, k].real - cancelled, own * own / power))
            gain[k, f], leakage[k, f] = own * scale, leak * scale * scale
            overlap = max(overlap, inverse[k, k].real * power)
            for j in range(users):
                gram[f, k, j] = inverse[k, j] * scale
    return overlap


@kernel
def _invert_hermitian(matrix: np.ndarray, column: np.ndarray) -> None:
    """Invert a positive-definite matrix, given by its lower triangle, in place by Gauss-Jordan sweeps."""
    size = len(matrix)
    for pivot in range(size):
        for k in range(size):
            column[k] = matrix[k, pivot] if k >= pivot else matrix[pivot, k].conjugate()
        reciprocal = 1 / column[pivot].real
        for k in range(size):
            factor = column[k] * reciprocal
            for j in range(k + 1):
                matrix[k, j] -= factor * column[j].conjugate()
        for k in range(size):
            matrix[k, pivot] = column[k] * reciprocal
            matrix[pivot, k] = matrix[k, pivot].conjugate()
        matrix[pivot, pivot] = -reciprocal
    for k in range(size):  # The sweeps leave the inverse negated.
        for j in range(k + 1):
            entry = -matrix[k, j]
            matrix[k, j], matrix[j, k] = entry, entry.conjugate()
