"""Where the antennas are, and how a plane wave lands on them."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

_GRID_TOLERANCE = 0.02
"""Wavelengths by which an antenna may miss its place on a grid: 7 degrees of phase."""


@dataclass(frozen=True)
class ArrayGeometry:
    """A regular grid of antennas; one row makes a line. Spacings are in wavelengths.

    Antenna m sits in row `m // columns` and column `m % columns`. `from_positions` gives an array of any shape.

    With two `polarisations` each place holds a crossed pair, and the M antennas are its ports: all those of one
    polarisation, then all those of the other in the same order.

    Example:
        On a half-wavelength line, a wave from 30 degrees turns by a quarter of a cycle from antenna to antenna.

        >>> np.angle(ArrayGeometry(2).steering(np.radians(30)), deg=True).round(6) + 0
        array([  0., -90.])
    """

    columns: int
    rows: int = 1
    spacing: float = 0.5
    row_spacing: float = 0.5
    coordinates: tuple[tuple[float, ...], ...] | None = field(default=None, kw_only=True, repr=False)
    """What `from_positions` was given."""
    is_grid: bool = field(default=True, kw_only=True, repr=False)
    """If not, the antennas count as one row, and the spacings mean nothing."""
    polarisations: int = field(default=1, kw_only=True)
    """Ports at each place: 1 or 2."""

    def __post_init__(self) -> None:
        for count in (self.columns, self.rows):
            if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
                raise ValueError(
                    f"an array needs a whole number of antennas, 1 or more, along each side; got {count!r}"
                )
        if not all(0 < spacing < np.inf for spacing in (self.spacing, self.row_spacing)):
            raise ValueError("antenna spacings must be positive and finite, in wavelengths")
        if self.polarisations not in (1, 2):
            raise ValueError(f"an array has 1 or 2 polarisations; got {self.polarisations!r}")
        kinds = {"columns": int, "rows": int, "polarisations": int, "spacing": float, "row_spacing": float}
        for name, kind in kinds.items():
            object.__setattr__(self, name, kind(getattr(self, name)))  # NumPy's small integers would overflow.

    @classmethod
    def from_positions(cls, positions: ArrayLike, polarisations: int = 1) -> Self:
        """Antennas at (M, 3) coordinates in wavelengths: along the array, broadside and up. A crossed pair counts once.

        A line or a rectangular grid, numbered row by row, is taken as such, whichever way it faces.

        Example:
            >>> ArrayGeometry.from_positions([[0, 0, 0], [0, 0.6, 0], [0, 1.2, 0]]).is_grid
            True
            >>> ArrayGeometry.from_positions([[0, 0, 0], [0.5, 0, 0], [1.5, 0, 0]]).is_grid
            False
        """
        points = np.asarray(positions, float)
        if points.ndim != 2 or points.shape[1] != 3 or not points.size or not np.isfinite(points).all():
            raise ValueError(f"positions must be finite, with the shape (antennas, 3); got the shape {points.shape}")
        count, coordinates = len(points), tuple(map(tuple, points.tolist()))
        for rows in (rows for rows in range(1, max(count, 2)) if count % rows == 0):
            if spacings := _grid_spacings(points, rows):
                return cls(count // rows, rows, *spacings, coordinates=coordinates, polarisations=polarisations)
        return cls(count, coordinates=coordinates, is_grid=False, polarisations=polarisations)

    @property
    def antennas(self) -> int:
        """M, the number of antennas, each port of a crossed pair being one."""
        return self.polarisations * self.rows * self.columns

    @property
    def shape(self) -> tuple[int, int, int]:
        """Polarisations, rows and columns: what an axis of M antennas can be reshaped to."""
        return self.polarisations, self.rows, self.columns

    @property
    def indices(self) -> np.ndarray:
        """(M, 3): each antenna's column, row and polarisation, from 0."""
        return np.indices(self.shape).reshape(3, -1)[::-1].T

    @property
    def panel(self) -> Self:
        """The antennas of one polarisation."""
        return replace(self, polarisations=1)

    @property
    def positions(self) -> np.ndarray:
        """(M, 2): each antenna's place along the row and up the column, in wavelengths."""
        if not self.is_grid:
            return self.offsets[:, ::2]
        return self.indices[:, :2] * [self.spacing, self.row_spacing]

    @property
    def offsets(self) -> np.ndarray:
        """(M, 3) in wavelengths from the array's origin, which is a grid's middle: along, broadside and up."""
        if self.coordinates is not None:
            return np.array(self.coordinates * self.polarisations)
        return np.insert(self.positions - self.positions.mean(axis=0), 1, 0.0, axis=1)

    def steering(self, azimuth: ArrayLike, elevation: ArrayLike = 0.0) -> np.ndarray:
        """(..., M) unit-modulus response to plane waves from (...) angles, in radians from broadside.

        On a line this is `exp(-j 2 pi m d sin(azimuth) / lambda)`. Both ports of a crossed pair get the same value;
        a wave's gain in each polarisation is the caller's to apply.
        """
        across, up = np.broadcast_arrays(np.sin(azimuth) * np.cos(elevation), np.sin(elevation))
        farther = np.stack([across, up], axis=-1) @ self.positions.T
        if not self.is_grid:
            farther -= np.multiply.outer(np.cos(azimuth) * np.cos(elevation), self.offsets[:, 1])
        return np.exp(-2j * np.pi * farther)


def as_geometry(antennas: int | ArrayGeometry, any_shape: bool = False) -> ArrayGeometry:
    """Read a bare antenna count as a half-wavelength line. Antennas off a grid are refused, unless `any_shape`."""
    geometry = antennas if isinstance(antennas, ArrayGeometry) else ArrayGeometry(antennas)
    if not (geometry.is_grid or any_shape):
        raise ValueError(
            "this method needs antennas on a regular line or grid, numbered row by row, and these positions are not"
        )
    return geometry


def _grid_spacings(points: np.ndarray, rows: int) -> tuple[float, float] | None:
    """Along a row and between rows, if (M, 3) places form a rectangular grid of so many rows."""
    columns = len(points) // rows
    row, column = np.divmod(np.arange(len(points)), columns)
    indices, centred = np.stack([column - column.mean(), row - row.mean()], axis=1), points - points.mean(axis=0)
    along, up = np.linalg.lstsq(indices, centred)[0]
    up -= along * (up @ along) / (along @ along or 1)
    if np.linalg.norm(indices @ [along, up] - centred, axis=1).max() > _GRID_TOLERANCE:
        return None
    spacing, row_spacing = (float(np.linalg.norm(step)) if n > 1 else 0.5 for step, n in ((along, columns), (up, rows)))
    return (spacing, row_spacing) if min(spacing, row_spacing) > _GRID_TOLERANCE else None
