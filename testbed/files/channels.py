"""Reads channels from .npy, .npz, .mat (v7.3 too) and CSV, and finds their axes."""

import csv
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from testbed.errors import InputError
from testbed.files.text import read_text

_MAX_ENTRIES = 1 << 26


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
    """Cells such as 1.5-2j or 1.5-2i. Lines of text may stand above the numbers."""
    lines = read_text(path, 1 << 28).split("\n")
    last = next((line for line in reversed(lines) if line.strip(" ,;\t")), "")
    delimiter = next((mark for mark in ";\t" if mark in last), ",")
    rows: list[list[complex]] = []
    for number, cells in enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1):
        texts = ["".join(cell.split()).replace(",", ".").replace("\u2212", "-").replace("i", "j") for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        parsed = [value for value in map(_number, texts) if value is not None]
        if not texts or not (parsed or rows):
            continue
        if len(parsed) != len(texts) or (rows and len(parsed) != len(rows[0])):
            raise InputError(f"{path}, line {number}: every row needs the same count of numbers such as 1.5-2j")
        rows.append(parsed)
    values = np.array(rows, complex)
    if not values.imag.any():
        raise InputError(f"{path} holds no complex numbers; write each entry in one cell, as 1.5-2j")
    return values if values[0].imag.any() else values[1:]  # A real first row is a header of column numbers.


def _number(text: str) -> complex | None:
    try:
        return complex(text)
    except ValueError:
        return None
