"""95% confidence intervals of a figure, and of the paired difference of two, from independent trials or batches."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from dsp.metrics import decibels

ERROR_RATES = {"ber": "bits", "block_error_rate": "blocks"}
"""Those of a direction's figures, each with the figure that counts its tries."""
_TAIL = 0.025
Values = Sequence[float] | np.ndarray


class Interval(NamedTuple):
    """A figure and the ends of its interval, which are NaN where there is too little to tell."""

    mean: float
    low: float
    high: float


def mean_interval(values: Values) -> Interval:
    """Student's interval."""
    count, mean = len(values), float(np.mean(values))
    half = float(stdtrit(count - 1, 1 - _TAIL) * np.std(values, ddof=1)) / count**0.5 if count > 1 else math.nan
    return Interval(mean, mean - half, mean + half)


def level_interval(powers: Values) -> Interval:
    """The mean of linear powers, in dB. The interval is carried over to first order, which keeps its ends finite."""
    mean, _, high = mean_interval(powers)
    level, half = float(decibels(mean)), 10 / math.log(10) * (high - mean) / max(mean, 1e-30)
    return Interval(level, level - half, level + half)


def rate_interval(rates: Values, tries: float) -> Interval:
    """Clopper and Pearson's interval of an error rate, from its value in each trial and the `tries` of them all.

    Errors come in clusters, so the tries count only for as many independent ones as would scatter as the trials do
    (Korn and Graubard, Survey Methodology 24, 1998). With no error, the upper end is about 3.7 / tries.
    """
    rate, _, high = mean_interval(rates)
    if high > rate:
        tries = min(tries, rate * (1 - rate) * (ndtri(1 - _TAIL) / (high - rate)) ** 2)
    errors, intact = rate * tries, (1 - rate) * tries
    low = betaincinv(errors, intact + 1, _TAIL) if errors else 0.0
    high = betaincinv(errors + 1, intact, 1 - _TAIL) if intact else 1.0
    return Interval(rate, float(low), float(high))


def paired_difference(own: Interval, reference: Interval, own_values: Values, reference_values: Values) -> Interval:
    """One figure less another, from their intervals and from their values in the same trials.

    What the trials share cancels. For two of Student's intervals this is the paired t interval, and it serves
    lopsided ones too (Zou and Donner, Statistics in Medicine 27, 2008).
    """
    first, second = (np.asarray(values, float) - np.mean(values) for values in (own_values, reference_values))
    spread = float(np.linalg.norm(first) * np.linalg.norm(second))
    correlation = min(float(first @ second) / spread, 1.0) if spread else 0.0

    def joined(one: float, other: float) -> float:
        return math.sqrt((one - other) ** 2 + 2 * (1 - correlation) * one * other)

    mean = own.mean - reference.mean
    below = joined(own.mean - own.low, reference.high - reference.mean)
    above = joined(own.high - own.mean, reference.mean - reference.low)
    return Interval(mean, mean - below, mean + above)
