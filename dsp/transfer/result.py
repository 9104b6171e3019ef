"""What a transfer finds."""

from dataclasses import dataclass

import numpy as np

from dsp.array.geometry import ArrayGeometry, as_geometry


@dataclass(frozen=True)
class Paths:
    """Plane waves. One adds `gain * exp(-2j pi (column * frequency[0] + row * frequency[1]))` to an antenna.

    Attributes:
        frequency: (..., P, 2) cycles per antenna, along the row and up the column, in [-0.5, 0.5).
        gain: (..., P) complex gains, zero in unused places.
        count: (...) how many places are used, from the first on.
        delay: (..., P) cycles per subcarrier, or None for one subcarrier.
    """

    frequency: np.ndarray
    gain: np.ndarray
    count: np.ndarray
    delay: np.ndarray | None = None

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
