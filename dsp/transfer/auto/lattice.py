"""The positions at which a channel is measured and wanted: antennas on a grid, or subcarriers on a line.

Receivers that all lie on a coarser lattice, as a comb does, cannot tell a wave from its aliases. So positions are
counted in steps of that lattice, where every frequency in [-0.5, 0.5) is distinct.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.transfer.result import wrap
from dsp.transfer.steering import SearchGrid, search_grid


class Axis(NamedTuple):
    """What the kernels need of a lattice with K dimensions: 1 for a line, 2 for a plane, 0 for a single place.

    If both polarisations have receivers, the last dimension is the polarisation, and the grid spans the others.
    """

    observed: np.ndarray  # (K, n) positions, from their centroid
    wanted: np.ndarray  # (K, m)
    grid: SearchGrid
    polarised: bool
    has_comb: bool  # whether the receivers of one polarisation, on their own, would confuse angles


@dataclass(frozen=True, eq=False)
class Lattice:
    """Measured and wanted positions, in steps of the coarsest lattice through the measured ones."""

    steps: np.ndarray  # (K, dimensions): each step in antennas or subcarriers
    first: np.ndarray  # (dimensions,) the first measured place, in antennas or subcarriers
    observed: np.ndarray  # (n, K) whole steps from the corner of the measured positions
    wanted: np.ndarray  # (m, K), of the reached positions only
    reached: np.ndarray  # for every place asked for, whether the measurements say anything about it
    unobserved: np.ndarray  # (m,) whether a wanted place is not measured
    axis: Axis

    def from_zero(self, per_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Waves of (..., K) cycles per step in cycles per antenna or subcarrier, and their (...) phase at position 0.

        That phase is in cycles from the centroid, whence a wave runs to the first measured place and on to zero.
        """
        frequency = wrap(per_step) @ self._per_position
        return frequency, frequency @ self.first - per_step @ self.axis.observed[:, 0]

    @cached_property
    def _per_position(self) -> np.ndarray:
        return _inverse(self.steps).T


@dataclass(frozen=True, eq=False)
class Band:
    """Where a channel was measured, and where it is wanted."""

    array: Lattice
    pilots: np.ndarray  # (S,) ascending subcarrier indices
    wanted: np.ndarray  # subcarrier indices
    lattice: Lattice  # of those

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            np.array_equal(self.pilots, other.pilots) and np.array_equal(self.wanted, other.wanted)
        )


def antenna_lattice(receive: np.ndarray, geometry: ArrayGeometry) -> Lattice:
    """The lattice of the receivers, over columns, rows and any polarisations. Antennas off it are not reached."""
    return _antenna_lattice(tuple(receive.tolist()), geometry)


@lru_cache(maxsize=16)
def _antenna_lattice(receive: tuple[int, ...], geometry: ArrayGeometry) -> Lattice:
    positions = geometry.indices[:, : 1 + geometry.polarisations]
    observed = positions[list(receive)]
    steps = _plane_steps((observed - observed[0]).tolist()) if geometry.polarisations == 1 else _panel_steps(observed)
    whole = np.rint((positions - observed[0]) @ _inverse(steps)).astype(int)
    reached = (whole @ steps == positions - observed[0]).all(axis=-1)
    return _lattice(steps, observed, whole[list(receive)], whole[reached], reached)


def subcarrier_lattice(pilots: np.ndarray, wanted: np.ndarray) -> Lattice:
    """The lattice of the pilots. Subcarriers between its points are reached too, as delays are taken to be short."""
    return _subcarrier_lattice(tuple(pilots.tolist()), tuple(wanted.tolist()))


@lru_cache(maxsize=64)
def _subcarrier_lattice(observed: tuple[int, ...], wanted: tuple[int, ...]) -> Lattice:
    step = math.gcd(*(index - observed[0] for index in observed))
    steps = np.array([[step]] if step else [], int).reshape(-1, 1)
    pilots, asked = np.array(observed)[:, None], np.array(wanted)[:, None]
    between = (asked - observed[0]) / steps.T
    return _lattice(steps, pilots, (pilots - observed[0]) // steps.T, between, np.ones(len(wanted), bool))


def _inverse(steps: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, which for one step or none needs no solver."""
    return np.linalg.pinv(steps) if len(steps) > 1 else steps.T / np.sum(steps**2, axis=1)


def _plane_steps(offsets: list[list[int]]) -> np.ndarray:
    """(K, 2) basis of the whole-number combinations of (n, 2) offsets, by Euclid's algorithm on their rows."""
    along, shear, up = 0, 0, 0
    for column, row in offsets:
        while row:
            times = up // row
            shear, up, column, row = column, row, shear - times * column, up - times * row
        along = math.gcd(along, column)
    if up < 0:
        shear, up = -shear, -up
    steps = [(along, 0), (shear % along if along else shear, up)]
    return np.array([step for step in steps if any(step)], int).reshape(-1, 2)


def _panel_steps(observed: np.ndarray) -> np.ndarray:
    """(K, 3) for (n, 3) ports. A path has its own gain in each polarisation, so only offsets within one show angles."""
    panels = [ports for own in (0, 1) if len(ports := observed[observed[:, 2] == own])]
    steps = np.pad(_plane_steps(np.vstack([ports - ports[0] for ports in panels])[:, :2].tolist()), [(0, 0), (0, 1)])
    if len(panels) == 1:
        return steps
    across = panels[1][0] - panels[0][0]
    return np.vstack([steps, across - np.rint(across @ _inverse(steps)).astype(int) @ steps])


def _lattice(
    steps: np.ndarray, positions: np.ndarray, observed: np.ndarray, wanted: np.ndarray, reached: np.ndarray
) -> Lattice:
    corner, is_band = observed.min(axis=0), positions.shape[1] == 1
    observed, wanted = observed - corner, wanted - corner
    measured = set(map(tuple, observed.tolist()))
    unobserved = np.array([tuple(place) not in measured for place in wanted.tolist()], bool)
    polarised = bool(steps[:, 2:].any())
    scanned = observed[:, :-1] if polarised else observed
    bins = [(2 if is_band else 3) * (last + 1) for last in scanned.max(axis=0).tolist()]
    bins[:1] = [1 << (size - 1).bit_length() for size in bins[:1]]  # The FFT runs along the first side.
    grid = search_grid(scanned, bins, least_lanes=1) if is_band else search_grid(scanned, bins)
    centred = (np.ascontiguousarray((each - observed.mean(axis=0)).T) for each in (observed, wanted))
    sides = [scanned[observed[:, -1] == own] for own in (0, 1)] if polarised else []
    has_comb = any((np.gcd.reduce(side - side[0]) != 1).any() for side in sides)
    axis = Axis(next(centred), next(centred), grid, polarised, has_comb)
    return Lattice(steps, positions[0], observed, wanted, reached, unobserved, axis)
