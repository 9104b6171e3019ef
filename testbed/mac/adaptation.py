"""Link adaptation: from a predicted SINR, and the reports of earlier frames, to a row of a table of schemes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

_USER_MEMORY, _CELL_MEMORY = 6, 12
"""Frames over which a user's means, and the statistics that all users share, are averaged."""
_FIRST_SPREAD_DB = 1.0
"""How far off a prediction is taken to be, until reports show it."""
_OWN_STEP_DB, _COMMON_STEP_DB = 0.5, 2.0
"""How far the outer loop backs off after a frame in which all first tries fail: one user's, or every user's."""
_COMMON_USERS = 8
"""With fewer users than this, the common step shrinks: one failure then says little about all of them."""
_SURPRISE_SPREADS, _SURPRISE_DB = 3.0, 1.0
"""A report that is further from its expectation than so many spreads, and so many decibels more, is a surprise."""
_OUTAGE_DB = 6.0
"""One surprise this far down is a burst of interference or the like. No margin would have saved its blocks."""
_SINR_RANGE_DB = (-30.0, 60.0)
_NOISIEST_DB = -5.0


def _clipped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


def _decibels(sinr: float) -> float:
    return _clipped(10 * math.log10(sinr + 1e-30), *_SINR_RANGE_DB)


def _noisiness(sinr_db: float) -> float:
    """How many times further a weak user's estimates stray, in dB, than a strong one's: sqrt(1 + 1 / SINR^2)."""
    return math.hypot(1, 10 ** (-max(sinr_db, _NOISIEST_DB) / 10))


@dataclass
class _User:
    frames: int = 0
    predicted_db: float = 0.0
    reported_db: float = 0.0
    margin_db: float = 0.0
    surprise: int = 0
    """The sign of its last report's surprise, if that was one."""
    excess: float = 0.0
    """Failures beyond the target that the outer loop has not acted on yet, in frames."""


@dataclass(frozen=True)
class Outcome:
    """How one user's frame went."""

    user: int
    predicted_sinr: float | None
    """From which its schemes were chosen; linear."""
    reported_sinr: float
    first_tries: list[tuple[int, bool]]
    """The row of each block that was sent for the first time, and whether it was acknowledged."""


class LinkAdaptation:
    """One direction's two loops.

    The inner loop regresses the SINR that receivers report on the one that was predicted, in dB:

        expected = mean reported + slope * (predicted - mean predicted).

    The means are each user's own, so a prediction may have any offset. The slope is near 1 while predictions are fresh
    and falls to 0 when the channel outruns them. The scheme is chosen for the expected SINR less two margins: the
    quantile of the regression's error at the target block error rate, which is wider for a weak user, and the outer
    loop's. That one grows with each first try that fails and shrinks with each that passes, by steps that balance at
    the target.
    """

    def __init__(self, thresholds_db: Sequence[float], bler_target: float) -> None:
        self._thresholds_db, self._target = np.array(thresholds_db), bler_target
        self._users: dict[int, _User] = {}
        self._covariance = _FIRST_SPREAD_DB**2 * np.array([[1.0, 1.0], [1.0, 2.0]])
        """Of the predicted and the reported SINR, around each user's means, as a strong user would have it."""
        self._samples = 2.0
        self._margin_db = 0.0

    def choose(self, user: int, predicted_sinr: float | None) -> int:
        """The row whose threshold is nearest to what the user can count on; the slowest if nothing is known."""
        state, (slope, spread_db) = self._users.get(user, _User()), self._regression()
        if predicted_sinr is None and not state.frames:
            return 0
        predicted_db = state.predicted_db if predicted_sinr is None else _decibels(predicted_sinr)
        expected_db = state.reported_db + slope * (predicted_db - state.predicted_db) if state.frames else predicted_db
        if state.frames == 1:  # One prediction that was far too low must not pass for an offset.
            expected_db = min(expected_db, max(predicted_db, state.reported_db))
        quantile_db = spread_db * _noisiness(expected_db) * ndtri(self._target)
        usable_db = expected_db + quantile_db - self._margin_db - state.margin_db
        return int(np.abs(self._thresholds_db - usable_db).argmin())

    def update(self, outcomes: Sequence[Outcome]) -> None:
        """Learn from one frame. A user whose report was lost has no outcome."""
        deviations = []
        for outcome in outcomes:
            user = self._users.setdefault(outcome.user, _User())
            user.excess += sum(self._excess(*each) / len(outcome.first_tries) for each in outcome.first_tries)
            if deviation := self._follow(user, outcome):
                deviations.append(deviation)
            else:
                user.excess = 0.0  # The inner loop has started afresh, which is correction enough.
            if not user.surprise:  # The next report tells what a surprise was.
                user.margin_db += _OWN_STEP_DB * user.excess
                self._margin_db += _COMMON_STEP_DB * user.excess / max(len(outcomes), _COMMON_USERS)
                user.excess = 0.0
        if deviations:
            kept, observed = self._samples * (1 - 1 / _CELL_MEMORY), np.array(deviations)
            self._samples = kept + len(observed)
            self._covariance = (kept * self._covariance + observed.T @ observed) / self._samples + 1e-6 * np.eye(2)

    def _regression(self) -> tuple[float, float]:
        """The slope, and the standard deviation of the error in dB."""
        (predicted_var, covariance), (_, reported_var) = self._covariance.tolist()
        slope = _clipped(covariance / predicted_var, 0, 1)
        return slope, max(reported_var - 2 * slope * covariance + slope**2 * predicted_var, 0) ** 0.5

    def _follow(self, user: _User, outcome: Outcome) -> tuple[float, float] | None:
        """Move a user's means. Returns how far the predicted and reported SINR were from them, if it had any."""
        reported_db, (slope, spread_db) = _decibels(outcome.reported_sinr), self._regression()
        predicted_db = reported_db if outcome.predicted_sinr is None else _decibels(outcome.predicted_sinr)
        moved_db = predicted_db - user.predicted_db
        expected_db = user.reported_db + slope * moved_db
        error_db, noisiness = reported_db - expected_db, _noisiness(expected_db)
        limit_db = _SURPRISE_SPREADS * spread_db * noisiness + _SURPRISE_DB
        surprise = int(np.sign(error_db)) if user.frames and abs(error_db) > limit_db else 0
        if user.frames and user.surprise >= 0 and error_db < -_clipped(limit_db, _OUTAGE_DB, 2 * _OUTAGE_DB):
            user.surprise = -1
            return None
        if not user.frames or surprise * user.surprise > 0:  # One surprise is an accident, and two are a change.
            user.frames, user.predicted_db, user.reported_db, user.surprise = 1, predicted_db, reported_db, 0
            return None
        deviation = moved_db, slope * moved_db + _clipped(error_db, -limit_db, limit_db)
        user.frames, user.surprise = user.frames + 1, surprise
        user.predicted_db += deviation[0] / min(user.frames, _USER_MEMORY)
        user.reported_db += deviation[1] / min(user.frames, _USER_MEMORY)
        return deviation[0] / noisiness, deviation[1] / noisiness

    def _excess(self, row: int, acknowledged: bool) -> float:
        """Failures beyond the target. At an end of the table a margin can do nothing, so it must not wind up."""
        if acknowledged:
            return -self._target if row < len(self._thresholds_db) - 1 else 0.0
        return 1 - self._target if row > 0 else 0.0
