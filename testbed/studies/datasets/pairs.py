"""A set of pairs, and the ways to cut one up."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dsp.delay import bulk_delay, delay_ramp
from testbed.config import Config
from testbed.errors import InputError

BY_PAIR = ("pilots", "channel", "time", "user", "place")
"""The fields with a row for each pair."""
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Dataset:
    """What the receivers heard of some channels, beside those channels at every antenna.

    The two are in one scale, phase and timing, so `pilots` is `channel[..., receive]` plus noise. The strongest path is
    at delay 0, as it is for a wideband transfer. Sequences have an axis of steps after the first. Each antenna of a
    user is a pair of its own.

    Attributes:
        pilots: (count, F, N) complex64.
        channel: (count, F, M) complex64, at the antennas, without the array's chains.
        noise_var: of one received pilot, where a channel of unit gain has the power 1.
        receive: (N,) the receiving antennas.
        subcarriers: (F,) signed indices.
        time: (count,) in seconds.
        user: (count,) whose channel each is.
        place: (count,) a number that pairs share if they were taken near each other.
    """

    pilots: np.ndarray
    channel: np.ndarray
    noise_var: float
    receive: np.ndarray
    subcarriers: np.ndarray
    time: np.ndarray
    user: np.ndarray
    place: np.ndarray

    def __len__(self) -> int:
        return len(self.pilots)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """Some of the pairs, by a slice, a mask or an array of positions."""
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            raise TypeError("take pairs by a slice, a mask or an array of positions; one pair is pilots[i], channel[i]")
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_PAIR})

    def __repr__(self) -> str:
        return f"Dataset(pilots {self.pilots.shape}, channel {self.channel.shape}, noise_var {self.noise_var:.3g})"

    def split(self, test: float = 0.2, by: str = "place") -> tuple[Self, Self]:
        """A set to train on, and one with about the share `test` of the places or the users, which the first lacks.

        The side depends only on the number of a `place` or a `user`, so every batch of one set is split alike.
        """
        if by not in ("place", "user") or not 0 < test < 1:
            raise InputError(f"split by place or by user, with a share between 0 and 1; got {by!r} and {test!r}")
        if by == "user":  # Evenly, since there may be only a few.
            held = np.ceil((self.user + 1) * test - 1e-9) > np.ceil(self.user * test - 1e-9)
        else:  # Evenly too, but in no rhythm that a floor's squares could share.
            held = self.place * _GOLDEN % 1 < test
        return self[~held], self[held]


def nominal_noise_var(config: Config) -> float:
    """That of a pilot, on the scale of a dataset."""
    return 10 ** (-config.sim.snr_db / 10)


def centring(channel: np.ndarray, config: Config) -> np.ndarray:
    """(count, 1, F, 1) ramps that put the strongest path of (count, steps, F, M) sequences at delay 0 as they begin."""
    subcarriers = config.ofdm.subcarriers
    delay = bulk_delay(channel[:, 0][..., config.receive].mT, subcarriers)
    return delay_ramp(-delay, subcarriers).astype(np.complex64)[:, None, :, None]


def joined(parts: Sequence[Dataset]) -> Dataset:
    """One set's parts, end to end."""
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in BY_PAIR}
    return replace(parts[0], **arrays)


def in_batches(parts: Iterable[Dataset], size: int) -> Iterator[Dataset]:
    """The same pairs, `size` at a time, and then any that are left."""
    waiting, held = [], 0
    for part in parts:
        waiting.append(part)
        held += len(part)
        if held >= size:
            whole, left = joined(waiting), held % size
            yield from (whole[first : first + size] for first in range(0, held - left, size))
            waiting, held = [whole[held - left :]], left
    if held:
        yield joined(waiting)
