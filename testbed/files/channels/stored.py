"""An array in a file, whose size is known before it is read, and the limits on that size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError
from testbed.files.parts import find_pairs, join_parts

MAX_ENTRIES = 1 << 26
MAX_ARRAYS = 200_000
MAX_DEPTH = 16
MAX_EXPANSION = 100
_MAX_BYTES = 1 << 31
_FREE_BYTES = 1 << 26  # Up to here, a file may be compressed by any factor.


@dataclass(frozen=True, slots=True)
class Stored:
    """An array of numbers that has not been read yet."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[], np.ndarray]
    axes: tuple[str | None, ...] | None = None
    """The axes' roles, as far as the format gives them."""
    antennas: tuple[int, ...] | None = None
    """The antennas' numbers, if the file gives them and some are missing."""
    cells: int = 0
    """How many of the first axes are those of a cell or struct array."""

    @property
    def size(self) -> int:
        """How many numbers it declares."""
        return math.prod(self.shape)


Variables = dict[str, Stored]
"""Arrays by name. Inside a struct or a cell a name is relative: ".H" for a field, and "" for the array itself."""


class Budget:
    """Refuses what a file declares, before memory is taken for it."""

    def __init__(self, file_bytes: int) -> None:
        self._file_bytes, self._arrays = file_bytes, 0

    def check_entries(self, entries: int) -> None:
        """For an array that is about to be read."""
        if entries > MAX_ENTRIES:
            raise InputError(f"it holds {entries:,} numbers; the limit is {MAX_ENTRIES:,}. Split it.")
        self.check_unpacked(8 * entries)

    def check_unpacked(self, size: int) -> None:
        """For `size` bytes that are about to be unpacked at once."""
        self.check_expansion(size)
        if size > _MAX_BYTES:
            raise InputError(f"it unpacks to over {_MAX_BYTES >> 30} GiB, the limit. Save the channels alone.")

    def check_expansion(self, size: int) -> None:
        """For `size` bytes that are about to be unpacked, perhaps piece by piece."""
        if size > max(_FREE_BYTES, MAX_EXPANSION * self._file_bytes):
            raise InputError(
                f"its {self._file_bytes:,} bytes claim to unpack to {size >> 20:,} MiB, and the limit is "
                f"{MAX_EXPANSION}-fold. If it is not damaged, save it without compression."
            )

    def enter(self, arrays: int, depth: int) -> None:
        """For a struct, cell or group of that many members."""
        self._arrays += arrays
        if self._arrays > MAX_ARRAYS:
            raise InputError(
                f"it declares {self._arrays:,} cells, fields or arrays; the limit is {MAX_ARRAYS:,}. "
                "Save the channels as one array."
            )
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested over {MAX_DEPTH} deep, the limit. Save the channels as one array.")


def numeric(shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> Variables:
    """The array under the name "", if it holds numbers or records of a real and an imaginary part."""
    if dtype.kind in "iufc":
        return {"": Stored(tuple(shape), dtype.kind == "c", read)}
    names = dtype.names or ()
    pairs = find_pairs(names) if len(names) == 2 and all(dtype[name].kind in "iuf" for name in names) else []
    if not pairs or pairs[0].form != "re-im" or dtype.itemsize > 32:
        return {}

    def joined() -> np.ndarray:
        records = read()
        return join_parts(records[names[pairs[0].first]], records[names[pairs[0].second]], "re-im")

    return {"": Stored(tuple(shape), True, joined)}


def under(prefix: str, variables: Variables) -> Variables:
    """The same arrays, named from one level further out."""
    return {prefix + name: stored for name, stored in variables.items()}


def stack_cells(shape: Sequence[int], cells: Sequence[Variables]) -> Variables:
    """The members of a MATLAB cell or struct array, given column by column, with each field stacked over them.

    The cell's own axes come first, without those of length 1. Arrays that differ in shape stay apart, as `{3}`.
    """
    by_name: dict[str, dict[int, Stored]] = {}
    for index, cell in enumerate(cells):
        for name, stored in cell.items():
            if stored.size:
                by_name.setdefault(name, {})[index] = stored
    variables = {}
    for name, members in by_name.items():
        if len(members) == 1:
            variables[name] = next(iter(members.values()))
        elif len({_outline(stored.shape) for stored in members.values()}) == 1:
            variables[name] = _stacked(tuple(length for length in shape if length > 1), members)
        else:
            variables |= {f"{{{index + 1}}}{name}": stored for index, stored in members.items()}
    return variables


def _outline(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _stacked(outer: tuple[int, ...], members: dict[int, Stored]) -> Stored:
    inner = next(iter(members.values())).shape
    inner = _outline(inner) if len(inner) == 2 else inner  # MATLAB's vectors have two axes.
    is_complex = any(stored.is_complex for stored in members.values())

    def read() -> np.ndarray:
        values = np.zeros(outer + inner, complex if is_complex else float)  # An empty cell is a blocked user.
        for index, stored in members.items():
            values[np.unravel_index(index, outer, order="F")] = stored.read().reshape(inner)
        return values

    return Stored(outer + inner, is_complex, read, cells=len(outer))
