"""The kernels that take a delay from the nearest point of a grid to the peak itself."""

import math

import numpy as np

from dsp.compiled import kernel, step

_NEWTON_STEPS = 3


@kernel(_nrt=False)
def climb(correlation: np.ndarray, turn: float, reach: float, delay: np.ndarray) -> None:
    """Move each (B,) delay up the power `Re sum_l correlation[b, l] exp(j turn l delay)`, by steps within `reach`."""
    for b in range(len(delay)):
        for _ in range(_NEWTON_STEPS):
            rotation, phasor = complex(math.cos(turn * delay[b]), math.sin(turn * delay[b])), 1 + 0j
            slope = bend = 0.0
            for lag in range(correlation.shape[1]):
                term = correlation[b, lag] * phasor
                slope += term.imag * lag
                bend += term.real * lag * lag
                phasor *= rotation
            if bend > 0:
                delay[b] -= min(max(slope / (bend * turn), -reach), reach)


@step
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel(_nrt=False)
def climb_row(
    rows: np.ndarray, taps: np.ndarray, subcarriers: np.ndarray, grid: np.ndarray, delay: np.ndarray, total: np.ndarray
) -> None:
    """From the strongest of the (B, G) `taps` on a grid of delays to the peak of each of (B, F) rows, and its sum."""
    reach, middle = abs(grid[1] - grid[0]) / 2, (subcarriers[0] + subcarriers[-1]) / 2
    for b in range(len(rows)):
        strongest = 0
        for tap in range(len(grid)):
            if _power(taps[b, tap]) > _power(taps[b, strongest]):
                strongest = tap
        delay[b] = grid[strongest]
        for number in range(_NEWTON_STEPS + 1):
            summed = first = second = 0j
            for f in range(len(subcarriers)):
                angle, turn = 2 * np.pi * subcarriers[f] * delay[b], 2 * np.pi * (subcarriers[f] - middle)
                term = rows[b, f] * complex(math.cos(angle), math.sin(angle))
                summed, first, second = summed + term, first + turn * term, second + turn * turn * term
            total[b] = summed
            bend = (second * summed.conjugate()).real - _power(first)
            if number < _NEWTON_STEPS and bend > 0:
                delay[b] -= min(max((first * summed.conjugate()).imag / bend, -reach), reach)
