"""The `[array]` table."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from drivers.schema import Point, Section
from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import SELECTIONS
from testbed.settings.lists import Indices, distinct, listed

_FARTHEST = 200.0


class ArraySettings(Section):
    """The base station's antennas."""

    antennas: int = Field(128, ge=1, le=4096)
    """M: every antenna transmits. Each port of a crossed pair counts as one."""
    polarisations: int = Field(1, ge=1, le=2)
    """2 puts a crossed pair at each place. The antennas are then all the ports of one polarisation, followed by all
    those of the other."""
    receivers: int = Field(32, ge=1, le=1024)
    """N: how many of them also receive."""
    selection: Literal["random", "successive", "comb", "designed"] | Indices = "random"
    """Which ones receive: a method of selection, or a list of indices from 0, which sets N."""
    group: int = Field(1, ge=1)
    """Select receivers in whole boards of this many adjacent antennas."""
    spacing: float = Field(0.5, gt=0, le=100)
    """Between antennas along a row, in wavelengths."""
    rows: int = Field(1, ge=1)
    """More than 1 makes a planar array, numbered row by row."""
    row_spacing: float = Field(0.5, gt=0, le=100)
    """Between rows, in wavelengths."""
    positions: tuple[Point, ...] | None = Field(None, min_length=1, max_length=4096)
    """Any array, in place of that grid: each antenna's [x, y, z] in metres, or the name of a table of them. It sets M.
    x runs along the array, y towards the users and z up. A crossed pair is listed once."""

    @field_validator("positions")
    @classmethod
    def _apart(cls, positions: tuple[tuple[float, ...], ...] | None) -> tuple[tuple[float, ...], ...] | None:
        if positions is None:
            return None
        positions = tuple((*place, 0.0)[:3] for place in positions)
        first: dict[tuple[float, ...], int] = {}
        for antenna, place in enumerate(positions):
            if first.setdefault(place, antenna) != antenna:
                raise ValueError(
                    f"antennas {first[place]} and {antenna} are at the same place; give each its own, or list a "
                    "crossed pair once and set array.polarisations = 2"
                )
        if (span := np.ptp(positions, axis=0).max()) > _FARTHEST:
            raise ValueError(f"the antennas span {span:.4g} m; give them in metres, or head a table's columns x (mm)")
        return positions

    @field_validator("selection", mode="before")
    @classmethod
    def _name_or_list(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip().casefold() in SELECTIONS:
            return value.strip().casefold()
        indices = listed(value)
        if not isinstance(indices, list | tuple) or not all(str(index).isdecimal() for index in indices):
            raise ValueError(f"cannot read {value!r}; use {', '.join(SELECTIONS)}, or a list of indices from 0")
        return distinct(tuple(int(index) for index in indices))

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.positions is not None and (placed := len(self.positions) * self.polarisations) != self.antennas:
            raise ValueError(f"positions lists {placed} antennas; set array.antennas to match")
        if self.receivers > self.antennas:
            raise ValueError(
                f"receivers (N = {self.receivers}) is more than antennas (M = {self.antennas}), but each receiver "
                "sits on an antenna. Lower array.receivers or raise array.antennas."
            )
        if self.antennas % self.rows:
            raise ValueError(f"{self.antennas} antennas do not fill {self.rows} rows evenly; change array.rows")
        if self.antennas % self.group or self.receivers % self.group:
            raise ValueError(f"antennas and receivers must be multiples of group ({self.group})")
        if any(self.antennas % (self.polarisations * each) for each in (self.rows, self.group)):
            raise ValueError(
                f"{self.antennas} antennas do not make two polarisations of whole rows and groups; array.antennas "
                "counts the ports of both"
            )
        if isinstance(self.selection, tuple) and len(self.selection) != self.receivers:
            raise ValueError(f"selection lists {len(self.selection)} antennas; set array.receivers to match")
        if isinstance(self.selection, tuple) and self.selection[-1] >= self.antennas:
            raise ValueError(f"selection has index {self.selection[-1]}; antennas count from 0 to {self.antennas - 1}")
        return self

    @property
    def geometry(self) -> ArrayGeometry:
        """The grid that the keys describe."""
        if self.positions is not None:
            raise ValueError("array.positions is in metres, so its geometry needs the carrier; use Config.geometry")
        columns = self.antennas // self.rows // self.polarisations
        return ArrayGeometry(columns, self.rows, self.spacing, self.row_spacing, polarisations=self.polarisations)
