"""The inner loops of `dsp.delay`."""

import math

import numpy as np

from dsp.compiled import kernel, step

_NEWTON_STEPS = 3


@step
def _turn(cycles: float) -> complex:
    return complex(math.cos(2 * np.pi * cycles), math.sin(2 * np.pi * cycles))


@kernel(_nrt=False)
def spread(rows: np.ndarray, indices: np.ndarray, taps: np.ndarray) -> None:
    """Put (B, R, F) rows at (F,) indices of `taps`, each set scaled into single precision's range."""
    for b in range(len(rows)):
        peak = 1e-300
        for r in range(rows.shape[1]):
            for f in range(len(indices)):
                peak = max(peak, abs(rows[b, r, f].real), abs(rows[b, r, f].imag))
        for r in range(rows.shape[1]):
            for f in range(len(indices)):
                taps[b, r, indices[f]] = rows[b, r, f] * (1 / peak)


@kernel(_nrt=False)
def centre(
    rows: np.ndarray,
    taps: np.ndarray,
    subcarriers: np.ndarray,
    grid: np.ndarray,
    limit: float,
    ramp: np.ndarray,
    delay: np.ndarray,
    parts: np.ndarray,
) -> None:
    """Find the delay of each set of (B, R, F) rows, by Newton's steps from the strongest of its (B, R, G) taps.

    Fills the (B, F) `ramp`, the (B,) `delay`, and (B, R, 2, F) `parts`: real and imaginary, with that delay taken out.
    """
    reach, middle = abs(grid[-1]) / 2, (subcarriers[0] + subcarriers[-1]) / 2
    for b in range(len(rows)):
        strongest = -1.0
        for tap in range(len(grid)):
            power = 0.0
            for r in range(rows.shape[1]):
                power += taps[b, r, tap].real * taps[b, r, tap].real + taps[b, r, tap].imag * taps[b, r, tap].imag
            if power > strongest and abs(grid[tap]) <= limit:
                strongest, delay[b] = power, grid[tap]
        for number in range(_NEWTON_STEPS + 1):
            for f in range(len(subcarriers)):
                ramp[b, f] = _turn(-subcarriers[f] * delay[b])
            slope = bend = 0.0
            for r in range(rows.shape[1]):
                summed = first = second = 0j
                for f in range(len(subcarriers)):
                    term, lever = rows[b, r, f] * ramp[b, f].conjugate(), 2 * np.pi * (subcarriers[f] - middle)
                    parts[b, r, 0, f], parts[b, r, 1, f] = term.real, term.imag
                    summed, first, second = summed + term, first + lever * term, second + lever * lever * term
                slope += (first * summed.conjugate()).imag
                bend += (second * summed.conjugate() - first * first.conjugate()).real
            if number == _NEWTON_STEPS or bend <= 0 or abs(slope / bend) < 1e-5 * reach:
                break
            delay[b] -= min(max(slope / bend, -reach), reach)


@kernel(_nrt=False)
def filter_by_best_window(
    projected: np.ndarray,
    total: np.ndarray,
    noise_var: np.ndarray,
    pilots: int,
    strengths: np.ndarray,
    starts: np.ndarray,
    outputs: np.ndarray,
    smoothed: np.ndarray,
    error: np.ndarray,
) -> None:
    """Wiener-filter each set in the window of delays that is likeliest for it.

    `projected` (B, R, 2, E) holds the parts along all windows' eigenvectors, those of window w from `starts[w]` on.
    `total` (B,) is their mean power. Fills the zeroed (B, R, wanted) `smoothed`, and the (B,) `error` summed over it.
    """
    sets, rows = projected.shape[:2]
    for b in range(sets):
        noise = max(noise_var[b], 1e-8 * total[b])
        power, best, least = max(total[b] - noise, 0.01 * total[b]), 0, np.inf
        for window in range(len(starts) - 1):
            outside = pilots - (starts[window + 1] - starts[window])
            cost = total[b] * pilots / noise + outside * math.log(noise)
            for e in range(starts[window], starts[window + 1]):
                observed, expected = 0.0, power * strengths[e] + noise
                for r in range(rows):
                    observed += projected[b, r, 0, e] ** 2 + projected[b, r, 1, e] ** 2
                cost += math.log(expected) + observed / rows * (1 / expected - 1 / noise)
            if cost < least:
                best, least = window, cost
        unexplained = float(outputs.shape[1])
        for e in range(starts[best], starts[best + 1]):
            gain = power / (power * strengths[e] + noise)
            for f in range(outputs.shape[1]):
                unexplained -= gain * outputs[e, f] * outputs[e, f]
            for r in range(rows):
                along = gain * complex(projected[b, r, 0, e], projected[b, r, 1, e])
                for f in range(outputs.shape[1]):
                    smoothed[b, r, f] += complex(along.real * outputs[e, f], along.imag * outputs[e, f])
        error[b] = power * max(unexplained, 0.0)
