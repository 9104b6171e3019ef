"""`testbed init` and `testbed check`."""

from pathlib import Path
from typing import Any

import click

from testbed.cli.common import config_argument, json_option, out, print_json, set_option
from testbed.config import load_config, preset_names
from testbed.config.loading import parse_overrides, preset_path
from testbed.config.writing import commented_toml
from testbed.errors import InputError


@click.command()
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True), default="testbed.toml")
@click.option("--preset", type=click.Choice(preset_names()), default="paper", help="What to start from.")
@set_option
def init(file: Path, preset: str, overrides: tuple[str, ...]) -> None:
    """Write a config with every key explained. FILE is testbed.toml unless given; - prints it."""
    try:
        owner_only: dict[str, Any] = {"control.local_users": []}
        text = commented_toml(load_config(preset, owner_only | parse_overrides(overrides)))
    except InputError:
        if overrides:
            raise
        text = preset_path(preset).read_text()  # A hardware example, which is incomplete on purpose.
    if str(file) == "-":
        click.echo(text, nl=False)
        return
    try:
        with file.open("x", encoding="utf-8") as opened:
            opened.write(text)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}. Name a new file in a folder that exists.") from error
    out.print(f"Wrote {file}. Edit it, then: testbed run {file}", soft_wrap=True)


@click.command()
@config_argument
@set_option
@json_option
def check(source: str, overrides: tuple[str, ...], as_json: bool) -> None:
    """Validate a config and the files that it names, and draw its frame. No radio is touched."""
    config = load_config(source, overrides)
    import numpy as np

    from testbed.calibration.calibrator import Calibrator
    from testbed.config.derived import calibration_plan, frame_timeline
    from testbed.files.positions import describe_span
    from testbed.metrics.truth import TruthScorer
    from testbed.radios.played_file import check_played_file
    from testbed.runs.experiment import build_link
    from testbed.runs.memory import check_memory, describe_memory, needed_memory

    check_memory(config)
    build_link(config)  # Each of these opens the files that it needs.
    Calibrator(calibration_plan(config))
    TruthScorer(config)
    played = check_played_file(config)
    timeline, places = frame_timeline(config), config.geometry.offsets * config.wavelength
    if as_json:
        found = {"config": config.model_dump(mode="json"), "receive": config.receive, "air_time": timeline.air_time}
        print_json(found | {"span_m": np.ptp(places, axis=0).tolist(), "memory_bytes": needed_memory(config)})
        return
    sizes = f"M = {config.array.antennas}, N = {config.array.receivers}, K = {config.users.count}"
    out.print(f"{source} is valid: {sizes}, backend {config.radio.backend}", soft_wrap=True)
    out.print(f"Receiving antennas: {' '.join(map(str, config.receive))}", soft_wrap=True)
    out.print(describe_span(places, config.wavelength), soft_wrap=True)
    out.print(describe_memory(config), soft_wrap=True)
    if played:
        out.print(" ".join(played.notes), soft_wrap=True)
    out.print(timeline.draw(), soft_wrap=True)
