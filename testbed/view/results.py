"""What each method of each recording gave, with 95% intervals from batches of its frames."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.metrics.differences import run_difference
from testbed.metrics.intervals import ERROR_RATES, Interval, level_interval, mean_interval, rate_interval
from testbed.metrics.results import FrameMetrics
from testbed.metrics.summary import Summary, link_of
from testbed.view.markup import NONE, marked, table
from testbed.view.playback import Playback

_BATCHES = 10
_LINK_METRICS = {
    "sum_se": "sum spectral efficiency, bit/s/Hz",
    "sinr_db": "SINR, dB",
    "predicted_sinr_db": "predicted SINR, dB",
    "evm_db": "EVM, dB",
    "ber": "bit error rate before decoding",
    "block_error_rate": "block error rate",
    "goodput": "goodput, Mbit/s of air time",
}
METRICS = {
    ("transfer", "nmse_db"): "NMSE against the truth, dB",
    ("transfer", "measured_nmse_db"): "NMSE against the sounding, dB",
    ("transfer", "expected_nmse_db"): "NMSE that the method expects, dB",
} | {(way, key): f"{way.title()} {name}" for way in ("downlink", "uplink") for key, name in _LINK_METRICS.items()}
_DIFFERENCES = {
    "downlink_sum_se": ("Downlink sum spectral efficiency", 1.0),
    "downlink_goodput": ("Downlink goodput", 1e-6),
    "nmse_db": ("NMSE", 1.0),
}
_NOTE = (
    "Brackets hold 95% confidence intervals, from batches of consecutive frames. They cover what varied during the "
    "recording, not what stayed fixed. A difference is paired frame by frame. Dropped frames enter no figure."
)


@dataclass
class Result:
    """One method of one recording."""

    name: str
    play: Playback
    method: str
    batches: list[dict[str, Any]]
    """The figures of consecutive stretches of its frames, since neighbouring frames are alike."""

    @property
    def figures(self) -> dict[str, Any]:
        """Over all of its frames."""
        return self.play.summary["methods"][self.method]

    def interval(self, part: str, key: str) -> Interval | None:
        """A figure of the summary with its interval; None if it was not measured."""
        if (figure := self.figures[part][key]) is None or (part == "transfer" and self.figures["ceiling"]):
            return None
        values = np.array([batch[part][key] for batch in self.batches if batch[part][key] is not None] or [figure])
        if key in ERROR_RATES:
            ends = rate_interval(values * figure / (values.mean() or 1), self.figures[part][ERROR_RATES[key]])
        elif key == "evm_db" or key.endswith("nmse_db"):
            ends = level_interval(10 ** (values / 10))
        else:
            ends = mean_interval(values)
        shift = figure - ends.mean  # Batches differ in size, so their mean is not quite the figure.
        return Interval(figure, ends.low + shift, ends.high + shift)

    def less(self, other: "Result") -> dict[str, dict[str, float | None]]:
        """Its paired differences from another."""
        return run_difference(*self._frames(), *other._frames())

    def _frames(self) -> tuple[Iterator[FrameMetrics], int]:
        recording = self.play.recording
        frames = (frame for frame in recording.metrics() if link_of(recording.config, frame) == self.method)
        return frames, recording.config.frame.schedule.count("D")


def results_of(plays: list[Playback]) -> list[Result]:
    """Named by as much as it takes to tell them apart."""
    results = []
    for play in plays:
        for method, batches in _batches(play).items():
            name = marked(method, play.summary["methods"][method])
            results.append(Result(f"{name} in {play.name}" if len(plays) > 1 else name, play, method, batches))
    return results


def results_table(results: list[Result]) -> str:
    """Every figure, with a column for each result, and then each one's differences from the first."""
    first, *others = results
    rows = [["Completed frames", *(str(result.figures["frames"]) for result in results)]]
    for (part, key), name in METRICS.items():
        rows.append([name, *(figure_text(key, result.interval(part, key)) for result in results)])
    differences = [result.less(first) for result in others]
    for key, (name, scale) in _DIFFERENCES.items():
        rows.append([f"{name}, less the first's", NONE, *(_signed(each.get(key), scale) for each in differences)])
    shown = (row for row in rows if set(row[1:]) != {NONE})
    return table(["", *(result.name for result in results)], shown) + f'<p class="note">{_NOTE}</p>'


def figure_text(key: str, figure: Interval | float | None) -> str:
    """A table's cell, with the interval if there is one."""
    if figure is None:
        return NONE
    scale, form = 1e-6 if key == "goodput" else 1, ".1e" if key in ERROR_RATES else ".1f"
    numbers = figure if isinstance(figure, Interval) and math.isfinite(figure.high) else np.ravel(figure)[:1]
    mean, *ends = ("0" if key in ERROR_RATES and not number else format(number * scale, form) for number in numbers)
    return f"{mean}\n[{', '.join(ends)}]" if ends else mean


def _signed(ends: dict[str, float | None] | None, scale: float) -> str:
    if ends is None:
        return NONE
    mean, *bounds = (f"{value * scale:+.2f}" for key in Interval._fields if (value := ends[key]) is not None)
    return f"{mean}\n[{', '.join(bounds)}]" if bounds else mean


def _batches(play: Playback) -> dict[str, list[dict[str, Any]]]:
    config, counts = play.recording.config, {name: each["frames"] for name, each in play.summary["methods"].items()}
    batches = {method: [Summary(config) for _ in range(min(_BATCHES, count))] for method, count in counts.items()}
    seen = dict.fromkeys(counts, 0)
    for frame in play.recording.metrics():
        if frame.dropped is None:
            method = link_of(config, frame)
            batches[method][seen[method] * len(batches[method]) // counts[method]].add(frame)
            seen[method] += 1
    return {method: [batch.as_dict() for batch in each] for method, each in batches.items()}
