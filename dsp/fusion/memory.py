"""The users' latest soundings, and what the earlier ones taught of how they age."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsp.compiled import kernel, subkernel
from dsp.fusion import tuning
from dsp.fusion.refreshing import CHANGES, Span, orthogonal_on, refresh
from dsp.motion import tuning as motion_tuning
from dsp.motion.ageing import aged_var, change_between
from dsp.motion.alignment import align, independent_subcarriers, mean_power
from dsp.motion.looks import no_looks
from dsp.motion.track import Forecast, Track


class SoundingMemory:
    """Soundings from the DACs, aligned with a `track` of the two-way antennas.

    The change is always measured from the soundings themselves. A steady walk adds up in amplitude, so a filter that
    added the variance of each frame's step would be ten times too hopeful after ten frames.
    """

    def __init__(self, track: Track, receive: np.ndarray, antennas: int, subcarriers: np.ndarray) -> None:
        users, rank = len(track.rate), min(tuning.MOST_RANK, antennas, len(subcarriers))
        self._track, self._receive, self._subcarriers = track, receive, subcarriers
        self._transmit_only = ~np.isin(np.arange(antennas), receive)
        self.looks = no_looks(users, motion_tuning.FULL_LOOKS, len(subcarriers), antennas)
        self._span = self._heard_span = Span(np.zeros((users, antennas, rank), complex), np.ones(users))
        self._shapes = np.tile(tuning.FIRST_SHAPES, (users, 1))
        self._inflation = np.ones(users)
        """How many times more the other antennas have changed than the two-way ones showed."""
        self._fresh = np.zeros(users, bool)
        """Whose sounding is the newest of all looks."""

    def note_look(self) -> None:
        """The track has taken a look that is no sounding."""
        self._fresh[:] = False

    def take(self, users: np.ndarray, values: np.ndarray, error_var: np.ndarray, time: float) -> Callable[[], None]:
        """Keep the rows of (K, F, M) values that a (K,) mask marks. Returns the learning from them, which can wait."""
        earlier, times = self._track.foresee(self.looks, time, smooth=True), np.full(len(users), time)
        change, noise = change_between(earlier.values, earlier.noise_var, values, error_var, None)
        compared = users & self.looks.known
        self.looks.held[users & (change > motion_tuning.TRACK.surprise * (earlier.ageing + noise))] = 0
        self.looks.add(users, values, error_var, times)
        self._fresh[users] = True
        return partial(self._learn, users, compared, earlier, values, error_var)

    def estimate(
        self, two_way: Forecast, channel: np.ndarray, error_var: np.ndarray, time: float, predict: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (K, F, M) channel at a time in seconds, its (K, M) error, and whose sounding is still worth something.

        `two_way` is the pilots' forecast, which is `channel` (K, F, N) from the DACs, with a (K, N) error.
        """
        sounded, heard = self._track.foresee(self.looks, time, True, predict), (channel, error_var, self._receive)
        prior = np.repeat(self._shapes[:, None], len(CHANGES), axis=1)
        if self._fresh.any():  # The two forecasts then differ only by what the pilots' denser looks foresee.
            prior[:, 1:] *= (~self._fresh[:, None] | (CHANGES[:-1] < (sounded.ageing - two_way.ageing)[:, None]))[
                ..., None
            ]
        found, found_var, _ = refresh(*sounded[:2], *heard, self._heard_span, prior, self._subcarriers)
        remembered, inflation = np.empty(len(found), bool), np.where(self._fresh, 1, self._inflation)
        unheard = self._transmit_only, inflation, tuning.LEAST_EXPLAINED
        _finish(found, found_var, *heard, *unheard, two_way.ageing, remembered)
        return found, found_var, remembered

    def _learn(
        self, users: np.ndarray, compared: np.ndarray, earlier: Forecast, values: np.ndarray, error_var: np.ndarray
    ) -> None:
        if compared.any():
            self._test(compared, earlier, values, error_var)
        latest = values.mT / np.sqrt(mean_power(values) * values.shape[1] + 1e-30)[:, None, None]
        vectors, strengths, _ = np.linalg.svd(latest[users], full_matrices=False)
        rank = self._span.columns.shape[2]
        vectors, strengths = vectors[..., :rank], strengths[:, :rank]
        noise = (error_var * values.shape[2] / (mean_power(values) + 1e-30))[users, None]
        strengths[:, 1:] *= strengths[:, 1:] ** 2 > noise / 2
        # Paths that the band does not resolve show only in the weak directions, so those count for more.
        shares = strengths / strengths.sum(axis=1, keepdims=True) * values.shape[2]
        self._span.columns[users] = vectors * np.sqrt(shares)[:, None]
        self._span.samples[users] = np.maximum(independent_subcarriers(values[users]), 1)
        self._heard_span = self._span._replace(columns=orthogonal_on(self._span.columns, self._receive))

    def _test(self, users: np.ndarray, earlier: Forecast, values: np.ndarray, error_var: np.ndarray) -> None:
        """Learn how the change was spread, and how well the two-way antennas showed it."""
        prior, every = np.repeat(self._shapes[:, None], len(CHANGES), axis=1), np.arange(values.shape[2])
        errors, others = np.repeat(error_var[:, None], len(every), axis=1), self._transmit_only
        shapes = refresh(*earlier[:2], values, errors, every, self._span, prior, self._subcarriers).probability.sum(1)
        self._shapes[users] = 0.95 * shapes[users] + 0.05 * np.array(tuning.FIRST_SHAPES)
        if others.any():
            two_way = values[..., self._receive], errors[:, self._receive], self._receive
            found, found_var, _ = refresh(*earlier[:2], *two_way, self._heard_span, prior, self._subcarriers)
            missed = mean_power((align(values, found, self._subcarriers) - found)[..., others])
            ratio = missed / (self._inflation * found_var[:, others].mean(axis=1) + error_var + 1e-30)
            self._inflation[users] = np.clip(self._inflation * ratio**0.5, 1, tuning.MOST_INFLATION)[users]


@kernel(_nrt=False)
def _finish(
    channel: np.ndarray,
    error_var: np.ndarray,
    two_way: np.ndarray,
    two_way_var: np.ndarray,
    receive: np.ndarray,
    transmit_only: np.ndarray,
    inflation: np.ndarray,
    least_explained: float,
    ageing: np.ndarray,
    remembered: np.ndarray,
) -> None:
    """Put the two-way antennas alone in place of a sounding that has gone stale, and add the error of ageing."""
    _, subcarriers, antennas = channel.shape
    for k in range(len(channel)):
        explained = unknown = heard = 0.0
        for m in range(antennas):
            if transmit_only[m]:
                error_var[k, m] *= inflation[k]
                explained, unknown = explained + _power(channel[k, :, m]), unknown + error_var[k, m]
        remembered[k] = error_var[k, receive[0]] > 0 and explained >= least_explained * (explained + unknown)
        if not remembered[k]:
            for n in range(len(receive)):
                heard += _power(two_way[k, :, n]) / len(receive)
            for m in range(antennas):
                error_var[k, m] = heard
                for f in range(subcarriers):
                    channel[k, f, m] = 0
            for n in range(len(receive)):
                error_var[k, receive[n]] = two_way_var[k, n]
                for f in range(subcarriers):
                    channel[k, f, receive[n]] = two_way[k, f, n]
        mean = 0.0
        for m in range(antennas):
            mean += (_power(channel[k, :, m]) + error_var[k, m]) / antennas
        for m in range(antennas):  # The room's echoes reach all antennas alike, and the direct path does not.
            error_var[k, m] += aged_var((_power(channel[k, :, m]) + error_var[k, m] + mean) / 2, ageing[k])


@subkernel(_nrt=False)
def _power(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value.real * value.real + value.imag * value.imag
    return total / len(values)
