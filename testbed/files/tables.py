"""Tables, as spreadsheets and instruments save them: any separator, a title on top, decimal points or commas."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from testbed.errors import InputError
from testbed.files.text import read_text

SEPARATORS = ";\t|,"
_LIMIT_BYTES = 1 << 28
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?") for mark in ".,"}


def read_lines(path: Path) -> list[str]:
    """The lines of a table's file."""
    return read_text(path, _LIMIT_BYTES).replace("\N{MINUS SIGN}", "-").split("\n")


def split_rows(path: Path, lines: Sequence[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and trimmed cells, without empty rows, empty last cells and # comments."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def plain_name(text: str) -> str:
    """A name as it is compared: "LO amplifier" is lo_amplifier, and "Gain (dB)" gain_db."""
    return "_".join(re.findall(r"[^\W_]+", text.casefold()))


class Table:
    """The rows under the header that names all of `required`; `rows` holds each one's cells by line and column."""

    def __init__(self, path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.path, lines = path, read_lines(path)
        self._separator, first, self.header = self._find_header(lines, required, optional)
        if repeated := [name for name in (*required, *optional) if self.header.count(name) > 1]:
            raise InputError(f"{path} has two columns called {repeated[0]}; remove one")
        self.rows: dict[int, dict[str, str]] = {}
        for line, cells in split_rows(path, [""] * first + lines[first:], self._separator):
            if len(cells) > len(self.header):
                raise self.error(line, "it has more cells than the header; put quotes round any cell with a comma")
            if list(map(plain_name, cells)) != self.header:
                named = dict(zip(self.header, cells, strict=False))
                self.rows[line] = {name: named.get(name, "") for name in (*required, *optional)}
        self._decimal_marks = {mark for row in self.rows.values() for mark in map(_decimal_mark, row.values()) if mark}

    def error(self, line: int, problem: str) -> InputError:
        """An error that names a line."""
        return InputError(f"{self.path}, line {line}: {problem}")

    def number(self, line: int, column: str) -> float:
        """A cell as a finite number. Whether 1,200 is over a thousand must show in the table's other cells."""
        cell = self.rows[line][column]
        text = "".join(cell.split())
        marks = {mark} if (mark := _decimal_mark(text)) else self._decimal_marks
        if not marks and "," not in text and self._separator != ";":  # Semicolons go with decimal commas.
            marks = {"."}
        if len(marks) != 1 and any(pattern.fullmatch(text) for pattern in _GROUPED.values()):
            raise self.error(line, f"{column} {cell} may or may not be thousands; ungroup it, or add a decimal")
        grouping = "." if marks == {","} else ","
        if _GROUPED[grouping].fullmatch(text):
            text = text.replace(grouping, "")
        try:
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
        except ValueError:
            pass
        raise self.error(line, f"{column} must be a plain number, with no unit; got {cell!r:.40}")

    def _find_header(
        self, lines: list[str], required: Sequence[str], optional: Sequence[str]
    ) -> tuple[str, int, list[str]]:
        for number, line in enumerate(lines[:1000], 1):
            for separator in SEPARATORS:
                for _, cells in split_rows(self.path, [line.lstrip("# ")], separator):
                    if len(header := list(map(plain_name, cells))) > 1 and set(required) <= set(header):
                        return separator, number, header
        raise InputError(f"{self.path} has no header; it needs a row that names {', '.join((*required, *optional))}")


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that a number gives away; None for 1,200, for 12 and for words."""
    if not re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text := "".join(text.split())):
        return None
    marks = re.findall("[.,]", text)
    if len(marks) > 1:
        return marks[-1] if marks[-1] != marks[0] else {".": ",", ",": "."}[marks[0]]
    return marks[0] if marks and not _GROUPED[marks[0]].fullmatch(text) else None
