"""A table of channels whose header says what its columns are: pairs of parts, and indices that place each row."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.channels.layout import Layout, Remarks, listing, settle_form
from testbed.files.channels.plain_table import parse_complex
from testbed.files.channels.stored import Budget, Stored
from testbed.files.parts import Pair, find_pairs, join_parts, words
from testbed.files.tables import header_candidates, rows_after

_INDICES = {  # In the order of the axes that they become
    "time": ("time", "frame", "snapshot", "t", "timestamp", "slot"),
    "user": ("user", "ue", "client", "terminal", "link", "k", "sample", "channel", "position", "drop", "realization"),
    "subcarrier": ("subcarrier", "sc", "tone", "bin", "freq", "frequency", "carrier", "f"),
    "row": ("row",),
    "column": ("column", "col"),
    "antenna": ("antenna", "ant", "element", "elem", "port", "m"),
}
_ROLE_OF = {word: role for role, spellings in _INDICES.items() for word in spellings}
_FILLERS = {"index", "idx", "id", "no", "nr", "num", "number", "bs", "tx", "rx", "sub", "s", "hz", "khz", "mhz", "ghz"}
_MAX_SUBCARRIERS = 1 << 15


@dataclass(frozen=True)
class Header:
    """A header row, and the meaning of its columns."""

    line: int
    separator: str
    names: list[str]
    pairs: list[Pair]
    values: list[int]
    """The columns that hold channels: both parts of each pair, or columns of complex cells."""
    indices: dict[int, str]
    """The role of each column that locates a row."""


def find_header(path: Path, lines: list[str]) -> Header | None:
    """The first row that says which columns hold channels, and has numbers under those."""
    for line, separator, names in header_candidates(path, lines):
        pairs = find_pairs(names)
        pairs = [pair for pair in pairs if pair.form == "re-im"] or pairs
        indices = {at: role for at, name in enumerate(names) if (role := _role(name))}
        values = [column for pair in pairs for column in pair[:2]] or _complex_columns(names, indices)
        rows = [cells for _, cells in islice(rows_after(path, lines, line, separator), 3)] if values else []
        numbers = [
            row for row in rows if values[0] < len(row) <= len(names) and parse_complex(row[values[0]]) is not None
        ]
        if numbers and not find_pairs(rows[0]):
            indices = {at: role for at, role in indices.items() if at not in values}
            return Header(line, separator, names, pairs, values, indices)
    return None


def _complex_columns(names: list[str], indices: dict[int, str]) -> list[int]:
    """The one column beside an antenna's index; or numbered ones such as h0, h1 and so on, among others."""
    if "antenna" in indices.values():
        others = [at for at, name in enumerate(names) if at not in indices and name]
        others = others or [at for at, name in enumerate(names) if words(name) == ["channel"]]
        if len(others) == 1:
            return others
    spellings = [_spelling(name) for name in names]
    numbered, count = Counter(spellings).most_common(1)[0]
    if "0" not in numbered or not max(1, len(names) / 2) < count < len(names) - names.count(""):
        return []
    return [at for at, spelling in enumerate(spellings) if spelling == numbered]


def _spelling(name: str) -> str:
    """A name, whatever its number."""
    return re.sub(r"\d+", "0", name)


def read_named_table(
    path: Path, lines: list[str], header: Header, layout: Layout, budget: Budget, remarks: Remarks
) -> Stored:
    """The channels, with an axis for each index that varies, and one for the pairs if there are several."""
    taken = {*header.values, *header.indices}
    others = [name for at, name in enumerate(header.names) if at not in taken and name]
    spellings = {_spelling(header.names[at]) for at in header.values}
    if lone := [name for name in others if _spelling(name) in spellings]:
        raise InputError(f"its column {listing(lone[:1])} has no partner; each antenna needs both of its parts")
    if others:
        remarks.notes.append(f"Columns that are left out: {listing(others)}.")
    cells, labels = _read_rows(path, lines, header)
    values = _joined(cells, header, layout, remarks)
    indices = _varying(header, labels)
    if values.shape[1] == 1 and others and not indices.keys() & {"antenna", "column"}:
        raise InputError(f"no column says which antenna a row is for; call one of {listing(others)} antenna")
    if values.shape[1] > 1 and len(indices) == 1 and indices.keys() <= {"user", "time"}:
        indices = {}  # One label a row only names it.
    if not indices:
        return Stored(values.shape, True, lambda: values)
    return _placed(values, indices, budget)


def _role(name: str) -> str | None:
    kept = [word for word in words(name) if word not in _FILLERS]
    if kept in (["antenna", "row"], ["antenna", "column"], ["ant", "row"], ["ant", "col"]):
        kept = kept[1:]
    return _ROLE_OF.get(kept[0].removesuffix("s")) if len(kept) == 1 else None


class _Labels:
    """A column of indices, as each row's position among the distinct cells."""

    def __init__(self) -> None:
        self.distinct: dict[str, int] = {}
        self.rows = array("q")

    def append(self, cell: str) -> None:
        self.rows.append(self.distinct.setdefault(cell, len(self.distinct)))

    def numbers(self) -> np.ndarray | None:
        """Each row's number, from cells such as 3, 2.4e9 or ant3; None if they are names."""
        cells = list(self.distinct)
        numbers = [parse_complex(cell) for cell in cells]
        if None in numbers and len({re.sub(r"\d+$", "", cell) for cell in cells}) == 1:
            numbers = [parse_complex(re.sub(r"^.*\D", "", cell)) for cell in cells]
        return None if None in numbers else np.array(numbers, complex).real[np.asarray(self.rows)]


def _read_rows(path: Path, lines: list[str], header: Header) -> tuple[np.ndarray, dict[int, _Labels]]:
    numbers, labels = array("d"), {column: _Labels() for column in header.indices}
    width = max(*header.values, *header.indices, 0) + 1
    for line, cells in rows_after(path, lines, header.line, header.separator):
        if cells == header.names:
            continue
        try:
            if not width <= len(cells) <= len(header.names) or not all(cells[column] for column in labels):
                raise ValueError
            if header.pairs:
                numbers.extend([float(cells[column].replace(",", ".")) for column in header.values])
            else:
                for column in header.values:
                    if (value := parse_complex(cells[column])) is None:
                        raise ValueError
                    numbers.extend((value.real, value.imag))
        except ValueError:
            raise InputError(f"{path}, line {line}: every row needs one plain number under each column") from None
        for column, label in labels.items():
            label.append(cells[column])
    return np.frombuffer(numbers).reshape(-1, len(header.pairs or header.values), 2), labels


def _joined(cells: np.ndarray, header: Header, layout: Layout, remarks: Remarks) -> np.ndarray:
    """(rows, pairs, 2) -> (rows, pairs), with the pairs in the order of their numbers."""
    if header.pairs:
        forms = {pair.form for pair in header.pairs}
        if len(forms) > 1 and layout.parts == "auto":
            raise InputError("its columns mix units; give them all in one, or say which with --parts")
        if (
            forms == {"re-im"}
            and layout.parts == "auto"
            and cells.size >= 32
            and cells.min() >= 0
            and cells[..., 1].any()
        ):
            remarks.warnings.append(
                "No real or imaginary part is negative, so they may be shifted. If zero was moved to 0.5, give --parts "
                "unit-range; if not, --parts re-im."
            )
        form = settle_form(forms.pop(), cells[..., 1], "Its columns", layout, remarks)
    elif cells[..., 1].any() or layout.parts == "real":
        form = "re-im"
    else:
        raise InputError("it holds no complex numbers; write each in one cell, as 1.5-2j, or under re and im")
    values = join_parts(cells[..., 0], cells[..., 1], form)
    labels = [pair.label for pair in header.pairs] or [tuple(words(header.names[at])) for at in header.values]
    numbers = [int(found[0]) for label in labels if len(found := list(filter(str.isdecimal, label))) == 1]
    if len(numbers) == len(labels) and sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers))):
        return values[:, np.argsort(numbers)]
    return values


def _varying(header: Header, labels: dict[int, _Labels]) -> dict[str, _Labels]:
    found: dict[str, int] = {}
    for column, role in header.indices.items():
        if len(labels[column].distinct) > 1 and found.setdefault(role, column) != column:
            both = listing([header.names[found[role]], header.names[column]])
            raise InputError(f"two of its columns could number the {role}s: {both}. Rename or remove one.")
    return {role: labels[found[role]] for role in _INDICES if role in found}


def _placed(values: np.ndarray, indices: dict[str, _Labels], budget: Budget) -> Stored:
    positions, shape, rows_needed, antennas = [], [], 1, None
    for role, labels in indices.items():
        numbers = labels.numbers()
        if numbers is None and role not in ("user", "time"):
            raise InputError(f"its {role} column must hold numbers, or names such as {role}3")
        distinct, place = np.unique(labels.rows if numbers is None else numbers, return_inverse=True)
        rows_needed *= len(distinct)
        if role == "subcarrier":
            place = _grid(distinct)[place]
        elif role == "antenna" and (np.diff(distinct) != 1).any():
            antennas = tuple(int(number) for number in distinct)
        positions.append(place)
        shape.append(int(place.max()) + 1)
    budget.check_entries(math.prod(shape) * values.shape[1])
    each = ", ".join(indices)
    if len(np.unique(np.ravel_multi_index(positions, shape))) < len(values):
        raise InputError(f"several rows have the same {each}; remove them, or add a column user, time or subcarrier")
    if len(values) < rows_needed:
        raise InputError(f"it has {len(values):,} rows, and needs {rows_needed:,}: one for each {each}. Add the rest.")
    placed = np.zeros((*shape, values.shape[1]), complex)
    placed[tuple(positions)] = values
    axes: tuple[str | None, ...] = (*indices, None)
    if values.shape[1] == 1:
        placed, axes = placed[..., 0], axes[:-1]
    return Stored(placed.shape, True, lambda: placed, axes, antennas)


def _grid(frequencies: np.ndarray) -> np.ndarray:
    """The positions of rising indices or frequencies on an even grid, which may have gaps."""
    gaps = np.diff(frequencies)
    steps = gaps / gaps.min() if len(gaps) else gaps
    if not (np.abs(steps - steps.round()) < 0.1).all() or steps.sum() >= _MAX_SUBCARRIERS:
        raise InputError(f"its subcarriers lie on no even grid of up to {_MAX_SUBCARRIERS:,}; give their indices")
    return np.concatenate([[0], np.cumsum(steps.round())]).astype(int)
