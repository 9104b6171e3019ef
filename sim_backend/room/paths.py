"""The paths through a room: the direct one, the mirror reflections, and diffuse scattering."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.constants import speed_of_light

from dsp.modem.sync import phasor
from sim_backend.noise import complex_normal
from sim_backend.room.settings import RoomSettings

_SCATTERERS = 64
_LONGEST_DECAYS = 4


@dataclass(frozen=True)
class RoomPaths:
    """Every path between some places and the antennas. Each attribute is (..., paths, M).

    Attributes:
        gain: complex, at the carrier.
        delay: seconds.
        doppler: Hz.
    """

    gain: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray


class Room:
    """A box with (M, 3) isotropic `antennas` in it, at a `carrier` in Hz.

    A mirror path is the straight line to an image of the antenna (Allen and Berkley, 1979), and falls as 1 / length.
    A diffuse path goes by a fixed point on a surface, and is as strong everywhere. Both have spherical waves.
    """

    def __init__(self, settings: RoomSettings, antennas: np.ndarray, carrier: float, rng: np.random.Generator) -> None:
        self._wavelength = speed_of_light / carrier
        size = np.array(settings.size)
        losses = [[settings.wall_loss_db] * 2] * 2 + [[settings.floor_loss_db, settings.ceiling_loss_db]]
        reflectance = 10 ** (-np.array(losses) / 10)  # (axis, near or far surface)
        images, bounces = _images(size, antennas, settings.reflections)
        # Each reflection turns the field over, as at a dense wall.
        image_gain = np.prod((-np.sqrt(reflectance * (1 - settings.scattering))) ** bounces, axis=(1, 2))

        count = _SCATTERERS if settings.scattering else 0
        scatterers = _on_surfaces(size, count, rng)
        power, decay_length = _diffuse_field(size, reflectance, settings.scattering)
        scatterer_gain = complex_normal(rng, (count,)).astype(complex)
        scatterer_gain *= np.sqrt(power) / (np.linalg.norm(scatterer_gain) or 1)
        detour = decay_length * np.minimum(rng.exponential(size=count), _LONGEST_DECAYS)
        to_antenna = np.linalg.norm(scatterers - antennas[:, None], axis=-1) + detour

        # A path is a straight line from a source, after a fixed length. Paths are the last axis, which is the quickest.
        self._mirrored = len(images)
        sources = np.concatenate(
            [images.swapaxes(0, 1), np.broadcast_to(scatterers, (len(antennas), count, 3))], axis=1
        )
        self._before = np.pad(to_antenna, ((0, 0), (len(images), 0)))
        self._gain = (settings.reference_distance * np.concatenate([image_gain, scatterer_gain])).astype(np.complex64)
        self._sources = sources.reshape(-1, 3).T.copy()
        self._squares = np.sum(self._sources**2, axis=0)
        self.size = self._before.size
        """Paths times antennas."""

    def paths(self, position: np.ndarray, velocity: np.ndarray | None = None) -> RoomPaths:
        """For terminals at (..., 3) positions in metres, with velocities in m/s. The direct path comes first."""
        shape = (*position.shape[:-1], *self._before.shape)
        squared = -2 * position @ self._sources + self._squares
        squared += np.vecdot(position, position)[..., None]
        distance = np.sqrt(np.abs(squared, out=squared), out=squared).reshape(shape)
        length = distance + self._before
        gain = phasor(length * (-1 / self._wavelength))
        gain *= self._gain
        # Within a wavelength of an antenna the far-field law would give more than was sent.
        gain[..., : self._mirrored] *= 1 / np.maximum(distance[..., : self._mirrored], self._wavelength, dtype="f4")
        doppler = np.zeros(shape)
        if velocity is not None:
            waves = velocity / self._wavelength
            closing = waves @ self._sources - np.vecdot(waves, position)[..., None]
            doppler = closing.reshape(shape) / np.maximum(distance, 1e-6)
        return RoomPaths(gain.mT, (length * (1 / speed_of_light)).mT, doppler.mT)


def _images(size: np.ndarray, antennas: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """(images, M, 3) places, and (images, axis, near or far surface) counts of reflections, lowest order first."""
    cells = np.array(list(product(range(-order, order + 1), repeat=3)))
    orders = np.abs(cells).sum(axis=1)
    cells = cells[np.argsort(orders, kind="stable")[: np.sum(orders <= order)]]
    positions = cells[:, None] * size + np.where(cells[:, None] % 2, size - antennas, antennas)
    far = np.abs((cells + 1) // 2)
    return positions, np.stack([np.abs(cells) - far, far], axis=-1)


def _on_surfaces(size: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 3) points, spread evenly over the six surfaces."""
    points = rng.random((count, 3))
    normal = rng.choice(3, count, p=(1 / size) / np.sum(1 / size))
    points[np.arange(count), normal] = rng.integers(2, size=count)
    return points * size


def _diffuse_field(size: np.ndarray, reflectance: np.ndarray, scattering: float) -> tuple[float, float]:
    """Its power, where a direct path of 1 m has 1, and the length of path in metres over which it falls by 1 / e.

    Surfaces of area S that return a share r keep up a field of 16 pi r / (S (1 - r)) (Sabine). The diffuse part is
    that, less what the mirror paths carry. A ray meets a surface every 4 V / S metres, which gives the decay (Eyring).
    """
    areas = size.prod() / size
    surface = 2 * areas.sum()
    returned = areas @ reflectance.sum(axis=1) / surface
    mirrored = returned * (1 - scattering)
    power = 16 * np.pi / surface * (returned / (1 - returned) - mirrored / (1 - mirrored))
    return power, -4 * size.prod() / surface / np.log(returned)
