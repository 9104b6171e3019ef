"""Chooses who is served, when there are more users than streams."""

from collections.abc import Collection

import numpy as np

from dsp.mimo.scheduling import semi_orthogonal
from testbed.config.sections import UserSettings
from testbed.link.results import Block
from testbed.link.rig import Direction

_MEMORY = 20
"""Frames over which proportional fairness averages each user's rate."""


class Scheduler:
    """One direction's scheduler."""

    def __init__(self, settings: UserSettings, direction: Direction) -> None:
        self._users, self._streams = np.array(settings.wanting(direction), int), settings.streams(direction)
        self._method = settings.scheduler
        self._mean_rate = np.full(settings.count, 1e-3)

    def choose(self, frame: int, present: Collection[int], channel: np.ndarray | None) -> tuple[int, ...]:
        """The users to serve, given the (users, F, antennas) channel in units of the noise, if one is known.

        Users that are not `present` come last, so they are due, and counted as lost, only if there is room to spare.
        """
        if self._streams == len(self._users):
            return tuple(self._users.tolist())
        order = np.roll(self._users, -frame * self._streams)
        if channel is not None and self._method == "proportional-fair":
            rate = np.log2(1 + np.sum(np.abs(channel[order]) ** 2, axis=-1)).mean(axis=-1)
            order = order[np.argsort(-rate / self._mean_rate[order], kind="stable")]
        elif channel is not None and self._method == "semi-orthogonal":
            order = order[semi_orthogonal(channel[order])]
        return tuple(sorted(sorted(order.tolist(), key=lambda user: user not in present)[: self._streams]))

    def served(self, blocks: list[Block]) -> None:
        """Take note of what a frame gave each user."""
        self._mean_rate *= 1 - 1 / _MEMORY
        for block in blocks:
            # The floor stops a user whose link is dead from holding a stream for ever.
            self._mean_rate[block.metrics.user] += max(block.metrics.spectral_efficiency, 0.1) / _MEMORY
        np.maximum(self._mean_rate, 1e-3, out=self._mean_rate)
