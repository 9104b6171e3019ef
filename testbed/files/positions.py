"""A table of antenna positions."""

import logging
import re
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.tables import SEPARATORS, Table, header_candidates, plain_name, read_lines, split_rows

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "ft": 0.3048}
_SPELT = {"metre": "m", "meter": "m", "millimetre": "mm", "millimeter": "mm", "centimetre": "cm", "centimeter": "cm"}
_COORDINATE = re.compile(
    r"(?:(?:pos|position|antenna)_?)?([xyz])(?:_?(?:pos|position|coord|coordinate))?(?:_(\w+)|([cm]?m))?"
)
_NUMBERING = ("antenna", "ant", "element", "index", "id", "number", "no", "antenna_id", "antenna_index")
_UNIT_WORD = re.compile(
    r"(?i)(?<![a-z])([cm]m|(centi|milli)met(er|re)s?|inch(es)?|ft|feet|wavelengths?|lambda|\u03bb)\b|[_(\[]in\b"
)
_FAR_APART = 1.0
"""Metres between the nearest antennas, from which a table with no unit is more likely in another."""
_MOST = 4096
_SHAPE = "Give a row for each antenna, under a header such as antenna, x (m), y (m), z (m)."


def read_positions(path: Path) -> list[list[float]]:
    """Each antenna's [x, y, z] in metres, from a text table or a .npy file. A coordinate that is left out is 0."""
    positions, has_unit = (_array(path), False) if path.suffix.casefold() == ".npy" else _text(path, read_lines(path))
    if not len(positions):
        raise InputError(f"{path} holds no positions. {_SHAPE}")
    if not has_unit and 1 < len(positions) <= _MOST and (nearest := _nearest(positions)) >= _FAR_APART:
        logging.getLogger("testbed").warning(
            "%s gives no unit, so it is read in metres, and its nearest antennas are %.3g m apart. "
            "A header such as x (cm), y (cm) gives the unit.",
            *(path, nearest),
        )
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1]))).tolist()


def describe_span(positions: np.ndarray, wavelength: float) -> str:
    """How large an array is, from its (antennas, 3) positions in metres."""
    span = np.ptp(positions, axis=0)
    along = ", ".join(f"{metres:.3g} m along {axis}" for axis, metres in zip("xyz", span, strict=True) if metres > 1e-9)
    return f"The array spans {along or '0 m'}: at most {span.max() / wavelength:.3g} wavelengths."


def _nearest(positions: np.ndarray) -> float:
    with np.errstate(all="ignore"):  # The config refuses what is not finite.
        return min(np.linalg.norm(positions[:at] - positions[at], axis=1).min() for at in range(1, len(positions)))


def _text(path: Path, lines: list[str]) -> tuple[np.ndarray, bool]:
    """The positions, and whether the table gives their unit."""
    for line, separator, cells in header_candidates(path, lines):
        header = [plain_name(cell) for cell in cells]
        if separator != " " and len(columns := _coordinates(header)) > 1:
            if not (has_unit := any(unit for _, unit in columns.values())):
                _check_no_unit(path, lines[: line - 1])
            return _named(path, header), has_unit
        if len(set(header) & set("xyz")) == len(header):  # Columns between blanks, as numpy.savetxt writes them.
            bare = _bare(path, lines[: line - 1] + lines[line:])
            if bare.shape[1] != len(header):
                raise InputError(f"{path} has {bare.shape[1]} columns under a header of {len(header)}. {_SHAPE}")
            return bare @ np.array([[name == axis for axis in "xyz"] for name in header]), False
    return _unnumbered(path, _bare(path, lines)), False


def _check_no_unit(path: Path, lines: list[str]) -> None:
    if any(map(_UNIT_WORD.search, lines)):
        raise InputError(f"{path} names a unit outside a header with commas, semicolons or tabs. {_SHAPE}")


def _unnumbered(path: Path, rows: np.ndarray) -> np.ndarray:
    """Refuse a column of consecutive whole numbers, unless the antennas would all be in one place without it."""
    for at, column in enumerate(rows.T if len(rows) > 1 else ()):
        counts = (np.diff(np.sort(column)) == 1).all() and float(column[0]).is_integer()
        if counts and len(np.unique(np.delete(rows, at, axis=1), axis=0)) > 1:
            raise InputError(
                f"column {at + 1} of {path} counts from {column.min():g} to {column.max():g}, so it may hold the "
                f"antennas' numbers and not metres. {_SHAPE}"
            )
    return rows


def _coordinates(header: list[str]) -> dict[str, tuple[str, str]]:
    """The axis and the unit, or "", of each column that holds a coordinate."""
    found = {name: _COORDINATE.fullmatch(name) for name in header}
    return {name: (match[1], match[2] or match[3] or "") for name, match in found.items() if match}


def _named(path: Path, header: list[str]) -> np.ndarray:
    columns, numbering = _coordinates(header), [name for name in _NUMBERING if name in header][:1]
    if len({axis for axis, _ in columns.values()}) < len(columns):
        raise InputError(f"{path} has two columns for one coordinate, among {', '.join(columns)}; remove one")
    units = {unit for _, unit in columns.values()}
    if "" in units and units - {"", "m"}:
        raise InputError(f"{path} gives a unit for only some of {', '.join(columns)}; give it for each")
    table = Table(path, [*numbering, *columns])
    positions = np.zeros((len(table.rows), 3))
    for name, (axis, unit) in columns.items():
        unit = (unit or "m").removeprefix("in_").removesuffix("s")
        if (scale := _METRES.get(_SPELT.get(unit, unit))) is None:
            raise InputError(f"{path}: the unit of column {name} is unknown; use one of {', '.join(_METRES)}")
        positions[:, "xyz".index(axis)] = [table.number(line, name) * scale for line in table.rows]
    return positions[_order(table, numbering[0])] if numbering else positions


def _order(table: Table, column: str) -> np.ndarray:
    """The rows by antenna. The numbers may count from 0 or from 1, and follow a word, as in A3."""
    rows: dict[int, int] = {}
    for row, (line, cells) in enumerate(table.rows.items()):
        if not (match := re.fullmatch(r"[^\W\d]*[ #]?(\d{1,9})(?:[.,]0*)?", cells[column])):
            raise table.error(line, f"{column} must be an antenna's number; got {cells[column]!r:.40}")
        if rows.setdefault(int(match[1]), row) != row:
            raise table.error(line, f"antenna {int(match[1])} is listed twice; remove one")
    first = 0 if 0 in rows else 1
    if missing := [number for number in range(first, first + len(rows)) if number not in rows]:
        raise InputError(f"{table.path} has no row for antenna {missing[0]}; add it")
    return np.array([rows[number] for number in sorted(rows)], int)


def _bare(path: Path, lines: list[str]) -> np.ndarray:
    """Rows of two or three numbers in metres, with no header."""
    _check_no_unit(path, lines)
    for separator in SEPARATORS + " ":
        try:
            rows = [cells for _, cells in split_rows(path, lines, separator)]
            positions = np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in rows], ndmin=2)
        except ValueError:
            continue
        if positions.shape[1] in (2, 3):
            return positions
    raise InputError(f"{path} has no columns x, y and z, and is not two or three plain numbers a row. {_SHAPE}")


def _array(path: Path) -> np.ndarray:
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as an array of numbers: {error}") from None
    if stored.ndim == 2 and stored.shape[1] > 3:
        stored = stored.T
    if stored.dtype.kind not in "fiu" or stored.shape[1:] not in ((2,), (3,)) or len(stored) > _MOST:
        raise InputError(f"{path} holds {stored.dtype} of shape {stored.shape}; save real (antennas, 3), in metres")
    return _unnumbered(path, np.array(stored, float))
