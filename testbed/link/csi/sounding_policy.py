"""In which frames the C slot is sent."""

from collections.abc import Collection

from testbed.frame.timeline import Timeline
from testbed.mac.feedback import report_time
from testbed.settings.link import LinkSettings

_UPKEEP = 0.05
"""The share of the air time that soundings get when nothing calls for one, since some changes show in no pilot."""
_SHORTEST_UPKEEP = 10
"""Frames."""


class SoundingPolicy:
    """One method's. It counts that method's frames, so the first has a sounding, and so has the one after a drop."""

    def __init__(self, settings: LinkSettings, method: str) -> None:
        period, self._users = settings.feedback.period, set(settings.users.active)
        self.weighs = period == "auto" and method == "fused" and "C" in settings.layout.schedule
        """Whether it decides by the rate, and not by a count."""
        self._value = SoundingValue(sounding_cost(settings)) if self.weighs else None
        self._period = int(method == "feedback" or settings.probe is not None) if period == "auto" else period
        self._frames, self._reported = 0, set[int]()
        self._latest_rate, self._sounded = 0.0, False

    def sounds(self, rate: float | None, connected: Collection[int]) -> bool:
        """Decide on a frame that would give some `rate` in bit/s/Hz with no sounding; None if it cannot tell yet."""
        self._frames += 1
        if self._value is None:
            return self._period > 0 and (self._frames - 1) % self._period == 0
        unsounded = self._users.intersection(connected) - self._reported
        self._sounded = self._value.is_worth_it(self._latest_rate if rate is None else rate, unsounded)
        return self._sounded

    def take_reports(self, users: Collection[int]) -> None:
        """Note whose reports of a sounding have arrived."""
        self._reported.update(users)

    def count(self, rate: float) -> None:
        """Take the rate that the frame was expected to give, as it was sent."""
        if self._value and self._sounded:
            self._value.count(rate)
        self._latest_rate, self._sounded = rate, False


class SoundingValue:
    """Whether a sounding is worth its air time.

    The rate falls as a sounding ages. The mean rate of a cycle, with its sounding's air time counted in, is greatest
    if the cycle ends before the first frame that would fall below that mean.
    """

    def __init__(self, cost: float) -> None:
        """`cost` is the air time of a sounding and its reports, in frames without one."""
        self._cost, self._longest = cost, max(cost / _UPKEEP, _SHORTEST_UPKEEP)
        self._frames, self._total = self._longest, 0.0
        """Of the cycle so far: its length, and the sum of its rates."""
        self._patience = 1
        """Frames until a user who has never reported is asked again."""

    def is_worth_it(self, rate: float, unsounded: Collection[int]) -> bool:
        """Decide on a frame that would give some `rate` without a sounding, and in which some users never had one."""
        ask_again = bool(unsounded) and self._patience <= self._frames < self._longest
        self._patience = self._patience * (1 + ask_again) if unsounded else 1
        if ask_again or self._frames >= self._longest or rate * (self._frames + self._cost) < self._total:
            self._frames, self._total = 1, 0.0
            return True
        self._frames, self._total = self._frames + 1, self._total + rate
        return False

    def count(self, rate: float) -> None:
        """Take the rate of the cycle's first frame, which is known only once its sounding has served it."""
        self._total += rate


def sounding_cost(settings: LinkSettings) -> float:
    """The air time of a frame's C slots and their reports, over that of the rest of the frame."""
    layout, users = settings.layout, len(settings.users.active)
    timeline = Timeline(layout, users, settings.probe is not None)
    samples = [  # One that rides in the downlink's burst needs no margins of its own.
        burst.samples if burst.slots[0][0] == "C" else dict(burst.slots)["C"]
        for burst in timeline.bursts
        if "C" in dict(burst.slots)
    ]
    bits = 2 * settings.feedback.resolution * layout.antennas * settings.users.antennas * len(layout.subcarriers)
    seconds = sum(samples) / layout.sample_rate
    return (seconds + len(samples) * report_time(settings, users, bits)) / (timeline.air_time - seconds)
