"""What a transfer finds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsp.array.geometry import ArrayGeometry, as_geometry


def wrap(cycles: np.ndarray) -> np.ndarray:
    """The same frequencies in [-0.5, 0.5)."""
    return cycles - np.floor(cycles + 0.5)


@dataclass(frozen=True)
class Paths:
    """Plane waves. One adds `gain * exp(-2j pi (column * frequency[0] + row * frequency[1]))` to an antenna.

    Attributes:
        frequency: (..., P, 2) cycles per antenna, along the row and up the column, in [-0.5, 0.5).
        gain: (..., P) complex gains, zero in unused places.
        count: (...) how many places are used, from the first on.
        delay: (..., P) cycles per subcarrier, or None for one subcarrier.
        polarisation: (..., P, 2) what multiplies the gain at the ports of each polarisation; None for an array
            of one.
    """

    frequency: np.ndarray
    gain: np.ndarray
    count: np.ndarray
    delay: np.ndarray | None = None
    polarisation: np.ndarray | None = None

    def __getitem__(self, index: Any) -> "Paths":
        """Those of some of the channels, by an index of the leading axes."""
        return Paths(**{name: np.asarray(field[index]) for name, field in vars(self).items() if field is not None})

    def waves(self, geometry: ArrayGeometry) -> np.ndarray:
        """(..., P, M) response of the antennas to each path, without its gain."""
        indices = geometry.indices
        waves = np.exp(-2j * np.pi * self.frequency @ indices[:, :2].T)
        return waves if self.polarisation is None else waves * self.polarisation[..., indices[:, 2]]

    def angles(self, antennas: int | ArrayGeometry) -> np.ndarray:
        """(..., P, 2) azimuth and elevation in radians from broadside, as `ArrayGeometry.steering` takes them.

        Spacings above half a wavelength are ambiguous, and give the angle nearest broadside. Below half a wavelength,
        a frequency that no wave can have gives endfire.
        """
        geometry = as_geometry(antennas)
        elevation = np.arcsin(np.clip(self.frequency[..., 1] / geometry.row_spacing, -1, 1))
        sine = self.frequency[..., 0] / (geometry.spacing * np.cos(elevation))
        return np.stack([np.arcsin(np.clip(sine, -1, 1)), elevation], axis=-1)


@dataclass(frozen=True)
class Transfer:
    """A transferred channel, with what is known about it.

    Attributes:
        channel: (..., M) the channel at every antenna.
        paths: the plane waves that were found, or None for a method that looks for none.
        expected_nmse: (...) linear error, predicted with no truth at hand, or None if not asked for.
    """

    channel: np.ndarray
    paths: Paths | None = None
    expected_nmse: np.ndarray | None = None


def joined(parts: list[Transfer], shape: tuple[int, ...], dtype: type) -> Transfer:
    """Batches of one leading axis as one with the axes `shape`, and as many places as its richest channel needs."""

    def join(fields: list[Any], places: int | None = None) -> Any:
        if fields[0] is None:
            return None
        if places is not None:
            fields = [field[:, :places] if field.shape[1] >= places else _padded(field, places) for field in fields]
        whole = np.concatenate(fields) if len(fields) > 1 else fields[0]
        return whole.reshape(shape + whole.shape[1:])

    paths, found = None, [part.paths for part in parts if part.paths]
    if found:
        count = join([each.count for each in found])
        places, names = count.max(initial=0), vars(found[0]).keys() - {"count"}
        paths = Paths(count=count, **{name: join([vars(each)[name] for each in found], places) for name in names})
    channel = join([part.channel.astype(dtype, copy=False) for part in parts])
    return Transfer(channel, paths, join([part.expected_nmse for part in parts]))


def _padded(field: np.ndarray, places: int) -> np.ndarray:
    return np.pad(field, [(0, 0), (0, places - field.shape[1])] + [(0, 0)] * (field.ndim - 2))
