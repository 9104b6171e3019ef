"""A sweep's figures as CSV and plots."""

import csv
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.studies.sweep.figures import DIFFERENCE, LABELS, STATISTICS, Row, is_error_rate

_PANELS_ACROSS = 3
_ROUNDING = 1e-6
_DODGE = 0.12
"""Between the curves at one named value, where they would hide each other's intervals."""


def save(rows: list[Row], folder: Path, against: str = "") -> None:
    """Write sweep.csv, sweep.png and sweep.pdf; and differences.png and .pdf if there is a reference, `against`."""
    names, differences = (
        [name + ending for name in LABELS if any(name + ending in row["figures"] for row in rows)]
        for ending in ("", DIFFERENCE)
    )
    columns = [(name, part) for name in names + differences for part in STATISTICS]
    with (folder / "sweep.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*rows[0]["values"], *map("_".join, columns)])
        for row in rows:
            cells = [row["figures"].get(name, {}).get(part, math.nan) for name, part in columns]
            writer.writerow([*row["values"].values(), *("" if math.isnan(cell) else cell for cell in cells)])
    if not any(row["figures"].get("drop_rate", {}).get("mean") for row in rows):
        names, differences = ([name for name in each if "drop_rate" not in name] for each in (names, differences))
    plots = {"sweep": draw(rows, names), "differences": None}
    if differences:
        plots["differences"] = draw(rows, differences, f"Paired differences from {against}")
    for stem, figure in plots.items():
        for path in (folder / f"{stem}.png", folder / f"{stem}.pdf"):
            if figure:
                figure.savefig(path, dpi=150)
            else:
                path.unlink(missing_ok=True)  # It would be of other trials.


def draw(rows: list[Row], names: list[str], title: str = "") -> Figure:
    """A panel for each figure. The first key runs along the axis, and each combination of the others is a curve."""
    lines = math.ceil(len(names) / _PANELS_ACROSS)
    figure = Figure(figsize=(12, 3.2 * lines + 0.6), layout="constrained")
    for at, name in enumerate(names):
        _plot(axes := figure.add_subplot(lines, _PANELS_ACROSS, at + 1), rows, name)
    if len(rows[0]["values"]) > 1:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if title:
        figure.suptitle(_plain(title))
    return figure


def shown_values(row: Row) -> dict[str, str]:
    """A point's values as tables and plots give them, in which the ceiling is marked."""
    return {
        key: f"{value} (ceiling)" if key == "processing.transfer" and row.get("ceiling") else value
        for key, value in row["values"].items()
    }


def shown_figure(row: Row, name: str) -> dict[str, float]:
    """One figure of a point; empty if it has none. The NMSE of the truth is only rounding."""
    return {} if row.get("ceiling") and name.startswith("nmse") else row["figures"].get(name, {})


def _plot(axes: Axes, rows: list[Row], name: str) -> None:
    first, *others = rows[0]["values"]
    texts = list(dict.fromkeys(shown_values(row)[first] for row in rows))
    try:
        places, named = {text: float(text) for text in texts}, False
    except ValueError:
        places, named = {text: float(at) for at, text in enumerate(texts)}, True
        axes.set_xticks(range(len(texts)), map(_plain, texts))
        axes.set_xlim(-0.5, len(texts) - 0.5)
    curves: dict[str, list[Any]] = defaultdict(list)
    for row in rows:
        values, figure = shown_values(row), shown_figure(row, name)
        label = _plain(", ".join(f"{key} = {values[key]}" for key in others))
        curves[label].append((places[values[first]], *(figure.get(part, math.nan) for part in STATISTICS[:3])))
    logarithmic = is_error_rate(name) and any(high > 0 for curve in curves.values() for *_, high in curve)
    for at, (label, curve) in enumerate(curves.items()):
        x, mean, low, high = np.array(sorted(curve)).T
        x += named * min(_DODGE, 0.6 / len(curves)) * (at - (len(curves) - 1) / 2)
        clean = logarithmic & (mean == 0)  # Only an upper limit is known, and a triangle points down from it.
        mean[clean] = math.nan
        bars = abs(np.array([mean - low, high - mean]))
        drawn = axes.errorbar(x, mean, bars, fmt="o" if named else "o-", markersize=4, capsize=3, label=label)
        axes.plot(x[clean], high[clean], "v", color=drawn.lines[0].get_color(), fillstyle="none")
    axes.set(xlabel=first, ylabel=LABELS[name.removesuffix(DIFFERENCE)])
    axes.grid(alpha=0.3)
    if logarithmic:
        axes.set_yscale("log")
    elif name.endswith(DIFFERENCE):
        if max(map(abs, axes.get_ylim())) < _ROUNDING:
            axes.set_ylim(-1, 1)
        axes.axhline(0, color="0.4", linewidth=0.8)
    elif not name.endswith("_db"):
        axes.set_ylim(bottom=max(axes.get_ylim()[0], -0.02 * axes.get_ylim()[1]))


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # Matplotlib would read mathematics.
