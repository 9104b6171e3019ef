"""Options and output that the commands share."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from dsp.array.geometry import ArrayGeometry
from testbed.errors import InputError

# Markup is off so that users' text stays text.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

config_argument = click.argument("source", metavar="[CONFIG]", default="paper")
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change one config key; may be repeated."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")


def print_json(value: Any) -> None:
    """Print strict JSON: a figure that is not finite becomes null."""
    click.echo(json.dumps(_finite(value), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def geometry_options(command: Callable[..., None]) -> Callable[..., None]:
    """The options that `read_geometry` takes."""
    crossed = "2 for crossed pairs, whose ports are all of one polarisation and then all of the other."
    command = click.option("--polarisations", type=click.IntRange(1, 2), default=1, help=crossed)(command)
    command = click.option("--row-spacing", default=0.5, help="Between rows, in wavelengths.")(command)
    command = click.option("--rows", type=click.IntRange(1), default=1, help="Of a planar array.")(command)
    return click.option("--spacing", default=0.5, help="Along a row, in wavelengths.")(command)


def read_geometry(antennas: int, rows: int, spacing: float, row_spacing: float, polarisations: int) -> ArrayGeometry:
    """The array that those options describe."""
    if antennas % rows or not (0 < spacing < math.inf and 0 < row_spacing < math.inf):
        raise InputError(f"--rows must divide the {antennas} antennas, and spacings must be positive")
    if antennas // rows % polarisations:
        raise InputError(f"--antennas counts both ports of each pair, so it must be a multiple of {2 * rows}")
    return ArrayGeometry(antennas // rows // polarisations, rows, spacing, row_spacing, polarisations=polarisations)


def new_file(path: Path) -> Path:
    """Refuse, before any work, an output that would overwrite a file or has no folder."""
    if path.exists() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}; name a new file, in a folder that exists")
    return path
