"""`testbed run`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from testbed.cli.common import config_argument, err, json_option, set_option
from testbed.cli.tables import finish, progress_bar
from testbed.errors import InputError


@click.command()
@config_argument
@click.option("--frames", type=click.IntRange(1), help="How many; 20, or as many as --baseline or payload.file has.")
@set_option
@click.option("--record", type=click.Path(path_type=Path), metavar="DIR", help="Record the run in this new folder.")
@click.option("--watch", is_flag=True, help="Serve the live view on loopback while the run lasts.")
@click.option(
    "--baseline", type=click.Path(path_type=Path), metavar="FILE", help="Fail if worse than this earlier run's JSON."
)
@click.option("--tolerance", type=float, metavar="PERCENT", help="Of --baseline; 2 when left out.")
@json_option
def run(
    source: str,
    frames: int | None,
    overrides: tuple[str, ...],
    record: Path | None,
    watch: bool,
    baseline: Path | None,
    tolerance: float | None,
    as_json: bool,
) -> None:
    """Run frames and print the link's figures.

    CONFIG is a TOML file, or a preset such as paper (the default), lab or live. A threshold such as
    --set require.max_downlink_ber=1e-3 makes a run that misses it exit with status 1, as does a figure that is worse
    than in --baseline. Ctrl-C prints the figures of the finished frames, and is how a run with live traffic ends.
    """
    from testbed.config import load_config

    if tolerance is not None and baseline is None:
        raise InputError("--tolerance has no effect without --baseline; name an earlier run's JSON too")
    config = load_config(source, overrides)
    from testbed.runs.memory import check_memory

    check_memory(config)  # Before the slow imports, so that a refusal comes at once.
    from testbed.metrics.baseline import TOLERANCE, Baseline
    from testbed.metrics.results import FrameResult
    from testbed.runs.running import Run

    earlier = Baseline(baseline, TOLERANCE if tolerance is None else tolerance) if baseline else None
    running, interrupted = Run(config, frames, earlier), False
    try:
        with ExitStack() as stack:
            view = None
            if watch:
                from testbed.view.live import live_view

                view = stack.enter_context(live_view(config, running.planned or 0))
                err.print(f"Live view: {view.url}", soft_wrap=True)
            bar = stack.enter_context(progress_bar())
            task = bar.add_task("Frames", total=running.planned)

            def advance(result: FrameResult) -> None:
                bar.advance(task)
                if view:
                    view.add(result)

            running.go(record, advance)
    except KeyboardInterrupt:
        interrupted = True
    figures = running.figures(interrupted)
    if not figures["frames"]["scheduled"]:
        raise click.Abort
    try:
        finish(figures, as_json)
    finally:  # Below the tables, and above the failures.
        if "baseline" in figures:
            _print_comparison(figures["baseline"])


def _print_comparison(comparison: dict[str, Any]) -> None:
    """What is worse is among the run's failures, and is printed with those."""
    from testbed.metrics.baseline import describe

    moved = comparison["moved"]
    count = {0: "no figure", 1: "1 figure"}.get(len(moved), f"{len(moved)} figures")
    err.print(f"Against the baseline, {count} moved by more than the tolerance of {comparison['tolerance']:g}%.")
    for change in (each for each in moved if not each["worse"]):
        err.print(describe(change), soft_wrap=True)
