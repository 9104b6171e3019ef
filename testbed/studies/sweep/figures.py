"""From a point's trials to its figures, their paired differences from another point's, and what they miss."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.frame.slots import DIRECTIONS
from testbed.metrics.intervals import Interval, level_interval, mean_interval, paired_difference, rate_interval
from testbed.metrics.requirements import missed
from testbed.settings.requirements import Requirements

Row = dict[str, Any]
"""`values` of the varied keys; `figures`: by name, a `mean`, `low`, `high` and the count of `trials`; `failures`."""
Trials = Sequence[dict[str, float]]
_OF_PACKETS = {
    "offered": "packets offered (bit/s)",
    "delivered": "packets delivered (bit/s)",
    "delay_median_ms": "median delay (ms)",
    "delay_p99_ms": "delay, 99th percentile (ms)",
    "packet_loss_rate": "packets lost",
}
LABELS = {
    "nmse_db": "Transfer NMSE (dB)",
    "uplink_sum_se": "Uplink sum SE (bit/s/Hz)",
    "downlink_sum_se": "Downlink sum SE (bit/s/Hz)",
    "uplink_ber": "Uplink BER before decoding",
    "downlink_ber": "Downlink BER before decoding",
    "uplink_block_error_rate": "Uplink block error rate",
    "downlink_block_error_rate": "Downlink block error rate",
    "uplink_first_try_block_error_rate": "Uplink first tries that fail",
    "downlink_first_try_block_error_rate": "Downlink first tries that fail",
    "uplink_residual_block_error_rate": "Uplink blocks lost in the end",
    "downlink_residual_block_error_rate": "Downlink blocks lost in the end",
    "uplink_goodput": "Uplink goodput (bit/s of air time)",
    "downlink_goodput": "Downlink goodput (bit/s of air time)",
    **{
        f"{direction}_{name}": f"{direction.capitalize()} {label}"
        for name, label in _OF_PACKETS.items()
        for direction in DIRECTIONS
    },
    "feedback_bits": "Feedback (bits a frame)",
    "drop_rate": "Share of frames dropped",
}
STATISTICS = ("mean", "low", "high", "trials")
DIFFERENCE = "_difference"
"""Ends the name of a figure's paired difference."""
TRIES = "_tries"
"""Ends the name under which a trial gives the count of bits, blocks or frames behind an error rate."""


def is_error_rate(name: str) -> bool:
    """Whether a figure is a share of tries that failed."""
    return name.endswith(("_ber", "_rate"))


def intervals(trials: Trials) -> dict[str, dict[str, float]]:
    """Each figure's interval, over the trials that measured it."""
    figures = {}
    for name in LABELS:
        if measured := [trial for trial in trials if _key(name) in trial]:
            limits = (-math.inf, math.inf) if name.endswith("_db") else (0, 1 if is_error_rate(name) else math.inf)
            ends = np.clip(_interval(name, measured), *limits).tolist()
            figures[name] = dict(zip(STATISTICS, (*ends, len(measured)), strict=True))
    return figures


def differences(trials: Trials, references: Trials) -> dict[str, dict[str, float]]:
    """Each figure less that of a reference point, over the trials in which both measured it."""
    figures = {}
    for name in LABELS:
        pairs = [pair for pair in zip(trials, references, strict=True) if all(_key(name) in each for each in pair)]
        if pairs:
            own, other = zip(*pairs, strict=True)
            ends = Interval(0.0, 0.0, 0.0)
            if trials is not references:
                values = _values(name, own), _values(name, other)
                ends = paired_difference(_interval(name, own), _interval(name, other), *values)
            figures[name + DIFFERENCE] = dict(zip(STATISTICS, (*ends, len(pairs)), strict=True))
    return figures


def failures(require: Requirements, figures: dict[str, dict[str, float]], frames: int, point: str) -> list[str]:
    """The thresholds that a point's means miss, in trials of so many frames."""
    means = {name: figure["mean"] for name, figure in figures.items()}
    return missed(require, means | {"dropped": round(means.get("drop_rate", 0) * frames, 9)}, point)


def _interval(name: str, trials: Trials) -> Interval:
    if name.endswith("_db"):
        return level_interval(_values(name, trials))
    if all(name + TRIES in trial for trial in trials):  # Releases before 0.3.0 stored no counts.
        return rate_interval(_values(name, trials), sum(trial[name + TRIES] for trial in trials))
    return mean_interval(_values(name, trials))


def _values(name: str, trials: Trials) -> list[float]:
    return [trial[_key(name)] for trial in trials]


def _key(name: str) -> str:
    """A trial's figures are linear."""
    return name.removesuffix("_db")
