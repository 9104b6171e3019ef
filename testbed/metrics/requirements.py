"""Holds a run, each of its methods, or a point of a sweep to the thresholds of `[require]`."""

from collections.abc import Mapping
from typing import Any

from testbed.frame.slots import DIRECTIONS
from testbed.settings.requirements import Requirements


def missed(require: Requirements, figures: Mapping[str, Any], who: str) -> list[str]:
    """The thresholds that some figures miss, such as `downlink_ber` for `max_downlink_ber`. One not measured misses."""
    rates = (figures.get(f"{direction}_block_error_rate") for direction in DIRECTIONS)
    figures = {**figures, "block_error_rate": max((rate for rate in rates if rate is not None), default=None)}
    failures = []
    for key, limit in require.model_dump(exclude_none=True).items():
        bound, _, name = key.partition("_")
        if (figure := figures.get(name)) is None:
            failures.append(f"require.{key} is {limit:g}, but {who} did not measure that")
        elif figure > limit if bound == "max" else figure < limit:
            failures.append(f"require.{key} is {limit:g}, but {who} gave {figure:.4g}")
    return failures


def run_failures(require: Requirements, summary: Mapping[str, Any]) -> list[str]:
    """What a run's summary misses. Each method of a list is judged alone, so that a good one cannot hide a bad one."""
    whole = flat_figures(summary) | {"dropped": summary["frames"]["dropped"]}
    if len(summary["methods"]) == 1:
        return missed(require, whole, "the run")
    failures = missed(Requirements(max_dropped=require.max_dropped), whole, "the run")
    of_a_method = require.model_copy(update={"max_dropped": None})
    for method, figures in summary["methods"].items():
        failures += missed(of_a_method, flat_figures(figures), f"the method {method}")
    return failures


def flat_figures(figures: Mapping[str, Any]) -> dict[str, Any]:
    """A run's or a method's figures, named as a sweep's are. The NMSE is against the truth, or else the sounding."""
    flat = {f"{direction}_{name}": value for direction in DIRECTIONS for name, value in figures[direction].items()}
    transfer = figures["transfer"]
    return flat | {"nmse_db": transfer["measured_nmse_db"] if transfer["nmse_db"] is None else transfer["nmse_db"]}
