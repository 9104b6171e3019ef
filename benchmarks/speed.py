"""Prints the speed table, every ratio from this one run: `python -m benchmarks.speed [OPTIONS] [PART ...]`.

The parts are release, live, cold, steady, scaling and kernels; all of them run if none is named.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import click

from benchmarks import frames, live, mnomp, modem, scaling, wideband
from benchmarks.baseline import HERE, RELEASE, Checkout, released_sources
from benchmarks.timing import Row, median_seconds
from testbed.nodes import local_fleet
from testbed.runs.experiment import Experiment
from tests.simulated import experiment

PARTS = ("release", "live", "cold", "steady", "scaling", "kernels")
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def orchestration() -> Row:
    """The default frame through a node process, against the same frame by direct calls."""
    direct = experiment()
    with local_fleet(direct.config) as fleet:
        remote = Experiment(direct.config, fleet)
        rivals = (lambda: direct.run_frame(0), lambda: remote.run_frame(0))
        called, sent = median_seconds(*rivals, rounds=40, clock=time.perf_counter)
    baseline, overhead = f"direct calls, {1e3 * called:.0f} ms", sent / called - 1
    return Row("A whole frame through ZeroMQ", baseline, f"{overhead:.0%} overhead", "under 25%", overhead < 0.25)


def help_time() -> Row:
    """From the shell, with Python's own start."""
    command = [sys.executable, "-m", "testbed", "--help"]
    (seconds,) = median_seconds(lambda: subprocess.check_output(command), clock=time.perf_counter)
    return Row("`testbed --help`", "", f"{seconds:.2f} s", "0.3 s", seconds < 0.3)


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--data", type=_FOLDER, help="Holds tr38901/channels.npz. Without it, generated channels stand in.")
@click.option("--baseline", type=_FOLDER, help=f"The sources of {RELEASE}, if they are not to come from git.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the receivers and the noise.")
def main(parts: tuple[str, ...], data: Path | None, baseline: Path | None, seed: int) -> None:
    """Print Markdown."""
    if data and not (data / "tr38901" / "channels.npz").is_file():
        raise click.UsageError(f"{data} holds no tr38901/channels.npz; name the folder above tr38901, or none")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sources = baseline or released_sources(scratch / "sources")
        ours, released = Checkout(HERE, scratch / "ours"), Checkout(sources, scratch / "released") if sources else None
        click.echo(f"The four scenes are {f'read from {data}' if data else 'generated, since --data names no folder'}.")
        if released is None:
            click.echo(f"Nothing is compared with {RELEASE}, which is not in the git history. Name it with --baseline.")
        tables: dict[str, Callable[[], Iterable[Row]]] = {
            "release": lambda: frames.release_rows(ours, released) if released else [],
            "live": lambda: live.rows(ours, released, seed) if released else [],
            "cold": lambda: wideband.rows(data, released, seed),
            "steady": lambda: frames.steady_rows(data, seed),
            "scaling": scaling.rows,
            "kernels": lambda: [*mnomp.rows(), *modem.rows(), orchestration(), help_time()],
        }
        click.echo("\n| Work | Baseline | Measured | Target | Met |\n|---|---|---|---|---|")
        for row in (row for part in PARTS if part in parts or not parts for row in tables[part]()):
            met = "" if row.met is None else "yes" if row.met else "no"
            click.echo(f"| {row.work} | {row.baseline} | {row.measured} | {row.target} | {met} |")


if __name__ == "__main__":
    main()
