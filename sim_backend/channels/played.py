"""Channels from a file: dealt out frame by frame, or moving with the simulated clock.

Both take a file's (times, ports, S, M) responses, or its (times, ports, paths, M) gains together with their delays.
"""

from functools import lru_cache

import numpy as np

from dsp.impulse_response import fit_paths
from sim_backend.channels.rays import BURST, DrawnChannel, Rays, stacked
from sim_backend.interpolation import node_count, nodes, weights
from sim_backend.world import World

_LONGEST_BULK_DELAY = 16
"""Samples. A longer one is the time of flight, or an analyser's cable, and would only use up the timing margin."""
_SPLINE_DEGREE = 5


class PlayedChannel(DrawnChannel):
    """Deals the file's users out in turn."""

    def __init__(self, world: World, values: np.ndarray, delays: np.ndarray | None = None) -> None:
        super().__init__(world)
        self._values = values.reshape(-1, world.user_antennas, *values.shape[2:])
        self._delays = None if delays is None else delays.reshape(-1, world.user_antennas, *delays.shape[2:])

    def _draw(self, number: int) -> Rays:
        world = self._world
        dealt = (number * world.users + np.arange(world.users)) % len(self._values)
        delays = None if self._delays is None else self._delays[dealt]
        return played_rays(self._values[dealt], world.sample_rate, world.occupancy, delays)


class MovingChannel:
    """Follows a spline through the file's times, `sim.channel.time_step` apart, and then goes back along it."""

    def __init__(self, world: World, values: np.ndarray, delays: np.ndarray | None = None) -> None:
        from scipy.interpolate import make_interp_spline  # Slow to import.

        def by_user(array: np.ndarray) -> np.ndarray:
            """(users, their antennas x times, ...): a user's rays then have the same delays throughout."""
            return array.swapaxes(0, 1).reshape(world.users, -1, *array.shape[2:])

        times, self._step = len(values), world.settings.channel.time_step or 1.0
        rays = played_rays(
            by_user(values), world.sample_rate, world.occupancy, None if delays is None else by_user(delays)
        )
        gains = rays.signature.reshape(-1, times, *rays.signature.shape[1:]).swapaxes(0, 1)
        self._delay, self._last = rays.delay[::times], times - 1
        self._gains = make_interp_spline(np.arange(times), gains, min(_SPLINE_DEGREE, times - 1))
        power, change = (np.sum(np.abs(each) ** 2, axis=(0, 2, 3)) for each in (gains, np.diff(gains, axis=0)))
        self._fastest = float(np.sqrt(np.max(change / (power + 1e-300)))) / (np.pi * self._step)
        """Hz: twice the root mean square Doppler shift of the quickest user."""

    def rays(self, frame: int, time: float, lasting: float = BURST) -> Rays:
        """The users' paths at a time in seconds from the start of the run, good for `lasting` seconds."""
        times, dopplers, fit = _doppler_fit(self._fastest, lasting)
        gains = self._gains(np.abs(((time + times) / self._step + self._last) % (2 * self._last) - self._last))
        signature = np.moveaxis(np.tensordot(fit, gains, 1), 0, 2).reshape(len(self._delay), -1, gains.shape[-1])
        return Rays(signature, self._delay.repeat(len(dopplers), axis=1), np.tile(dopplers, self._delay.shape))


@lru_cache(maxsize=32)
def _doppler_fit(fastest: float, lasting: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(T,) times in a burst, (K,) Doppler shifts, and the (K, T) matrix from a gain at those times to their shares."""
    count = node_count(2 * np.pi * fastest * lasting)
    if count == 1:
        return np.zeros(1), np.zeros(1), np.ones((1, 1))
    times, dopplers = np.linspace(0, lasting, 2 * count), fastest * nodes(count)[0]
    return times, dopplers, np.linalg.pinv(np.exp(2j * np.pi * np.outer(times, dopplers)), 1e-6)


def played_rays(values: np.ndarray, sample_rate: float, occupancy: float, delays: np.ndarray | None = None) -> Rays:
    """Rays for (users, [rows,] S, M) responses, spread evenly over `occupancy` of the sample rate.

    With (users, rows, paths, M or 1) `delays` in seconds, the values are paths' gains. A user's rows share its rays'
    delays, and each is a terminal of the result.
    """
    groups = []
    for user, own in enumerate(values.reshape(len(values), -1, *values.shape[-2:])):
        if delays is None:
            delay, signature = _fitted(own, sample_rate, occupancy)
        else:
            delay, signature = _on_shared_delays(own, delays[user], sample_rate / 2)
        delay = np.tile(delay, (len(own), 1))
        groups.append((user * len(own) + np.arange(len(own)), Rays(signature, delay, np.zeros_like(delay))))
    return stacked(groups)


def _fitted(responses: np.ndarray, sample_rate: float, occupancy: float) -> tuple[np.ndarray, np.ndarray]:
    """(rays,) delays and (rows, rays, M) gains that give (rows, S, M) responses."""
    rows, count, antennas = responses.shape
    cycles, gains = fit_paths(responses.swapaxes(0, 1).reshape(count, -1))
    samples = cycles * count / occupancy
    bulk = samples[np.argmax(np.sum(np.abs(gains) ** 2, axis=1))]
    delay = (samples - bulk * (abs(bulk) > _LONGEST_BULK_DELAY)) / sample_rate
    return delay, gains.reshape(-1, rows, antennas).swapaxes(0, 1)


def _on_shared_delays(gains: np.ndarray, delays: np.ndarray, band_edge: float) -> tuple[np.ndarray, np.ndarray]:
    """The same for (rows, paths, M) gains, whose delays may differ from row to row and from antenna to antenna.

    Each path is then interpolated onto a few delays of its own, or all onto the same ones if that takes fewer.
    """
    kept = gains.any(axis=(0, 2)) | (np.arange(gains.shape[1]) == 0)
    gains, delays = gains[:, kept].astype(complex), delays[:, kept]
    heard = gains.any(axis=-1, keepdims=True) | ~gains.any(axis=(0, 2), keepdims=True)
    earliest = np.min(delays, axis=(0, 2), where=heard, initial=np.inf)
    latest = np.max(delays, axis=(0, 2), where=heard, initial=-np.inf)
    apart, together = (
        node_count(np.pi * band_edge * span) for span in (np.max(latest - earliest), latest.max() - earliest.min())
    )
    if apart == 1:
        return (earliest + latest) / 2, gains
    merged = together < apart * len(earliest)
    if merged:
        earliest, latest = earliest.min(keepdims=True), latest.max(keepdims=True)
    middle, half, count = (
        (earliest + latest)[:, None] / 2,
        (latest - earliest)[:, None] / 2,
        together if merged else apart,
    )
    places = np.where(heard, delays - middle, 0) / (half + 1e-30)
    shares = (weights(place, count) * gain for place, gain in zip(places, gains, strict=True))
    signature = np.stack([share.sum(axis=1) if merged else np.concatenate(share) for share in shares])
    return (middle + half * nodes(count)[0]).T.ravel(), signature
