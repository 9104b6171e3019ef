"""The channels of a file, with a summary of how they were read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.files.channels.paths import PathList

_BLOCK_ENTRIES = 1 << 18


@dataclass(frozen=True)
class ChannelFile:
    """What `load_channels` read."""

    values: np.ndarray
    """(times, users, subcarriers, antennas) complex. An axis that the file lacks has length 1, and all its channels
    count as users. A user with several antennas has a row for each. Subcarriers rise on an even grid, on which those
    that are left out hold zeros."""
    variable: str
    """The array's name in the file."""
    axes: tuple[str, ...]
    """The role of each of that array's axes, or the index that was taken along it."""
    present: np.ndarray
    """(times, users) false for a blocked user, whose channel is all zero."""
    used: np.ndarray
    """(subcarriers,) false for those that are left out."""
    positions: np.ndarray
    """The index in `values` of each of the file's subcarriers."""
    notes: tuple[str, ...]
    """What was read and what was left out, in sentences."""
    warnings: tuple[str, ...]
    """What was guessed from the numbers or may be wrong, with the option that settles it."""
    paths: PathList | None = None
    """The `gains` and `delays` that add up to `values`, if the file holds paths or taps."""
    user_antennas: int = 1
    """How many rows in turn are one user's."""
    batches: int = 1
    """How many separate draws in turn make up the times."""

    @property
    def channels(self) -> np.ndarray:
        """`values` as one list: (times x users, subcarriers, antennas)."""
        return self.values.reshape(-1, *self.values.shape[2:])

    def summary(self) -> dict[str, Any]:
        """How the file was read, for JSON."""
        return {
            "variable": self.variable,
            "axes": list(self.axes),
            "left_out_channels": int(np.sum(~self.present)),
            "left_out_subcarriers": np.flatnonzero(~self.used[self.positions]).tolist(),
            "user_antennas": self.user_antennas,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }


def blocks(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of a list of channels, so small that work on one takes little memory."""
    step = max(_BLOCK_ENTRIES // max(entries_each, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))
