"""`testbed sweep`."""

from contextlib import closing
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.table import Column, Table

from testbed.cli.common import config_argument, err, json_option, out, print_json, set_option
from testbed.cli.tables import progress_bar
from testbed.errors import InputError

_SHOWN = {"nmse_db": "NMSE, dB", "uplink_sum_se": "Uplink, bit/s/Hz", "downlink_sum_se": "Downlink, bit/s/Hz"}


@click.command()
@config_argument
@click.option("--vary", "varied", multiple=True, required=True, metavar="KEY=A,B,C", help="An axis; may be repeated.")
@click.option(
    "--out", "folder", type=click.Path(path_type=Path), required=True, metavar="DIR", help="New, or to resume."
)
@set_option
@click.option(
    "--level", type=click.Choice(["channel", "link"]), default="channel", show_default=True, help="What runs."
)
@click.option("--trials", type=click.IntRange(2, 10**6), default=20, show_default=True, help="At each point.")
@click.option("--frames", type=click.IntRange(1), default=1, show_default=True, help="In each trial.")
@click.option("--workers", type=click.IntRange(1, 1024), help="Local processes; one for each core when left out.")
@click.option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@json_option
def sweep(
    source: str,
    varied: tuple[str, ...],
    folder: Path,
    overrides: tuple[str, ...],
    level: str,
    trials: int,
    frames: int,
    workers: int | None,
    cluster: str | None,
    as_json: bool,
) -> None:
    """Run a grid of config keys, and save means with 95% confidence intervals as CSV and a plot.

    The channel level adds noise to the true channel; the link level sends every sample through the simulated radios.
    Repeat a command to resume it, or to add --trials.
    """
    from testbed.studies.sweep.grid import build_grid
    from testbed.studies.sweep.journal import open_journal
    from testbed.studies.sweep.report import intervals, save
    from testbed.studies.sweep.workers import on_cluster, on_cores

    if cluster and workers:
        raise InputError("--workers counts local processes, and a cluster has its own; leave one of the two out")
    points = build_grid(source, overrides, varied, level)
    configs = [point.config.model_dump_json() for point in points]
    with open_journal(folder, points, level, frames) as journal, progress_bar() as bar:
        wanted = [(at, trial) for trial in range(trials) for at in range(len(points))]
        tasks = [(at, trial, configs[at], level, frames) for at, trial in wanted if (at, trial) not in journal.done]
        if kept := len(wanted) - len(tasks):
            err.print(f"Resuming: {kept} of {len(wanted)} trials are done.")
        progress = bar.add_task("Trials", total=len(wanted), completed=kept)
        with closing(on_cluster(tasks, cluster) if cluster else on_cores(tasks, workers)) as outcomes:
            for outcome in outcomes:
                journal.add(*outcome)
                bar.advance(progress)
        rows = [
            {"values": point.values, "figures": intervals([journal.done[at, trial] for trial in range(trials)])}
            for at, point in enumerate(points)
        ]
        save(rows, folder)
    if as_json:
        print_json({"points": rows})
    else:
        out.print(_table(rows))
        out.print(f"The CSV and the plot are in {folder}.", soft_wrap=True)


def _table(rows: list[dict[str, Any]]) -> Table:
    keys = [Column(key, overflow="fold") for key in rows[0]["values"]]
    table = Table(*keys, *(Column(title, justify="right") for title in _SHOWN.values()), box=box.SIMPLE)
    for row in rows:
        figures = [row["figures"].get(name) for name in _SHOWN]
        cells = [f"{each['mean']:.1f} +- {each['high'] - each['mean']:.1f}" if each else "-" for each in figures]
        table.add_row(*row["values"].values(), *cells)
    return table
