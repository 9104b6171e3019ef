"""`testbed sweep`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.table import Column, Table

from testbed.cli.common import config_argument, err, json_option, out, print_json, set_option
from testbed.cli.tables import progress_bar

_RATES = {"nmse_db": "NMSE, dB", "uplink_sum_se": "Uplink,\nbit/s/Hz", "downlink_sum_se": "Downlink,\nbit/s/Hz"}
_ERROR_RATES = {
    "uplink": {"uplink_ber": "BER", "uplink_block_error_rate": "Block error rate"},
    "downlink": {"downlink_ber": "BER", "downlink_block_error_rate": "Block error rate"},
}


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
@click.option("--against", multiple=True, metavar="KEY=VALUE", help="Give paired differences from this varied value.")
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
    against: tuple[str, ...],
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
    Repeat a command to resume it, or to add --trials. A point that misses a threshold of [require] makes the exit
    status 1.
    """
    from testbed.studies.sweep import running
    from testbed.studies.sweep.figures import DIFFERENCE

    bar = progress_bar()

    def show(done: int, total: int) -> None:
        if not bar.tasks:
            bar.add_task("Trials", total=total, completed=done)
            if done:
                err.print(f"Resuming: {done} of {total} trials are done.")
        bar.update(bar.task_ids[0], completed=done)

    try:
        with bar:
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
                against=against,
            )
    except KeyboardInterrupt:
        kept = "".join(f" {task.completed:.0f} of {task.total} trials are kept in {folder}." for task in bar.tasks)
        raise click.ClickException(f"the sweep was interrupted.{kept} Repeat the command to resume it.") from None
    if as_json:
        print_json({"points": rows})
    else:
        _print_table(rows, "Means, with 95% intervals", _RATES, "{mean:.1f} +- {half:.1f}".format)
        for direction, columns in _ERROR_RATES.items():
            _print_table(rows, f"{direction.capitalize()} errors", columns, _error_rate)
        columns = {name + DIFFERENCE: title for name, title in _RATES.items()}
        _print_table(rows, f"Paired differences from {', '.join(against)}", columns, "{mean:+.2f} +- {half:.2f}".format)
        if any(row.get("ceiling") for row in rows):
            out.print("The transfer `perfect` is the simulator's truth: a ceiling, and no real method.", soft_wrap=True)
        out.print(f"The CSV and the plot are in {folder}.", soft_wrap=True)
    if failures := [failure for row in rows for failure in row["failures"]]:
        raise click.ClickException("\n".join(failures))


def _print_table(rows: list[dict[str, Any]], title: str, columns: dict[str, str], form: Callable[..., str]) -> None:
    """A row for each point, unless none of them has any of these figures."""
    from testbed.studies.sweep.report import shown_figure, shown_values

    if not any(name in row["figures"] for row in rows for name in columns):
        return
    keys = [Column(key, overflow="fold") for key in rows[0]["values"]]
    headings = (Column(heading, justify="right", overflow="fold") for heading in columns.values())
    table = Table(*keys, *headings, title=title, title_justify="left", box=box.SIMPLE, padding=0)
    for row in rows:
        figures = [shown_figure(row, name) for name in columns]
        cells = [form(**each, half=each["high"] - each["mean"]) if each else "-" for each in figures]
        table.add_row(*shown_values(row).values(), *cells)
    out.print(table)


def _error_rate(mean: float, low: float, high: float, **_: float) -> str:
    text = f"{mean:.1e} [{low:.1e},{high:.1e}]" if mean else f"0, under {high:.1e}" if high else "0"
    return text.replace("e-0", "e-").replace("e+00", "")
