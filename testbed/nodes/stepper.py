"""Takes one radio of a node through its bursts."""

import math
import time
from typing import Any

import numpy as np

from drivers.radio import Burst, BurstLost, Radio
from testbed.nodes.messages import (
    Abort,
    Arm,
    Captured,
    ClockRead,
    Collect,
    Done,
    Missed,
    ReadClock,
    Step,
    Trigger,
    encode,
)
from testbed.radios.fleet import NOTHING, read_clock

_LONGEST_WAIT = 0.2
"""Seconds. A node sends no heartbeat while its radio waits."""


class Stepper:
    """A step that is late, repeated or out of turn does nothing."""

    def __init__(self, radio: Radio) -> None:
        self._radio, self._sequence = radio, -1
        self._next: dict[float, type[Step]] = {}
        """The step that each of the radio's bursts waits for, by its deadline, oldest first."""

    def take(self, step: Step, samples: np.ndarray) -> list[Any] | None:
        """The frames of the reply, if the step was obeyed and has one."""
        if time.monotonic() > step.deadline:
            return None
        ticket = (step.radio, step.frame, step.burst, step.deadline)
        try:
            return self._obey(step, samples, ticket)
        except BurstLost as error:
            self._next.clear()
            return encode(Missed(*ticket, error.cause))

    def expire(self) -> None:
        """Stop sending a burst whose deadline has passed."""
        if time.monotonic() > min(self._next, default=math.inf):
            self._stand_down()

    def _obey(self, step: Step, samples: np.ndarray, ticket: tuple[str, int, int, float]) -> list[Any] | None:
        due = self._next.get(step.deadline)
        match step:
            case Arm() if (
                step.sequence > self._sequence and step.length > 0 and samples.size == len(step.chains) * step.length
            ):
                rows = samples.reshape(-1, step.length) if step.chains else None
                details = step.chains, step.capture, step.repeat, step.bursts_per_frame, step.lag, step.start
                self._sequence = step.sequence
                self._radio.arm(Burst(step.frame, step.burst, step.length, rows, *details, step.queued))
                self._next = (self._next if step.queued else {}) | {step.deadline: Trigger}
                return encode(Done(*ticket, "Arm"))
            case Trigger() if due is Trigger:
                self._radio.trigger()
                self._next[step.deadline] = Collect
                return encode(Done(*ticket, "Trigger"))
            case Collect() if due is Collect and step.deadline == next(iter(self._next)):
                capture = self._radio.collect()
                del self._next[step.deadline]
                figures = capture.clipped.tolist(), float(capture.time), capture.temperature, capture.clock
                return encode(Captured(*ticket, *figures), capture.samples)
            case Abort() if due:
                self._stand_down()
            case ReadClock():
                self._next.clear()
                return encode(ClockRead(*ticket, read_clock(self._radio, min(step.wait, _LONGEST_WAIT), step.latch)))
        return None

    def _stand_down(self) -> None:
        self._next.clear()
        self._radio.arm(NOTHING)
