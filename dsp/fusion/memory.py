"""The users' latest soundings, and what the earlier ones taught of how they age."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsp.fusion import tuning
from dsp.fusion.refreshing import CHANGES, Span, orthogonal_on, refresh
from dsp.motion.ageing import change_between
from dsp.motion.alignment import align, independent_subcarriers, mean_power
from dsp.motion.spectrum import Looks
from dsp.motion.track import Forecast, Track
from dsp.motion.tuning import FULL_LOOKS, SURPRISE

_FIRST_CHANGES = np.concatenate([[4.0], np.ones(len(CHANGES) - 2), [6.0]])
"""Rest and a new channel are likelier than any one step between them."""


class SoundingMemory:
    """Soundings from the DACs, aligned with a `track` of the two-way antennas.

    The change is always measured from the soundings themselves. A steady walk adds up in amplitude, so a filter that
    added the variance of each frame's step would be ten times too hopeful after ten frames.
    """

    def __init__(self, track: Track, receive: np.ndarray, antennas: int, subcarriers: np.ndarray) -> None:
        users, rank = len(track.rate), min(tuning.MOST_RANK, antennas)
        self._track, self._receive, self._subcarriers = track, receive, subcarriers
        self._transmit_only = ~np.isin(np.arange(antennas), receive)
        self.looks = Looks(users, FULL_LOOKS, len(subcarriers), antennas)
        self._covariance_root = np.zeros((users, antennas, rank), complex)
        self._span = self._heard_span = Span(self._covariance_root.copy(), np.ones(users))
        self._shapes = np.tile(tuning.FIRST_SHAPES, (users, 1))
        self._inflation = np.ones(users)
        """How many times more the other antennas have changed than the two-way ones showed."""
        self._longest_step = np.zeros(users)
        """Since the sounding. A user seldom walks back."""

    def note_step(self) -> None:
        """The track has taken a look that is no sounding."""
        self._longest_step = np.maximum(self._longest_step, self._track.step)

    def take(self, users: np.ndarray, values: np.ndarray, error_var: np.ndarray, time: float) -> Callable[[], None]:
        """Keep the rows of (K, F, M) values that a (K,) mask marks. Returns the learning from them, which can wait."""
        earlier, times = self._track.foresee(self.looks, time, smooth=True), np.full(len(users), time)
        change, noise = change_between(earlier.values, earlier.noise_var, values, error_var, None)
        compared = users & self.looks.known
        self.looks.forget(compared & (change > SURPRISE * (earlier.ageing + noise)))
        self.looks.add(users, values, error_var, times)
        self._longest_step[users] = 0
        return partial(self._learn, users, compared, earlier, values, error_var)

    def estimate(
        self, two_way: Forecast, channel: np.ndarray, error_var: np.ndarray, time: float, predict: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (K, F, M) channel and its (K, M) error, given the forecast `two_way` as a (K, F, N) `channel` from the
        DACs with a (K, N) error. The third result marks the users whose sounding is still worth something."""
        sounded = self._track.foresee(self.looks, time, True, predict)
        likely = np.where(sounded.predicted & predict, sounded.ageing - two_way.ageing, self._longest_step)[:, None]
        changes = _FIRST_CHANGES * np.where(likely / 2 > CHANGES, tuning.PRIOR_FLOOR, 1)
        fresh = self.looks.latest()[2] >= self._track.looks.latest()[2]
        changes[:, 1:] *= ~fresh[:, None] | (CHANGES[:-1] < likely)
        prior = changes[..., None] * self._shapes[:, None]
        found, found_var, _ = refresh(
            *sounded[:2], channel, error_var, self._receive, self._heard_span, prior, self._subcarriers
        )
        found_var[:, self._transmit_only] *= np.where(fresh, 1, self._inflation)[:, None]
        return found, found_var, self.looks.known & knows_enough(found, found_var, self._transmit_only)

    def _learn(
        self, users: np.ndarray, compared: np.ndarray, earlier: Forecast, values: np.ndarray, error_var: np.ndarray
    ) -> None:
        if compared.any():
            self._test(compared, earlier, values, error_var)
        latest = values.mT / np.sqrt(mean_power(values) * values.shape[1] + 1e-30)[:, None, None]
        both = np.concatenate([latest, self._covariance_root * tuning.SPAN_MEMORY**0.5], axis=2)[users]
        vectors, strengths, _ = np.linalg.svd(both, full_matrices=False)
        rank = self._covariance_root.shape[2]
        vectors, strengths = vectors[..., :rank], strengths[:, :rank]
        noise = (error_var * values.shape[2] / (mean_power(values) + 1e-30))[users, None]
        strengths[:, 1:] *= strengths[:, 1:] ** 2 > noise / 2
        self._covariance_root[users] = vectors * strengths[:, None]
        # Paths that the band does not resolve show only in the weak directions, so those count for more.
        shares = strengths / strengths.sum(axis=1, keepdims=True) * values.shape[2]
        self._span.columns[users] = vectors * np.sqrt(shares)[:, None]
        self._span.samples[users] = np.maximum(independent_subcarriers(values[users]), 1)
        self._heard_span = self._span._replace(columns=orthogonal_on(self._span.columns, self._receive))

    def _test(self, users: np.ndarray, earlier: Forecast, values: np.ndarray, error_var: np.ndarray) -> None:
        """Learn how the change was spread, and how well the two-way antennas showed it."""
        prior, every = _FIRST_CHANGES[:, None] * self._shapes[:, None], np.arange(values.shape[2])
        errors, others = np.repeat(error_var[:, None], len(every), axis=1), self._transmit_only
        shapes = refresh(*earlier[:2], values, errors, every, self._span, prior, self._subcarriers).probability.sum(1)
        self._shapes[users] = shapes[users] + 10 * tuning.PRIOR_FLOOR * (tuning.FIRST_SHAPES - shapes[users])
        if others.any():
            two_way = values[..., self._receive], errors[:, self._receive], self._receive
            found, found_var, _ = refresh(*earlier[:2], *two_way, self._heard_span, prior, self._subcarriers)
            missed = mean_power((align(values, found, self._subcarriers) - found)[..., others])
            ratio = missed / (self._inflation * found_var[:, others].mean(axis=1) + error_var + 1e-30)
            self._inflation[users] = np.clip(self._inflation * ratio**0.5, 1, tuning.MOST_INFLATION)[users]


def powers_at(channel: np.ndarray, error_var: np.ndarray, antennas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,) of a (K, F, M) estimate and of its (K, M) error, at the antennas that an (M,) mask marks."""
    return mean_power(channel[..., antennas]).astype(float), error_var @ antennas / max(antennas.sum(), 1)


def knows_enough(channel: np.ndarray, error_var: np.ndarray, transmit_only: np.ndarray) -> np.ndarray:
    """(K,) whether an estimate says anything worth having of the antennas that only transmit."""
    explained, unknown = powers_at(channel, error_var, transmit_only)
    return explained >= tuning.LEAST_EXPLAINED * (explained + unknown)
