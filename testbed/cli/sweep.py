"""`testbed sweep`."""

from pathlib import Path
from typing import Any

import click
from rich import box
from rich.table import Column, Table

from testbed.cli.common import config_argument, err, json_option, out, print_json, set_option
from testbed.cli.tables import progress_bar

_SHOWN = {"nmse_db": "NMSE, dB", "uplink_sum_se": "Uplink, bit/s/Hz", "downlink_sum_se": "Downlink, bit/s/Hz"}


@click.command()
@config_argument
@click.option(
    "--vary",
    "varied",
    multiple=True,
    required=True,
    metavar="KEY=A,B,C",
    help="An axis, also as KEY=FIRST:LAST:STEP; may be repeated.",
)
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
    from testbed.studies.sweep import running

    with progress_bar() as bar:

        def show(done: int, total: int) -> None:
            if not bar.tasks:
                bar.add_task("Trials", total=total, completed=done)
                if done:
                    err.print(f"Resuming: {done} of {total} trials are done.")
            bar.update(bar.task_ids[0], completed=done)

        rows = running.sweep(
            source,
            vary=varied,
            out=folder,
            overrides=overrides,
            level=level,
            trials=trials,
            frames=frames,
            workers=workers,
            cluster=cluster,
            on_progress=show,
        )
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
