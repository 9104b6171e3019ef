"""Reads channels from .npy, .npz, .mat (v7.3 too) and CSV, and finds their axes."""

import re
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from testbed.errors import InputError
from testbed.files.tables import SEPARATORS, plain_name, read_lines, split_rows

_MAX_ENTRIES = 1 << 26
_PART = re.compile(r"(?<![a-z])(re|real|im|imag)(?![a-z])")


def read_channels(
    path: Path,
    variable: str | None = None,
    antenna_axis: int | None = None,
    subcarrier_axis: int | None = None,
    antennas: int | None = None,
) -> np.ndarray:
    """(channels, subcarriers, antennas) complex; one subcarrier unless `subcarrier_axis` is given.

    Without `antenna_axis`, that axis is the only one of length `antennas`, or the only one longer than 1.
    """
    values = _array(path, variable)
    if antenna_axis is None:
        others = [axis for axis in range(values.ndim) if axis != subcarrier_axis]
        fitting = [axis for axis in others if (values.shape[axis] == antennas if antennas else values.shape[axis] > 1)]
        if len(fitting) != 1:
            raise InputError(
                f"{path} has shape {values.shape}, and {'several' if fitting else 'none'} of those axes could be the "
                f"{f'{antennas} ' if antennas else ''}antennas. Give their number, or --antenna-axis."
            )
        antenna_axis = fitting[0]
    try:
        values = values[..., None] if subcarrier_axis is None else values
        axis = antenna_axis - (antenna_axis < 0 and subcarrier_axis is None)
        values = np.moveaxis(values, (-1 if subcarrier_axis is None else subcarrier_axis, axis), (-2, -1))
    except ValueError as error:
        raise InputError(f"{path}: the antenna and subcarrier axes must be two different axes of the array") from error
    return values.reshape(-1, *values.shape[-2:]).astype(complex)


def _array(path: Path, variable: str | None) -> np.ndarray:
    try:
        arrays = {name: a for name, a in _variables(path).items() if a.dtype.kind in "iufc" and a.size > 1}
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"cannot read {path}: {error}. Give a whole .npy, .npz, .mat or .csv of numbers.") from error
    names = [variable] if variable else [name for name, a in arrays.items() if a.dtype.kind == "c"] or list(arrays)
    if len(names) != 1 or names[0] not in arrays:
        raise InputError(f"{path} holds these arrays: {', '.join(arrays) or 'none'}. Name one with --variable.")
    values = arrays[names[0]]
    if values.size > _MAX_ENTRIES:
        raise InputError(f"{path} holds {values.size:,} numbers; the limit is {_MAX_ENTRIES:,}. Split it.")
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinity; remove those channels, or leave out unmeasured antennas")
    return values


def _variables(path: Path) -> dict[str, np.ndarray]:
    match path.suffix.casefold():
        case ".npy":
            return {"channel": np.load(path, mmap_mode="r", allow_pickle=False)}
        case ".npz":
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        case ".mat" if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return {name: _from_matlab(item[()]) for name, item in file.items() if isinstance(item, h5py.Dataset)}
        case ".mat":
            return {name: item for name, item in scipy.io.loadmat(str(path)).items() if isinstance(item, np.ndarray)}
        case ".csv" | ".tsv" | ".txt":
            return {"channel": _table(path)}
    raise ValueError("its ending is unknown")


def _from_matlab(stored: np.ndarray) -> np.ndarray:
    """Version 7.3 reverses the axes, and keeps complex numbers as pairs."""
    stored = np.asarray(stored).T
    return stored["real"] + 1j * stored["imag"] if stored.dtype.names == ("real", "imag") else stored


def _table(path: Path) -> np.ndarray:
    """Cells such as 1.5-2j or 1.5-2i, or pairs of columns headed re and im. Text may stand above the numbers."""
    lines = read_lines(path)
    last = next((line for line in reversed(lines) if line.strip(f" {SEPARATORS}") and line[0] != "#"), "")
    header: list[str] = []
    rows: list[list[complex]] = []
    for line, cells in split_rows(path, lines, next((mark for mark in SEPARATORS if mark in last), " ")):
        parsed = [value for value in map(_number, cells) if value is not None]
        if not rows and (not parsed or not cells[0]):  # A row of labels, or of numbers beside an empty corner.
            header = cells
        elif len(parsed) != len(cells) or (rows and len(parsed) != len(rows[0])):
            raise InputError(f"{path}, line {line}: every row needs the same count of numbers such as 1.5-2j")
        else:
            rows.append(parsed)
    values = np.array(rows, complex)
    parts = "".join(name[0] for cell in header for name in _PART.findall(plain_name(cell))[:1])
    if rows and not values.imag.any() and parts == "ri" * (len(rows[0]) // 2) and len(parts) == len(header):
        values = np.ascontiguousarray(values.real).view(complex)
    elif rows:
        _check_labels(path, header, len(rows[0]))
    if not values.imag.any():
        raise InputError(f"{path} holds no complex numbers; write each in one cell, as 1.5-2j, or under re and im")
    if len(header) == values.shape[1] and (not header[0] or _numbers_others(values[:, 0])):
        values = values[:, 1:]
    return values[1:] if _numbers_others(values[0]) else values


def _check_labels(path: Path, header: list[str], columns: int) -> None:
    """Columns are taken as they stand, so labels such as h2, h1, h0 must not say otherwise."""
    labels = [int(found[0]) for cell in header if len(found := re.findall(r"\d{1,9}", cell)) == 1]
    if len(labels) == len(header) > 1 and (labels != sorted(labels) or len(labels) != columns):
        raise InputError(
            f"{path}: its columns do not follow their labels in rising order; sort them, or drop the labels"
        )


def _numbers_others(values: np.ndarray) -> bool:
    """Whether a row or column holds only distinct indices."""
    return len(set(values.tolist())) == len(values) > 1 and bool((values == np.abs(values).round()).all())


def _number(cell: str) -> complex | None:
    text = "".join(cell.split()).replace(",", ".").replace("+-", "-").replace("i", "j")
    try:
        return complex(text) if any(map(str.isdigit, text)) else None
    except ValueError:
        return None
