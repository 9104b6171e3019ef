"""Compares a run's figures with those of an earlier run."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.frame.slots import DIRECTIONS
from testbed.metrics.intervals import ERROR_RATES, rate_interval
from testbed.metrics.requirements import flat_figures

TOLERANCE = 2.0
"""Per cent."""
_ERROR_RATE_SLOPE = 10
"""An error rate moves about this many times as far as the SINR that causes it."""
_EXACT_DB = -100.0
"""An NMSE below this is rounding, which differs from host to host."""
_HIGHER_IS_BETTER = ("sum_se", "sinr_db", "goodput")
_COMPARED = ("nmse_db", *(f"{way}_{name}" for way in DIRECTIONS for name in (*_HIGHER_IS_BETTER, *ERROR_RATES)))


class Baseline:
    """An earlier run's figures, and by how many per cent a later run's may differ.

    Attributes:
        frames: how many that run had.
    """

    def __init__(self, source: str | os.PathLike[str] | Mapping[str, Any], tolerance: float = TOLERANCE) -> None:
        if not isinstance(tolerance, int | float | np.number) or not 0 <= tolerance < 100:
            raise InputError(f"the tolerance is in per cent, from 0 to under 100; got {tolerance!r}")
        name = "the baseline" if isinstance(source, Mapping) else f"the baseline {source}"
        try:
            summary = source if isinstance(source, Mapping) else json.loads(Path(source).read_bytes())
            self.frames, self._figures = int(summary["frames"]["scheduled"]), _figures(summary)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}. Make one with `testbed run --json`.") from None
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError(f"{name} is not a run's figures; save what `testbed run --json` prints") from None
        if not any(figure in self._figures[""] for figure in _COMPARED):
            raise InputError(f"{name} measured nothing; make one from a run that completes its frames")
        self._tolerance = float(tolerance)

    def compare(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """The `tolerance`, and every figure that `moved` by more: what it `was`, is `now`, and whether `worse`."""
        now = _figures(summary)
        # A list's pooled figures are comparable only with those of the same list, which its methods' own then cover.
        shared = [method for method in self._figures if method and method in now]
        listed = max(len(now), len(self._figures)) > 2
        moved = [
            {"figure": name, "method": method or None, "was": was, "now": value, "worse": worse}
            for method in (shared if listed and shared else [""])
            for name, was, value, worse in self._moved(self._figures[method], now[method])
        ]
        if (was := self._figures[""]["dropped"]) != (value := now[""]["dropped"]):
            moved.append({"figure": "dropped", "method": None, "was": was, "now": value, "worse": value > was})
        return {"tolerance": self._tolerance, "moved": moved}

    def _moved(self, then: dict[str, float], now: dict[str, float]) -> Iterator[tuple[str, float, float | None, bool]]:
        for name in (name for name in _COMPARED if name in then):
            if name not in now:
                yield name, then[name], None, True
            elif self._exceeds(name, now, then) or self._exceeds(name, then, now):
                yield name, then[name], now[name], (now[name] > then[name]) != name.endswith(_HIGHER_IS_BETTER)

    def _exceeds(self, name: str, figures: dict[str, float], others: dict[str, float]) -> bool:
        """Whether a figure lies above the other run's by more than the tolerance."""
        share, (direction, _, kind) = self._tolerance / 100, name.partition("_")
        if name.endswith("_db"):
            return figures[name] > max(others[name], _EXACT_DB) - 10 * math.log10(1 - share)
        if kind in ERROR_RATES:  # A few errors more or fewer are chance.
            chance = rate_interval([others[name]], others.get(f"{direction}_{ERROR_RATES[kind]}", 0)).high
            return figures[name] > max(chance, others[name] * (1 + _ERROR_RATE_SLOPE * share))
        return figures[name] * (1 - share) > others[name]


def regressions(comparison: Mapping[str, Any]) -> list[str]:
    """A sentence for each figure of a comparison that is worse."""
    return [describe(change) for change in comparison["moved"] if change["worse"]]


def describe(change: Mapping[str, Any]) -> str:
    """Such as "downlink_sum_se is worse than the baseline: 20.1, where it was 21.2"."""
    name = change["figure"] + (f" of {change['method']}" if change["method"] else "")
    now = "not measured" if change["now"] is None else f"{change['now']:.4g}"
    verdict = "worse" if change["worse"] else "better"
    return f"{name} is {verdict} than the baseline: {now}, where it was {change['was']:.4g}"


def _figures(summary: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """The measured numbers of each method, and under "" those of the whole run."""
    counts = [f"{direction}_{tries}" for direction in DIRECTIONS for tries in ERROR_RATES.values()]
    found = {}
    for method, figures in {"": summary, **summary["methods"]}.items():
        flat = flat_figures(figures)
        found[method] = {name: float(flat[name]) for name in (*_COMPARED, *counts) if flat.get(name) is not None}
        if not all(map(math.isfinite, found[method].values())):
            raise ValueError("a figure is not finite")
    found[""]["dropped"] = int(summary["frames"]["dropped"])
    return found
