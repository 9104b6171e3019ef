"""What a receiver does to one stream: equalise it from its pilots, and follow its phase."""

import numpy as np

from dsp.compiled import kernel
from dsp.delay import bulk_delay, delay_ramp, smooth_band

_MAX_TURN = 0.125
"""Cycles per symbol: more than a synchronised oscillator leaves."""


def equalise(grid: np.ndarray, pilots: np.ndarray, subcarriers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equalise (users, 2 + symbols, F) from the two symbols of (users, 2, F) pilots that it starts with.

    Returns (users, symbols, F) symbols and their (users, F) error variance. The two pilot symbols differ by noise
    and by the other users' streams alone, which measures both.
    """
    first, second = (grid[:, :2] * pilots.conj()).swapaxes(0, 1)
    first = first * np.exp(1j * np.angle((first.conj() * second).sum(axis=-1, keepdims=True)))
    noise_var = np.mean(np.abs(second - first) ** 2, axis=-1) / 2
    gain, gain_var = smooth_band((first + second)[:, None] / 2, subcarriers, noise_var / 2, subcarriers)
    unwanted = (noise_var + gain_var)[:, None] + 1e-30
    power = np.maximum(np.abs(gain[:, 0]) ** 2, 1e-6 * unwanted)
    inverse = (gain.conj() / power[:, None]).astype(np.complex64)
    return np.multiply(grid[:, 2:], inverse, dtype=np.complex64), np.maximum(unwanted / power, 1e-9)


def smooth_phase(turns: np.ndarray, phase_var: np.ndarray) -> np.ndarray:
    """(B, symbols) unit phasors from noisy ones whose angles have (B,) variance.

    They follow a steady rotation, and of the wander around it only the share that noise does not explain.
    """
    times = np.arange(turns.shape[-1])
    steady = delay_ramp(bulk_delay(turns[:, None], times, _MAX_TURN), times)
    steady *= np.exp(1j * np.angle((turns * steady.conj()).sum(axis=-1, keepdims=True)))
    wander = np.angle(turns * steady.conj())
    share = np.maximum(1 - phase_var / (np.mean(wander**2, axis=-1) + 1e-30), 0)
    return steady * np.exp(1j * share[:, None] * wander)


def track_phase(
    symbols: np.ndarray, error_var: np.ndarray, tones: np.ndarray, reference: np.ndarray, bits_per_symbol: int
) -> np.ndarray:
    """Undo each symbol's common phase in (users, symbols, F), whose error has (users, F) variance.

    The subcarriers at the indices `tones` carry the `reference` (users, symbols, tones) symbols. Where decisions are
    safe, all the other subcarriers then refine the phase.
    """
    weight = 1 / np.maximum(error_var, 1e-9)
    turns = (symbols.take(tones, axis=-1) * reference.conj() * weight[:, None, tones]).sum(axis=-1)
    phasors = smooth_phase(turns, 0.5 / weight[:, tones].sum(axis=-1)).conj().astype(np.complex64)
    half_spacing_squared = 1.5 / (2**bits_per_symbol - 1)
    safe = np.median(error_var, axis=-1) < half_spacing_squared / 2
    symbols, reference = (np.require(each, np.complex64, ["C", "W"]) for each in (symbols, reference))
    grid = np.float32(half_spacing_squared**0.5), np.float32(2 ** (bits_per_symbol // 2) - 1)
    return _turn(symbols, phasors, np.ascontiguousarray(weight, np.float32), safe, tones, reference, *grid)


@kernel
def _turn(
    symbols: np.ndarray,
    phasors: np.ndarray,
    weight: np.ndarray,
    safe: np.ndarray,
    tones: np.ndarray,
    reference: np.ndarray,
    unit: float,
    outermost: float,
) -> np.ndarray:
    """Turn each symbol by its phasor and, if its user is `safe`, on to the nearest odd multiples of `unit`."""
    turned, decided = np.empty_like(symbols), np.empty(symbols.shape[2], np.complex64)
    levels, one, two = decided.view(np.float32), np.float32(1), np.float32(2)
    for user in range(len(symbols)):
        for row in range(symbols.shape[1]):
            line, given, phasor = turned[user, row], symbols[user, row], phasors[user, row]
            for index in range(len(line)):
                line[index] = given[index] * phasor
            if not safe[user]:
                continue
            parts = line.view(np.float32)
            for index in range(len(parts)):
                level = two * np.floor(parts[index] / (two * unit)) + one
                levels[index] = unit * min(max(level, -outermost), outermost)
            for index in range(len(tones)):
                decided[tones[index]] = reference[user, row, index]
            rest = np.complex64(0)
            for index in range(len(line)):
                rest += weight[user, index] * decided[index] * np.conj(line[index])
            if abs(rest) > 0:
                rest *= one / abs(rest)
                for index in range(len(line)):
                    line[index] *= rest
    return turned
