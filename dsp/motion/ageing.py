"""How far a channel has moved, and what that adds to the error of an estimate.

The *change* between two looks is the share of the power that no gain, phase and delay explain. It runs from 0 at rest
to 1 for a new channel.
"""

from typing import Any

import numpy as np

from dsp.compiled import portable
from dsp.motion.alignment import best_gain, mean_power, misfit

MOST_CHANGE = 0.95
Values = Any
"""A number or an array, in Python or in a kernel."""


def change_between(
    older: np.ndarray, older_var: Values, newer: np.ndarray, newer_var: Values, subcarriers: np.ndarray | None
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


@portable
def ageing_rate(change: Values, seconds: Values) -> Values:
    """The rate a, in 1/s^2, at which `changed_share` gives a change that was measured over some seconds."""
    return -np.log1p(-np.minimum(np.maximum(change, 0.0), MOST_CHANGE)) / np.maximum(seconds * seconds, 1e-18)


@portable
def changed_share(rate: Values, seconds: Values) -> Values:
    """1 - exp(-a t^2). Paths that turn at different Doppler shifts lose their coherence in this way."""
    return np.minimum(-np.expm1(-rate * seconds * seconds), MOST_CHANGE)


@portable
def aged_var(known_power: Values, change: Values) -> Values:
    """The error variance beside some power that is still known, once a share of the whole has changed unforeseen."""
    return known_power * change / (1 - np.minimum(change, MOST_CHANGE))
