"""The latest few looks at each user's channel."""

from typing import NamedTuple

import numpy as np

from dsp.compiled import kernel


class Looks(NamedTuple):
    """All at one gain, phase and timing, and at a power of about 1. Each user's go round a ring of L places."""

    values: np.ndarray  # (K, L, F, antennas) complex64
    error_var: np.ndarray  # (K, L) of one entry
    time: np.ndarray  # (K, L) in seconds
    newest: np.ndarray  # (K,) its place
    held: np.ndarray  # (K,) how many places are in use, back from that

    @property
    def known(self) -> np.ndarray:
        """(K,) whether there is a look at all."""
        return self.held > 0

    def latest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each user's newest (K, F, antennas) values, with their (K,) error variance and time."""
        at = np.arange(len(self.newest)), self.newest
        return self.values[at], self.error_var[at], self.time[at]

    def add(self, users: np.ndarray, values: np.ndarray, error_var: np.ndarray, time: np.ndarray) -> None:
        """Take the rows that a (K,) mask marks, each in place of that user's oldest look."""
        for user in np.flatnonzero(users).tolist():
            place = next_place(self.newest, self.held, user, self.time.shape[1])
            self.values[user, place] = values[user]
            self.error_var[user, place], self.time[user, place] = error_var[user], time[user]


def no_looks(users: int, length: int, subcarriers: int, antennas: int) -> Looks:
    """Room for `length` looks at each user."""
    values = np.zeros((users, length, subcarriers, antennas), np.complex64)
    return Looks(values, *np.zeros((2, users, length)), *np.zeros((2, users), np.int64))


@kernel(_nrt=False)
def next_place(newest: np.ndarray, held: np.ndarray, user: int, length: int) -> int:
    """Move a user's ring on by one."""
    newest[user] = (newest[user] + 1) % length if held[user] else 0
    held[user] = min(held[user] + 1, length)
    return newest[user]
