"""Carries time-domain samples along the rays: linear, reciprocal and free of noise."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import scipy.fft

from dsp.modem.sync import phasor, tone
from sim_backend.channels.probes import probe_rays
from sim_backend.channels.rays import Rays
from sim_backend.filtering import filtered, moments
from sim_backend.world import World

_MOST_KEPT = 1 << 20
"""Samples in a ramp that is kept for the next burst."""


def delayed(samples: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Delay (..., samples) circularly by (...) samples, fractions included."""
    if not delay.any():
        return samples
    length = samples.shape[-1]
    ramps = _ramps if delay.size * length <= _MOST_KEPT else _ramps.__wrapped__
    ramp = ramps(tuple(delay.ravel().tolist()), length).reshape(*delay.shape, length)
    return scipy.fft.ifft(scipy.fft.fft(samples) * ramp, overwrite_x=True)


@lru_cache(maxsize=16)
def _ramps(delays: tuple[float, ...], length: int) -> np.ndarray:
    """(delays, length) spectra of delays in samples, in the order of the FFT."""
    delay = np.array(delays)
    ramp = tone(-delay / length, length)
    ramp[:, (length + 1) // 2 :] *= phasor(delay)[:, None]  # The negative frequencies.
    return ramp


class Air:
    """Propagation between the antennas and the terminals. Delays are circular, so a burst ends in silence."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._probes = probe_rays(world)
        self._channel = world.make_channel(world)

    def uplink(
        self, samples: np.ndarray, terminals: Sequence[int], antennas: Sequence[int], frame: int, time: float
    ) -> np.ndarray:
        """(terminals, samples) sent -> (antennas, samples) heard, from `time` seconds on."""
        received = np.zeros((len(antennas), samples.shape[-1]), np.complex64)
        for rows, rays in self._groups(terminals, antennas, frame, time, samples.shape[-1]):
            received += _carried(samples[rows], rays, uplink=True)
        return received

    def downlink(
        self,
        samples: np.ndarray,
        antennas: Sequence[int],
        terminals: Sequence[int],
        frame: int,
        time: float,
        delays: np.ndarray | None = None,
    ) -> np.ndarray:
        """(antennas, samples) sent -> (terminals, samples) heard, from `time` seconds on.

        The samples are first delayed by any (antennas,) `delays`, in samples, which here mostly costs nothing.
        """
        received = np.zeros((len(terminals), samples.shape[-1]), np.complex64)
        for rows, rays in self._groups(terminals, antennas, frame, time, samples.shape[-1]):
            received[rows] = _carried(samples, rays, uplink=False, delays=delays)
        return received

    def _groups(
        self, terminals: Sequence[int], antennas: Sequence[int], frame: int, time: float, length: int
    ) -> Iterator[tuple[list[int], Rays]]:
        """The users among `terminals`, then the probes: where they stand in that list, and their rays in samples."""
        rate, first_probe = self._world.sample_rate, self._world.ports
        for probes in (False, True):
            rows = [row for row, terminal in enumerate(terminals) if (terminal >= first_probe) == probes]
            if not rows or not len(antennas):
                continue
            rays = self._probes if probes else self._channel.rays(frame, time, length / rate)
            own = np.array([terminals[row] - first_probe * probes for row in rows])
            signature, delay, doppler = rays.signature[own].take(antennas, axis=2), rays.delay[own], rays.doppler[own]
            if not delay.any() and not doppler.any():  # Paths that neither lag nor turn act as one.
                signature, delay, doppler = signature.sum(axis=1, keepdims=True), delay[:, :1], doppler[:, :1]
            yield rows, Rays(signature.astype(np.complex64, copy=False), delay * rate, doppler / rate)


def _carried(samples: np.ndarray, rays: Rays, uplink: bool, delays: np.ndarray | None = None) -> np.ndarray:
    """(senders, samples) -> (listeners, samples): ray by ray, unless `filtered` takes fewer transforms."""
    samples, length = samples.astype(np.complex64, copy=False), samples.shape[-1]
    terminals, paths, antennas = rays.signature.shape
    if paths > 1 and rays.delay.any():
        count = moments(rays, length)
        if count * (antennas if uplink else terminals) + len(samples) < 2 * terminals * paths:
            return filtered(samples, rays, uplink, count, delays)
    signature = rays.signature.reshape(-1, antennas)
    if uplink:
        per_ray = np.broadcast_to(_along(rays, samples[:, None]), (terminals, paths, length))
        return signature.T @ per_ray.reshape(-1, length)
    samples = samples if delays is None else delayed(samples, delays)
    return _along(rays, (signature @ samples).reshape(terminals, paths, length)).sum(axis=1)


def _along(rays: Rays, samples: np.ndarray) -> np.ndarray:
    samples = delayed(samples, rays.delay)
    return samples * tone(rays.doppler, samples.shape[-1]) if rays.doppler.any() else samples
