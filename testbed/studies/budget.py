"""The paper's cost and power models of four base stations."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.text import read_text, read_toml

UPLINK_SHARE = 1 / 3
_LARGEST_FIGURE = 1e15


@dataclass(frozen=True)
class Budget:
    """Of one part or of a whole base station: a cost (USD in the paper's list) and a power in watts."""

    cost: float
    power: float


PARTS = {
    "pa": Budget(50, 3.68),
    "pa_driver": Budget(30, 0.85),
    "lna": Budget(27, 0.33),
    "switch": Budget(27, 0.1),
    "mixer": Budget(24, 0),
    "lo_amplifier": Budget(30, 0.6),
    "phase_shifter": Budget(170, 0),
    "if_tx": Budget(140, 1.75),
    "if_rx": Budget(140, 1.25),
    "dac": Budget(55, 2.07),
    "adc": Budget(451, 2.82),
}
"""The paper's 28 GHz testbed."""


def budgets(
    antennas: int, receivers: int, parts: Mapping[str, Budget] = PARTS, uplink_share: float = UPLINK_SHARE
) -> dict[str, Budget]:
    """By architecture. The hybrids have `receivers` chains; power is the mean over uplink and downlink time."""
    if receivers > antennas:
        raise InputError(f"{receivers} receivers are more than {antennas} antennas; lower --receivers")
    if not 0 <= uplink_share <= 1:
        raise InputError(f"the uplink's share of the time must be from 0 to 1; got {uplink_share}")

    def total(dacs: int, adcs: int, lnas: int, switches: int, shifters: int) -> Budget:
        both = {"phase_shifter": shifters}
        sending = both | {"pa": antennas, "pa_driver": antennas}
        sending |= dict.fromkeys(("mixer", "lo_amplifier", "if_tx", "dac"), dacs)
        receiving = both | {"lna": lnas, "switch": switches}
        receiving |= dict.fromkeys(("mixer", "lo_amplifier", "if_rx", "adc"), adcs)
        # A part that serves both directions is bought once.
        cost = sum(part.cost * max(sending.get(name, 0), receiving.get(name, 0)) for name, part in parts.items())
        down, up = (sum(parts[name].power * count for name, count in on.items()) for on in (sending, receiving))
        return Budget(cost, (1 - uplink_share) * down + uplink_share * up)

    return {
        "asymmetric": total(antennas, receivers, receivers, receivers, 0),
        "full_digital": total(antennas, antennas, antennas, antennas, 0),
        "full_hybrid": total(receivers, receivers, antennas, 2 * antennas, antennas * receivers),
        "subarray_hybrid": total(receivers, receivers, antennas, 2 * antennas, antennas),
    }


def read_parts(path: Path) -> dict[str, Budget]:
    """The paper's list, changed by a table of part, cost and power, or by TOML such as `adc = { cost = 120 }`."""
    parts = dict(PARTS)
    tables = _read_csv(path) if path.suffix.casefold() in (".csv", ".tsv") else read_toml(path)
    if (version := tables.pop("version", 1)) != 1:
        raise InputError(f"{path} has version {version!r}, but this release reads version 1; upgrade asymimo")
    if not tables:
        raise InputError(f"{path} lists no parts; add one, or leave --parts out for the paper's")
    for key, figures in tables.items():
        if (name := _name(key)) not in parts:
            raise InputError(f"{path}: unknown part {key!r}; choose from {', '.join(parts)}")
        if not isinstance(figures, dict) or not figures.keys() <= {"cost", "power"}:
            raise InputError(f"{path}: write {name} = {{ cost = 120, power = 1.5 }}, or one of the two")
        for figure, value in figures.items():
            if type(value) not in (int, float) or not 0 <= value < _LARGEST_FIGURE:
                raise InputError(f"{path}: {name}.{figure} must be a plain number, 0 or more; got {value!r}")
        parts[name] = replace(parts[name], **figures)
    return parts


def _read_csv(path: Path) -> dict[str, Any]:
    lines = read_text(path).splitlines()
    for delimiter in ",;\t|":
        try:
            rows = [
                [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            ]
        except csv.Error as error:
            raise InputError(f"{path} is not valid CSV: {error}") from None
        for at, row in enumerate(rows):  # A title may stand above the header.
            header = [_name(cell) for cell in row]
            if "part" in header and {"cost", "power"} & set(header):
                return _figures(path, header, rows[at + 1 :], delimiter)
    raise InputError(f"{path} has no header; start it with the line: part,cost,power")


def _figures(path: Path, header: list[str], rows: list[list[str]], delimiter: str) -> dict[str, Any]:
    if any(
        header.count(name) > 1 or (name != column and column.startswith(name))
        for name in ("cost", "power")
        for column in header
    ):
        raise InputError(f"{path}: name one column cost and one power, with no units; power is in watts")
    tables: dict[str, Any] = {}
    for row in rows:
        if not any(row) or row[0].startswith("#") or [_name(cell) for cell in row] == header:
            continue
        cells = dict(zip(header, row, strict=False))
        if not (name := _name(cells.get("part", ""))):
            raise InputError(f"{path}: the row {delimiter.join(row)!r} names no part; name it, or remove it")
        if name in tables or any(row[len(header) :]):
            raise InputError(f"{path}: {name} must have one row, with no more cells than the header")
        tables[name] = {key: _number(cells[key], delimiter) for key in ("cost", "power") if cells.get(key)}
    return tables


def _number(text: str, delimiter: str) -> float | str:
    """The text itself if it is no number, or if its mark could as well group thousands."""
    if re.fullmatch(r"[1-9]\d{0,2}[,.]\d{3}" if delimiter == ";" else r"[1-9]\d{0,2},\d{3}", text):
        return text
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text


def _name(text: str) -> str:
    return "_".join(text.casefold().split())
