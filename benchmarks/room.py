"""The rate that each method delivers in the preset `lab`, against walking speed and against the burst interval.

python -m benchmarks.room FOLDER [--figure FILE] [--trials N] [--workers N] [--only CURVE ...]

Each curve is a sweep at link level, kept in FOLDER, so the same command resumes the work or adds trials.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import NullLocator

import testbed

_FRAMES = 30
_ALL_WALK = ("sim.room.walkers=[0,1,2,3]", "frame.access_period=100", "sim.frame_interval=1e-3")
_PERFECT_CHAINS = ("sim.chains.gain_spread_db=0", "sim.chains.random_phase=false", "sim.chains.delay_spread=0")


class Curve(NamedTuple):
    """A method, as changes to the preset, and how it is drawn."""

    label: str
    overrides: tuple[str, ...]
    style: str


class Panel(NamedTuple):
    """One key that is varied."""

    title: str
    key: str
    label: str
    ticks: tuple[float, ...]
    unit: float
    """Of the ticks, in that of the key."""
    overrides: tuple[str, ...] = ()


# The methods that rest on calibration get a perfect one, free of charge, so that they show their best.
CURVES = {
    "fused": Curve("fused", (), "C3o-"),
    "held": Curve("fused, no prediction", ("processing.prediction=false",), "C3o:"),
    "feedback": Curve("feedback", ("processing.transfer=feedback",), "C0s-"),
    "uncalibrated": Curve("none", ("processing.transfer=none",), "C7x-"),
    "none": Curve("none, perfect chains", ("processing.transfer=none", *_PERFECT_CHAINS), "C7v--"),
    "R": Curve(
        "auto with R, perfect chains",
        ("processing.transfer=auto", "frame.schedule=BGPUNGRD", *_PERFECT_CHAINS),
        "C1d--",
    ),
}
PANELS = (
    Panel(
        "4 ms between bursts",
        "sim.room.speed",
        "Walking speed, m/s",
        (0, 0.15, 0.5, 1.2, 3),
        1,
        ("sim.burst_interval=4e-3",),
    ),
    Panel("Walking at 0.5 m/s", "sim.burst_interval", "Burst interval, ms", (1, 2, 5, 20, 50), 1e-3),
)


def delivered(folder: Path, curve: str, panel: Panel, trials: int, workers: int) -> list[float]:
    """The downlink's mean goodput at each tick, in Mbit/s of air time, that of the reports included."""
    points = testbed.sweep(
        "lab",
        vary={panel.key: [tick * panel.unit for tick in panel.ticks]},
        out=folder / f"{curve}-{panel.key}",
        overrides=[*_ALL_WALK, *CURVES[curve].overrides, *panel.overrides],
        level="link",
        trials=trials,
        frames=_FRAMES,
        workers=workers,
    )
    return [point["figures"]["downlink_goodput"]["mean"] / 1e6 for point in points]


def _draw(path: Path, rates: dict[Panel, dict[str, list[float]]]) -> None:
    figure = Figure(figsize=(9, 4.2), layout=ConstrainedLayoutEngine(wspace=0.06))
    for axes, (panel, curves) in zip(figure.subplots(1, len(rates), sharey=True), rates.items(), strict=True):
        for name, values in curves.items():
            axes.plot(panel.ticks, values, CURVES[name].style, label=CURVES[name].label, clip_on=False)
        axes.set_xscale("symlog", linthresh=min(tick for tick in panel.ticks if tick), linscale=0.4)
        axes.set_xticks(panel.ticks, [f"{tick:g}" for tick in panel.ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(title=panel.title, xlabel=panel.label, xlim=(panel.ticks[0], panel.ticks[-1]))
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="Downlink goodput, Mbit/s of air time", ylim=(0, None))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print a line for each curve of each panel."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=CURVES, default=list(CURVES))
    options = parser.parse_args()
    rates: dict[Panel, dict[str, list[float]]] = {panel: {} for panel in PANELS}
    for panel, curves in rates.items():
        print(f"\n{panel.title}\n{panel.label:<30}" + "".join(f"{tick:7g}" for tick in panel.ticks))
        for name in options.only:
            curves[name] = delivered(options.folder, name, panel, options.trials, options.workers)
            print(f"{CURVES[name].label:<30}" + "".join(f"{rate:7.1f}" for rate in curves[name]), flush=True)
    if options.figure:
        _draw(options.figure, rates)


if __name__ == "__main__":
    main()
