"""Paired differences between frames: of two methods that take turns in a run, or of two runs."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from testbed.metrics.intervals import level_interval, mean_interval, paired_difference
from testbed.metrics.results import FrameMetrics

_FIGURES = ("nmse_db", "downlink_sum_se", "downlink_goodput")
_BATCHES = 16
"""At most. Neighbouring frames are alike, so an interval comes from batches of them, which grow with the run."""


class Difference:
    """Some frames' figures less those of their reference frames, in constant memory."""

    def __init__(self, slots: int, reference_slots: int) -> None:
        """Each side's frames have that many D slots."""
        self._slots, self._pairs, self._batch_size = (slots, reference_slots), 0, 1
        self._sums = np.zeros((_BATCHES, 2, len(_FIGURES), 2))
        """(batches, sides, figures, 2): each figure is a ratio of two sums."""

    def add(self, frame: FrameMetrics, reference: FrameMetrics) -> None:
        """Count one pair of completed frames."""
        if self._pairs == _BATCHES * self._batch_size:
            merged = self._sums[::2] + self._sums[1::2]
            self._sums, self._batch_size = np.concatenate([merged, np.zeros_like(merged)]), 2 * self._batch_size
        self._sums[self._pairs // self._batch_size] += list(map(_ratios, (frame, reference), self._slots))
        self._pairs += 1

    def as_dict(self) -> dict[str, dict[str, float | None]]:
        """The `mean`, `low` and `high` of each figure that both sides have; the ends are None after one pair."""
        batches, found = self._sums[: math.ceil(self._pairs / self._batch_size)], {}
        for name, (sums, counts) in zip(_FIGURES, batches.transpose(2, 3, 1, 0), strict=True):
            if not counts.any(axis=1).all():
                continue
            ratio = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
            # Values whose mean is that ratio, and which scatter as it does.
            own, reference = ratio + (sums - ratio * counts) / counts.mean(axis=1, keepdims=True)
            interval = level_interval if name.endswith("_db") else mean_interval
            ends = paired_difference(interval(own), interval(reference), own, reference)
            found[name] = {end: None if math.isnan(value) else value for end, value in ends._asdict().items()}
        return found


class MethodDifferences:
    """Each method of a list less the first, whose frame of the same round is its reference."""

    def __init__(self, methods: Sequence[str], slots: int) -> None:
        self._first, self._round = methods[0], len(methods)
        self._differences = {method: Difference(slots, slots) for method in methods if method != self._first}
        self._reference: FrameMetrics | None = None

    def add(self, frame: FrameMetrics) -> None:
        """Count one completed frame."""
        if frame.method == self._first:
            self._reference = frame
        elif self._reference and self._reference.frame // self._round == frame.frame // self._round:
            self._differences[frame.method].add(frame, self._reference)

    def of(self, method: str) -> dict[str, Any]:
        """What a method's figures gain in the summary: nothing for the first."""
        if method == self._first:
            return {}
        return {"against": self._first, "difference": self._differences[method].as_dict()}


def run_difference(
    frames: Iterable[FrameMetrics], slots: int, references: Iterable[FrameMetrics], reference_slots: int
) -> dict[str, dict[str, float | None]]:
    """One run's frames less another's, in turn. With one seed, the two met the same channels."""
    difference = Difference(slots, reference_slots)
    for frame, reference in zip(frames, references, strict=False):
        if frame.dropped is None and reference.dropped is None:
            difference.add(frame, reference)
    return difference.as_dict()


def _ratios(frame: FrameMetrics, slots: int) -> list[tuple[float, float]]:
    """The numerator and the denominator of each figure."""
    nmse = frame.measured_nmse if frame.nmse is None else frame.nmse
    air_time = frame.air_time + frame.feedback_time if slots else 0.0
    return [
        (nmse or 0.0, nmse is not None),
        (sum(block.spectral_efficiency for block in frame.downlink), slots),
        (sum(block.delivered_bits for block in frame.downlink), air_time),
    ]
