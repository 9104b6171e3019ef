"""`testbed transfer`."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import numpy as np
from pydantic import TypeAdapter, ValidationError

from drivers.schema import Hertz, Seconds
from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import SELECTIONS, select_receivers
from dsp.checks import receive_indices
from dsp.transfer.api import transfer_methods
from testbed.cli.common import err, geometry_options, json_option, new_file, out, print_json, read_geometry
from testbed.cli.tables import shown, table
from testbed.errors import InputError
from testbed.files.channels import ChannelFile, Layout, open_channels
from testbed.files.channels.layout import CHOICES
from testbed.plugins import exists, load_plugins, wideband_transfer
from testbed.studies.own_channels import ZERO_FILL, fill_in, score_methods


def _choice(name: str, text: str) -> Any:
    flag = f"--{name.replace('_', '-')}"
    return click.option(flag, type=click.Choice(CHOICES[name], False), default="auto", help=text)


def _quantity(kind: Any) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            return float(TypeAdapter(kind).validate_python(text))
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None

    return read


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--antennas", type=click.IntRange(1, 4096), help="M; needed to fill in.")
@click.option("--receive", metavar="0,3,7", help="The receiving antennas, in the file's order.")
@click.option("--receivers", type=click.IntRange(1), help="N, chosen by --selection; M/4 when left out.")
@click.option("--selection", type=click.Choice(SELECTIONS, False), default="random", show_default=True)
@click.option("--method", "methods", multiple=True, help="May be repeated; all are scored, and `auto` fills in.")
@click.option("--snr-db", type=click.FloatRange(-100, 200), default=25.0, show_default=True, help="Of one entry.")
@click.option("--variable", help="The array to read, if the file holds several: H, data.H or H_re,H_im.")
@click.option("--axes", metavar="user,antenna,...", help="Every axis's role, or the index to take along it.")
@click.option("--antenna-axis", type=int, help="Counted from 0.")
@click.option("--subcarrier-axis", type=int, help="Marks a wideband file.")
@click.option("--time-axis", type=int, help="Marks a series; every time is scored.")
@click.option("--tap-axis", type=int, help="Marks impulse responses.")
@click.option(
    "--tap-spacing", type=_quantity(Seconds), metavar="TIME", help="Between their taps; 65.1 ns when left out."
)
@click.option("--delays", metavar="NAME", help="The array of the paths' delays, or none if the file holds no paths.")
@click.option(
    "--subcarriers", type=click.IntRange(1, 32768), help="On which paths or taps are summed; 52 when left out."
)
@click.option("--subcarrier-spacing", type=_quantity(Hertz), metavar="HZ", help="Of those; 240 kHz when left out.")
@click.option("--user-antennas", type=click.IntRange(1), help="How many of each user's are scored; all when left out.")
@_choice("parts", "What the two parts of a real array are.")
@_choice("subcarrier_order", "fft starts at DC, with the negative frequencies last.")
@click.option("--skip-subcarriers", default="auto", metavar="0-5,32", help="Guard and DC subcarriers, or none.")
@_choice("antenna_order", "A planar array is numbered by row or by column; `pairs` alternates two polarisations.")
@geometry_options
@click.option("--plugin", "plugins", multiple=True, help="A module or .py file that registers a method.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the random selection and the added noise.")
@click.option("--out", "target", type=click.Path(path_type=Path), help="Fill in, and write this new .npy file.")
@json_option
def transfer(file: Path, target: Path | None, receive: str | None, as_json: bool, **options: Any) -> None:
    """Score each method on full channels, masked and with noise added; or, with --out, fill in the missing antennas.

    FILE is .npy, .npz, .mat, HDF5 or CSV, or a folder of them. It holds responses, paths or taps.
    The output's axes are (channels, [subcarriers,] antennas).
    """
    load_plugins(options["plugins"])
    for method in options["methods"]:
        exists("transfer", method)  # Loads one that is installed.
    antennas, listed = options["antennas"], _indices(receive)
    if target and not (antennas and listed and len(options["methods"]) < 2 and target.suffix == ".npy"):
        raise InputError("to fill in, give --antennas, --receive, at most one --method, and a .npy name for --out")
    target = target and new_file(target)
    if target and options["antenna_order"] in ("column", "pairs"):
        raise InputError("--out numbers the antennas row by row; give --receive in that order, without --antenna-order")
    layout = {field.name: options[field.name] for field in fields(Layout) if field.name in options}
    layout["receive"] = listed if target else None
    shape = {name: options[name] for name in ("rows", "spacing", "row_spacing", "polarisations")}
    layout["geometry"] = read_geometry(antennas, **shape) if antennas else None
    found = open_channels(file, Layout(**layout))
    for warning in found.warnings:
        err.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    geometry = read_geometry(antennas or found.values.shape[-1], **shape)
    try:
        if target:
            method = (*options["methods"], "auto")[0]
            receivers = receive_indices(listed, geometry.antennas)
            if found.values.shape[-1] != len(listed):
                raise InputError(f"{file} holds {found.values.shape[-1]} antennas, but --receive lists {len(listed)}")
            filled, trust = fill_in(found, receivers, geometry, options["snr_db"], method)
            np.save(target, filled if "subcarrier" in found.axes or found.paths else filled[:, 0])
            scores = {method: {"nmse_db": None} | trust}
        else:
            listed, scores = _scored(found, geometry, listed, options)
    except ValueError as error:
        raise InputError(str(error)) from error

    count = int(found.present.sum())
    if as_json:
        figures = {"channels": count, "antennas": geometry.antennas, "receive": listed, "methods": scores}
        print_json(figures | {"read": found.summary()})
    else:
        out.print(" ".join([*found.notes, _described(geometry)]), soft_wrap=True)
        title = f"{count} channels, from {len(listed)} to {geometry.antennas} antennas"
        grid = table(title, ["Method", "NMSE dB", "Expected NMSE dB"])
        for name, score in scores.items():
            grid.add_row(name, shown(score["nmse_db"]), shown(score["expected_nmse_db"]))
        out.print(grid)
    for name, score in scores.items():
        if score["warning"]:
            err.print(f"Warning: {name} cannot be trusted here: {score['warning']}.", style="yellow", soft_wrap=True)


def _described(geometry: ArrayGeometry) -> str:
    places = f"{geometry.columns} {'crossed pairs' if geometry.polarisations == 2 else 'antennas'}"
    rows = f"{geometry.rows} rows, {geometry.row_spacing:g} wavelengths apart," if geometry.rows > 1 else "a line"
    return f"The array is taken as {rows} of {places}, {geometry.spacing:g} wavelengths apart."


def _indices(text: str | None) -> list[int]:
    try:
        return [int(index) for index in (text or "").strip("[]").replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"cannot read --receive {text!r}; write antenna indices such as 0,3,7") from error


def _scored(
    found: ChannelFile, geometry: ArrayGeometry, listed: list[int], options: dict[str, Any]
) -> tuple[list[int], dict[str, dict[str, Any]]]:
    if found.values.shape[-1] != geometry.antennas:
        raise InputError(f"the file holds no full channels of {geometry.antennas} antennas; use --out to fill them in")
    count = options["receivers"] or max(1, geometry.antennas // 4)
    chosen = listed or select_receivers(geometry, count, options["selection"], options["seed"])
    receive = receive_indices(chosen, geometry.antennas)
    usual = [name for name in transfer_methods() if not ((own := wideband_transfer(name)) and own.remembers)]
    methods = [*(options["methods"] or usual), ZERO_FILL]
    return receive.tolist(), score_methods(found, receive, geometry, options["snr_db"], methods, options["seed"])
