"""Channels as lists of paths, and the response that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from testbed.errors import InputError

_LONGEST = 1e-2
"""Seconds, which is 3,000 km."""


@dataclass(frozen=True)
class PathList:
    """At `f` Hz from the carrier, a path adds `gains * exp(-2j pi f delays)`. A shorter list ends in zero gains."""

    gains: np.ndarray
    """(times, users, paths, antennas) complex. A user with several antennas has a row for each."""
    delays: np.ndarray
    """(times, users, paths, antennas or 1) seconds, without the user's time of flight."""

    @classmethod
    def from_flight(cls, gains: np.ndarray, delays: np.ndarray, strongest: bool = False) -> Self:
        """From (times, users, their antennas, paths, antennas) with whole delays.

        Those are then counted from each user's first path, or from its `strongest`.
        """
        heard = gains.any(axis=-1, keepdims=True)
        if not np.isfinite(gains).all() or not (np.isfinite(delays) | ~heard).all():
            raise InputError("its paths hold NaN or infinity; give a path that is missing a gain of zero")
        # Sionna fills up a short list with delays of -1 or of whole seconds, so only paths that are heard count.
        if not strongest and (longest := np.max(delays, where=heard, initial=0)) > _LONGEST:
            raise InputError(
                f"its delays reach {longest:.4g}, so they are not in seconds. Scale them, or end their name with _ns "
                "or _us."
            )
        if strongest:
            best = np.sum(np.abs(gains) ** 2, axis=(2, 4), keepdims=True).argmax(axis=3, keepdims=True)
            flight = np.take_along_axis(delays, best, axis=3)
        else:
            flight = np.where(heard, delays, np.inf).min(axis=(2, 3, 4), keepdims=True)
        delays = np.where(heard, delays - np.nan_to_num(flight, posinf=0), 0.0)
        rows = (len(gains), -1, gains.shape[3])
        return cls(gains.reshape(*rows, gains.shape[4]), delays.reshape(*rows, delays.shape[4]))

    @classmethod
    def joined(cls, lists: Sequence[Self]) -> Self:
        """The users of several lists, one after another."""
        width = max(each.delays.shape[-1] for each in lists)
        most = max(each.gains.shape[2] for each in lists)
        fill = [[(0, 0), (0, 0), (0, most - each.gains.shape[2]), (0, 0)] for each in lists]
        gains = [np.pad(each.gains, pad) for each, pad in zip(lists, fill, strict=True)]
        delays = [np.pad(each.delays * np.ones(width), pad) for each, pad in zip(lists, fill, strict=True)]
        return cls(np.concatenate(gains, axis=1), np.concatenate(delays, axis=1))

    def take(self, index: Any) -> Self:
        """Some times and users."""
        return type(self)(self.gains[index], self.delays[index])

    def renumbered(self, order: np.ndarray) -> Self:
        """With the antennas in another order."""
        return type(self)(self.gains[..., order], self.delays[..., order] if self.delays.shape[-1] > 1 else self.delays)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """(times, users, F, antennas) at (F,) frequencies, in Hz from the carrier."""
        response = np.zeros((*self.gains.shape[:2], len(frequencies), self.gains.shape[3]), self.gains.dtype)
        for row in zip(*np.nonzero(self.gains.any(axis=(2, 3))), strict=True):
            turns = np.exp(-2j * np.pi * frequencies[:, None, None] * self.delays[row])
            shared = turns.shape[-1] == 1
            response[row] = turns[..., 0] @ self.gains[row] if shared else np.sum(turns * self.gains[row], axis=1)
        return response
