"""The paper's cost and power models of four base stations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.tables import Table, plain_name
from testbed.files.text import read_toml

UPLINK_SHARE = 1 / 3
_FIGURES, _LARGEST_FIGURE = ("cost", "power"), 1e15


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
        if (name := plain_name(key)) not in parts:
            raise InputError(f"{path}: unknown part {key!r}; choose from {', '.join(parts)}")
        if not isinstance(figures, dict) or not figures.keys() <= set(_FIGURES):
            raise InputError(f"{path}: write {name} = {{ cost = 120, power = 1.5 }}, or one of the two")
        for figure, value in figures.items():
            if type(value) not in (int, float) or not 0 <= value < _LARGEST_FIGURE:
                raise InputError(f"{path}: {name}.{figure} must be a plain number, 0 or more; got {value!r}")
        parts[name] = replace(parts[name], **figures)
    return parts


def _read_csv(path: Path) -> dict[str, Any]:
    table, tables = Table(path, ["part"], _FIGURES), {}
    columns = {column for column in table.header if column.startswith(_FIGURES)}
    if not columns or not columns <= set(_FIGURES):
        raise InputError(f"{path}: name one column cost and one power, with no units; power is in watts")
    for line, row in table.rows.items():
        if not (name := plain_name(row["part"])) or name in tables:
            raise table.error(line, "each row must name a part of its own")
        tables[name] = {figure: table.number(line, figure) for figure in _FIGURES if row[figure]}
    return tables
