"""How far a channel has moved, and what that adds to the error of an estimate.

The *change* between two looks is the share of the power that no gain, phase and delay explain. It runs from 0 at rest
to 1 for a new channel.
"""

import numpy as np

from dsp.motion.alignment import best_gain, mean_power, misfit

MOST_CHANGE = 0.95


def change_between(
    older: np.ndarray, older_var: np.ndarray, newer: np.ndarray, newer_var: np.ndarray, subcarriers: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The (...) change between (..., F, antennas) looks with (...) error variances, and the share of noise taken off.

    With no `subcarriers`, the looks have the same timing already.
    """
    older_power, newer_power = (mean_power(look).astype(float) + 1e-300 for look in (older, newer))
    if subcarriers is None:
        overlap = np.vecdot(older, newer).mean(axis=-1, dtype=complex) / older.shape[-1]
        unexplained = 1 - np.abs(overlap / older_power**0.5 / newer_power**0.5) ** 2
    else:
        unexplained = misfit(older, newer, best_gain(older, newer, subcarriers))
    noise = np.minimum(older_var, older_power) / older_power + np.minimum(newer_var, newer_power) / newer_power
    return np.clip(unexplained - noise, 0, 1), noise


def ageing_rate(change: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The rate a, in 1/s^2, at which `changed_share` gives a change that was measured over some seconds."""
    return -np.log1p(-np.clip(change, 0, MOST_CHANGE)) / np.maximum(seconds**2, 1e-18)


def changed_share(rate: np.ndarray, seconds: float | np.ndarray) -> np.ndarray:
    """1 - exp(-a t^2). Paths that turn at different Doppler shifts lose their coherence in this way."""
    return np.minimum(-np.expm1(-rate * seconds**2), MOST_CHANGE)


def aged_var(known_power: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The error variance beside some power that is still known, once a share of the whole has changed unforeseen."""
    return known_power * change / (1 - np.minimum(change, MOST_CHANGE))
