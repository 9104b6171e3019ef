"""A user's Doppler spectrum, learnt from its latest looks, and the Wiener filter that it gives.

The spectrum is a line at zero and Gaussian bumps at shifts f_g of both signs, each a fixed share of its shift wide.
Two looks that are t seconds apart then have the correlation

    r(t) = sum_g power_g exp(j 2 pi f_g t - (2 pi width f_g t)^2 / 2).

`power` has the line, then the rising shifts, then the falling ones. Looks are counted back from the newest.
"""

import math

import numpy as np

from dsp.compiled import kernel, step, subkernel
from dsp.mimo.inversion import invert_hermitian

_SLOWEST, _FASTEST, _RATIO = 0.05, 1500.0, 1.5
"""The shifts in Hz, and the ratio of neighbouring ones."""
_SHIFTS = int(math.log(_FASTEST / _SLOWEST, _RATIO))
_TURNS = 2 * np.pi * _SLOWEST * _RATIO ** np.arange(_SHIFTS)
_WIDTH = math.log(_RATIO) / 2
FIRST_POWER = np.concatenate([[1], *[(1 + _TURNS / (2 * np.pi * 10)) ** -2] * 2])
"""Where the looks cannot tell two shifts apart, the slower one wins."""
FIRST_POWER /= FIRST_POWER.sum()
_LEAST_POWER = 1e-8
_ROUNDING = 1e-6
"""Single precision holds no more."""


@step
def _bump(shift: int, seconds: float) -> complex:
    """The correlation under one rising shift."""
    angle = _TURNS[shift] * seconds
    decay = (_WIDTH * angle) ** 2 / 2
    return 0j if decay > 25 else math.exp(-decay) * complex(math.cos(angle), math.sin(angle))


@subkernel(_nrt=False)
def _correlation(power: np.ndarray, seconds: float) -> complex:
    total = complex(power[0])
    for shift in range(_SHIFTS):
        rising, falling = power[1 + shift], power[1 + _SHIFTS + shift]
        if rising + falling > 10 * _LEAST_POWER:
            bump = _bump(shift, seconds)
            total += complex((rising + falling) * bump.real, (rising - falling) * bump.imag)
    return total


@subkernel(_nrt=False)
def _fill_inverse(
    power: np.ndarray, known: np.ndarray, times: np.ndarray, error_var: np.ndarray, newest: int, work: np.ndarray
) -> None:
    """The inverse covariance of as many looks as (looks + 1, looks) `work` has room for.

    `known` keeps the correlation of each pair of places. A NaN there is worked out afresh.
    """
    count, whole = work.shape[1], _correlation(power, 0.0).real
    for i in range(count):
        for j in range(i):
            if math.isnan(known[newest - i, newest - j].real):
                known[newest - i, newest - j] = _correlation(power, times[newest - i] - times[newest - j])
            work[i, j] = known[newest - i, newest - j]
        work[i, i] = whole + error_var[newest - i] + _ROUNDING
    invert_hermitian(work[:count], work[count])


@subkernel(_nrt=False)
def forget_correlations(known: np.ndarray, place: int) -> None:
    """Of one place's look, or of all for a place of -1."""
    for i in range(len(known)):
        for j in range(len(known)):
            if place < 0 or place in (i, j):
                known[i, j] = np.nan


@subkernel(_nrt=False)
def wiener(
    power: np.ndarray,
    known: np.ndarray,
    times: np.ndarray,
    error_var: np.ndarray,
    newest: int,
    time: float,
    work: np.ndarray,
) -> tuple[float, float]:
    """Put the weights of the latest looks, for a time, in the last row of (looks + 2, looks) `work`.

    Returns the error variance that the looks' own errors leave, and the share of the channel that is not foreseen.
    """
    count = work.shape[1]
    _fill_inverse(power, known, times, error_var, newest, work[:-1])
    for i in range(count):
        work[count, i] = _correlation(power, times[newest - i] - time)
    explained = noise_var = 0.0
    for i in range(count):
        weight = 0j
        for j in range(count):
            weight += work[i, j] * work[count, j]
        work[count + 1, i] = weight.conjugate()
        explained += (weight.conjugate() * work[count, i]).real
        noise_var += (weight.conjugate() * weight).real * error_var[newest - i]
    return noise_var, min(max(1 - (explained + noise_var) / _correlation(power, 0.0).real, 0.0), 1.0)


@kernel(_nrt=False)
def learn_spectrum(
    power: np.ndarray,
    known: np.ndarray,
    gram: np.ndarray,
    times: np.ndarray,
    error_var: np.ndarray,
    newest: int,
    steps: int,
    work: np.ndarray,
) -> None:
    """Step toward the spectrum that best explains the looks (Wipf and Rao, IEEE Trans. Signal Processing, 2007).

    `gram` holds the looks' mean products, by their places. `work` is (2 looks + 3, G), and has G >= looks.
    """
    count = (len(work) - 3) // 2
    inverse, half, found, expected = work[: count + 1, :count], work[count + 1 : -2], work[-2], work[-1]
    _fill_inverse(power, known, times, error_var, newest, inverse)
    for _ in range(steps):
        for i in range(count):
            for j in range(count):
                half[i, j] = 0
                for k in range(count):
                    half[i, j] += inverse[i, k] * gram[newest - k, newest - j]
        for g in range(len(power)):
            found[g] = expected[g] = 0
        for i in range(count):
            for j in range(i + 1):
                seen, pairs = 0j, 1.0 if i == j else 2.0
                for k in range(count):
                    seen += half[i, k] * inverse[k, j]
                seen, due = pairs * seen.conjugate(), pairs * inverse[i, j].conjugate()
                found[0], expected[0] = found[0] + seen, expected[0] + due
                for shift in range(_SHIFTS):
                    bump = _bump(shift, times[newest - i] - times[newest - j])
                    for g, shape in ((1 + shift, bump), (1 + _SHIFTS + shift, bump.conjugate())):
                        found[g], expected[g] = found[g] + seen * shape, expected[g] + due * shape
        for g in range(len(power)):
            power[g] = min(max(power[g] * found[g].real / (expected[g].real + 1e-300), _LEAST_POWER), 1e3)
        forget_correlations(known, -1)
        _fill_inverse(power, known, times, error_var, newest, inverse)  # The last leaves them ready for the next frame.
