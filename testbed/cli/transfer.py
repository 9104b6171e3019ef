"""`testbed transfer`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import SELECTIONS, select_receivers
from dsp.checks import receive_indices
from dsp.transfer.api import transfer_methods
from testbed.cli.common import err, geometry_options, json_option, new_file, out, print_json, read_geometry
from testbed.cli.tables import shown, table
from testbed.errors import InputError
from testbed.files.channels import read_channels
from testbed.files.plugins import load_plugins
from testbed.studies.own_channels import ZERO_FILL, score_methods, transfer_file


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--antennas", type=click.IntRange(1, 4096), help="M; needed to fill in.")
@click.option("--receive", metavar="0,3,7", help="The receiving antennas, in the file's order.")
@click.option("--receivers", type=click.IntRange(1), help="N, chosen by --selection; M/4 when left out.")
@click.option("--selection", type=click.Choice(SELECTIONS, False), default="random", show_default=True)
@click.option("--method", "methods", multiple=True, help="May be repeated; all are scored, and `auto` fills in.")
@click.option("--snr-db", type=click.FloatRange(-100, 200), default=25.0, show_default=True, help="Of one entry.")
@click.option("--variable", help="The array to read, if the file holds several.")
@click.option("--antenna-axis", type=int, help="Counted from 0.")
@click.option("--subcarrier-axis", type=int, help="Marks a wideband file.")
@geometry_options
@click.option("--plugin", "plugins", multiple=True, help="A module or .py file that registers a method.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the random selection and the added noise.")
@click.option("--out", "target", type=click.Path(path_type=Path), help="Fill in, and write this new .npy file.")
@json_option
def transfer(file: Path, target: Path | None, receive: str | None, as_json: bool, **options: Any) -> None:
    """Score each method on full channels, masked and with noise added; or, with --out, fill in the missing antennas.

    FILE is .npy, .npz, .mat or CSV. The output's axes are (channels, [subcarriers,] antennas).
    """
    load_plugins(options["plugins"])
    antennas, listed = options["antennas"], _indices(receive)
    if target and not (antennas and listed and len(options["methods"]) < 2 and target.suffix == ".npy"):
        raise InputError("to fill in, give --antennas, --receive, at most one --method, and a .npy name for --out")
    target = target and new_file(target)
    axes = options["antenna_axis"], options["subcarrier_axis"]
    channels = read_channels(file, options["variable"], *axes, antennas=len(listed) if target else antennas)
    geometry = read_geometry(
        antennas or channels.shape[-1], options["rows"], options["spacing"], options["row_spacing"]
    )
    try:
        if target:
            method = (*options["methods"], "auto")[0]
            filled, trust = transfer_file(channels, np.array(listed), geometry, options["snr_db"], method)
            np.save(target, filled[:, 0] if axes[1] is None else filled)
            scores = {method: {"nmse_db": None} | trust}
        else:
            listed, scores = _scored(channels, geometry, listed, options)
    except ValueError as error:
        raise InputError(str(error)) from error

    if as_json:
        print_json({"channels": len(channels), "antennas": geometry.antennas, "receive": listed, "methods": scores})
    else:
        title = f"{len(channels)} channels, from {len(listed)} to {geometry.antennas} antennas"
        grid = table(title, ["Method", "NMSE dB", "Expected NMSE dB"])
        for name, score in scores.items():
            grid.add_row(name, shown(score["nmse_db"]), shown(score["expected_nmse_db"]))
        out.print(grid)
    for name, score in scores.items():
        if score["warning"]:
            err.print(f"Warning: {name} cannot be trusted here: {score['warning']}.", style="yellow", soft_wrap=True)


def _indices(text: str | None) -> list[int]:
    try:
        return [int(index) for index in (text or "").strip("[]").replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"cannot read --receive {text!r}; write antenna indices such as 0,3,7") from error


def _scored(
    channels: np.ndarray, geometry: ArrayGeometry, listed: list[int], options: dict[str, Any]
) -> tuple[list[int], dict[str, dict[str, Any]]]:
    channels = channels[channels.any(axis=(1, 2))]
    if channels.shape[-1] != geometry.antennas or not len(channels):
        raise InputError(f"the file holds no full channels of {geometry.antennas} antennas; use --out to fill them in")
    count = options["receivers"] or max(1, geometry.antennas // 4)
    chosen = listed or select_receivers(geometry, count, options["selection"], options["seed"])
    receive = receive_indices(chosen, geometry.antennas)
    methods = [*(options["methods"] or transfer_methods()), ZERO_FILL]
    return receive.tolist(), score_methods(channels, receive, geometry, options["snr_db"], methods, options["seed"])
