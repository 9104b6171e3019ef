"""The regularised channel inverse, which both detection and precoding rest on."""

from typing import NamedTuple

import numpy as np

from dsp.compiled import kernel, step

# Loading, relative to each user's own power, that keeps users in the same place apart from rounding errors. It lets
# about -120 dB through the nulls of a well-conditioned channel.
_LEAST_LOADING = 1e-6
# A beam whose user overlaps the others more than this cancels too many digits for single precision.
_SINGLE_PRECISION_OVERLAP = 1e4
_LEAST_POWER = 1e-60  # A weaker channel has no inverse in single precision, and counts as zero.


class Beams(NamedTuple):
    """A beam for each user and subcarrier, and what passes through it."""

    weights: np.ndarray  # (K, F, antennas) complex64, of unit norm, or zero where the channel is
    gain: np.ndarray  # (K, F) the real amplitude of the beam's own user
    leakage: np.ndarray  # (K, F) the summed power of the other users


class _Work(NamedTuple):
    """Room for the kernel, which compiles in half the time if it need not make any."""

    rows: np.ndarray  # the channel on one subcarrier, then one beam
    single_rows: np.ndarray
    shares: np.ndarray
    single_shares: np.ndarray
    gram: np.ndarray
    mixing: np.ndarray
    column: np.ndarray
    loads: np.ndarray


def matched_beams(channel: np.ndarray) -> Beams:
    """Channel (K, F, antennas) -> the beams conj(H)."""
    weights, rows = unit_rows(channel.conj()), channel.astype(np.complex128)
    passed = np.abs(weights.transpose(1, 0, 2) @ rows.transpose(1, 2, 0))
    leakage = np.sum(passed**2, axis=2, where=~np.eye(len(channel), dtype=bool))
    return Beams(weights, np.einsum("fkk->kf", passed).copy(), leakage.T.copy())


def inverse_beams(channel: np.ndarray, loading: float) -> Beams:
    """Complex64 channel (K, F, antennas) -> the beams conj((H H^H + loading I)^-1 H); zero forcing at no loading."""
    beams = Beams(np.empty(channel.shape, np.complex64), np.empty(channel.shape[:2]), np.empty(channel.shape[:2]))
    users, _, antennas = channel.shape
    # Real and imaginary parts apart, so that the sums vectorise; and users in pairs, which share their loads.
    paired = users + users % 2
    work = _Work(
        rows=np.zeros((paired + 1, 2, antennas)),
        single_rows=np.zeros((paired + 1, 2, antennas), np.float32),
        shares=np.zeros(paired, complex),
        single_shares=np.zeros(paired, np.complex64),
        gram=np.empty((paired, paired), complex),
        mixing=np.empty((users, users), complex),
        column=np.empty(users, complex),
        loads=np.empty(users),
    )
    _fill_beams(channel if channel.flags.carray else channel.copy(), float(loading), work, *beams)
    return beams


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale to unit norm along the last axis, as complex64. Zero stays zero."""
    if rows.dtype == np.complex64:
        with np.errstate(over="ignore", invalid="ignore"):
            power = np.vecdot(rows, rows).real[..., None]
        if power.size and power.min() > 1e-20 and power.max() < 1e20:  # Single precision is enough.
            return np.multiply(rows, power**-0.5, order="C")
    rows = rows.astype(np.complex128, order="C")
    power = np.vecdot(rows, rows).real[..., None]
    rows *= (power > _LEAST_POWER) / np.sqrt(np.maximum(power, _LEAST_POWER))
    return rows.astype(np.complex64)


@kernel(_nrt=False)
def _fill_beams(
    channel: np.ndarray, loading: float, work: _Work, weights: np.ndarray, gain: np.ndarray, leakage: np.ndarray
) -> None:
    """The Gram matrix and its inverse are in double precision, since they square the channel's condition number."""
    users, subcarriers, antennas = channel.shape
    rows, single_rows, shares, single_shares, gram, mixing, column, loads = work
    rows, mixed, single_rows, single_mixed = rows[:-1], rows[-1], single_rows[:-1], single_rows[-1]
    for f in range(subcarriers):
        for k in range(users):
            for m in range(antennas):
                single_rows[k, 0, m], single_rows[k, 1, m] = channel[k, f, m].real, channel[k, f, m].imag
            for m in range(antennas):
                rows[k, 0, m], rows[k, 1, m] = single_rows[k, 0, m], single_rows[k, 1, m]
        _fill_gram(rows, gram)
        for k in range(users):
            for j in range(k):
                mixing[k, j] = gram[k, j]
            loads[k] = max(loading, _LEAST_LOADING * gram[k, k].real, _LEAST_POWER)
            mixing[k, k] = gram[k, k].real + loads[k]
        invert_hermitian(mixing, column)
        for k in range(users):
            power, own_share = gram[k, k].real, mixing[k, k].real
            scale = 1 / (own_share * np.sqrt(power)) if power > _LEAST_POWER else 0.0  # Into single precision's range.
            for j in range(users):
                single_shares[j] = shares[j] = mixing[k, j] * scale
            if own_share * power < _SINGLE_PRECISION_OVERLAP:
                scale *= _fill_beam(single_shares, single_rows, single_mixed, weights[k, f])
            else:
                scale *= _fill_beam(shares, rows, mixed, weights[k, f])
            own, others = _passed(gram[k], mixing[k], loads, k)
            gain[k, f], leakage[k, f] = own * scale, others * scale * scale


@step
def _fill_gram(rows: np.ndarray, gram: np.ndarray) -> None:
    """H H^H of (K, 2, antennas) rows, in blocks of two by two."""
    for k in range(0, len(rows), 2):
        for j in range(0, k + 1, 2):
            ac = ad = bc = bd = 0j
            for m in range(rows.shape[2]):
                a, b = complex(rows[k, 0, m], rows[k, 1, m]), complex(rows[k + 1, 0, m], rows[k + 1, 1, m])
                c, d = complex(rows[j, 0, m], -rows[j, 1, m]), complex(rows[j + 1, 0, m], -rows[j + 1, 1, m])
                ac, ad, bc, bd = ac + a * c, ad + a * d, bc + b * c, bd + b * d
            for row, other, total in ((k, j, ac), (k, j + 1, ad), (k + 1, j, bc), (k + 1, j + 1, bd)):
                gram[row, other], gram[other, row] = total, total.conjugate()


@step
def _passed(gram: np.ndarray, mixing: np.ndarray, loads: np.ndarray, user: int) -> tuple[float, float]:
    """From one user's rows of G and of C = (G + L)^-1: its own amplitude in its beam, and the others' power.

    What the beams pass, C G = I - C L, needs no further product.
    """
    own = others = 0.0
    for j in range(len(loads)):
        own += (mixing[j] * gram[j].conjugate()).real
        others += (mixing[j].real ** 2 + mixing[j].imag ** 2) * loads[j] * loads[j] if j != user else 0.0
    return own, others


@step
def _fill_beam(shares: np.ndarray, rows: np.ndarray, mixed: np.ndarray, beam: np.ndarray) -> float:
    """Fill `beam` with `conj(shares @ rows)` at unit norm, by way of `mixed`. Returns the scale that this took."""
    for m in range(rows.shape[2]):
        mixed[0, m] = mixed[1, m] = 0
    for j in range(0, len(rows), 2):
        first, second = shares[j], shares[j + 1]
        for m in range(rows.shape[2]):
            total = complex(mixed[0, m], mixed[1, m]) + first * complex(rows[j, 0, m], rows[j, 1, m])
            total += second * complex(rows[j + 1, 0, m], rows[j + 1, 1, m])
            mixed[0, m], mixed[1, m] = total.real, total.imag
    energy = 0.0
    for m in range(rows.shape[2]):
        energy += mixed[0, m] * mixed[0, m] + mixed[1, m] * mixed[1, m]
    scale = np.float32(1 / np.sqrt(energy) if energy > _LEAST_POWER else 0)
    for m in range(rows.shape[2]):
        beam[m] = complex(scale * mixed[0, m], -scale * mixed[1, m])
    return np.float64(scale)


@step
def invert_hermitian(matrix: np.ndarray, column: np.ndarray) -> None:
    """Invert in place, by Gauss-Jordan sweeps, a positive-definite matrix given by its lower triangle."""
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
