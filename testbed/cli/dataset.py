"""`testbed dataset`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from testbed.cli.common import config_argument, json_option, new_file, out, print_json, set_option
from testbed.cli.tables import progress_bar

_BATCH = 64


@click.command()
@config_argument
@click.option("--out", "target", type=click.Path(path_type=Path), required=True, help="A new .npz or .h5 file.")
@click.option("--count", type=click.IntRange(1), help="How many pairs; all that a recording or a file holds.")
@click.option("--steps", type=click.IntRange(1), help="Make each a sequence of so many looks at one user.")
@click.option("--interval", type=float, metavar="SECONDS", help="Between steps; sim.frame_interval when left out.")
@set_option
@json_option
def dataset(
    source: str,
    target: Path,
    count: int | None,
    steps: int | None,
    interval: float | None,
    overrides: tuple[str, ...],
    as_json: bool,
) -> None:
    """Save pairs of pilots and whole channels, to train a transfer or a predictor on.

    CONFIG is a TOML file or a preset, whose channel is drawn without running the link; or a recording, whose soundings
    are taken. The set may be larger than memory.
    """
    from testbed.recording import Recording
    from testbed.studies.datasets.gathering import dataset_batches, open_source
    from testbed.studies.datasets.pairs import Dataset
    from testbed.studies.datasets.saved import save_batches

    new_file(target)
    opened = open_source(source, overrides)
    if isinstance(opened, Path):
        raise click.UsageError(f"{source} is no config or recording; name a file of channels in sim.channel.file")
    batches = dataset_batches(opened, count, size=_BATCH, steps=steps, interval=interval)
    about: dict[str, Any] = {"file": str(target), "count": 0}
    with progress_bar() as bar:
        task = bar.add_task("Pairs", total=count)

        def counted() -> Iterator[Dataset]:
            for batch in batches:
                about["count"] += len(batch)
                about.update(
                    {name: (about["count"], *getattr(batch, name).shape[1:]) for name in ("pilots", "channel")}
                )
                bar.advance(task, len(batch))
                yield batch

        save_batches(counted(), target, (opened.config if isinstance(opened, Recording) else opened).model_dump_json())
    if as_json:
        print_json(about)
    else:
        out.print("{file} holds pilots {pilots} and channel {channel}.".format(**about), soft_wrap=True)
