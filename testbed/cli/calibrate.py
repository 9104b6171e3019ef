"""`testbed calibrate`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from dsp.metrics import decibels
from testbed.calibration.cabled import cabled_calibration, read_chains
from testbed.calibration.probe import ProbeStation, describe_setup
from testbed.cli.common import config_argument, json_option, new_file, out, print_json, set_option
from testbed.config import load_config
from testbed.config.derived import calibration_plan
from testbed.errors import FrameDropped, InputError, RunError
from testbed.files.analyser import NOTHING_STATED, Stated
from testbed.files.traces import FORMS
from testbed.nodes import local_fleet
from testbed.radios.alignment import open_transport


@click.command()
@config_argument
@click.option("--out", "file", type=click.Path(path_type=Path), default="calibration.npz", help="A new file.")
@click.option("--rounds", type=click.IntRange(1, 64), default=1, help="Ask for the probe to be moved between rounds.")
@click.option("--cabled", type=click.Path(path_type=Path), help="Load an analyser's folder of files, or one table.")
@click.option("--parts", type=click.Choice(FORMS), help="What the two columns of a CSV trace hold, if it does not say.")
@click.option("--trace", metavar="S31", help="The S-parameter through each chain, if it is not S21.")
@click.option("--sweep", type=click.IntRange(1), help="Which one, from 1, of CITI files that hold several.")
@set_option
@json_option
def calibrate(
    source: str, file: Path, rounds: int, cabled: Path | None, overrides: tuple[str, ...], as_json: bool, **told: Any
) -> None:
    """Measure every transmit and receive chain from a probe, and save the result for calibration.file."""
    config = load_config(source, [*overrides, f"calibration.method={'none' if cabled else 'probe'}"])
    new_file(file)
    if rounds > 1 and config.radio.backend != "boards":
        raise InputError("nobody can move a simulated probe; set calibration.positions in place of --rounds")
    if (stated := Stated(**told)) != NOTHING_STATED and not cabled:
        raise InputError("--parts, --trace and --sweep describe an analyser's files; name those with --cabled")
    plan = calibration_plan(config)
    chains, note = read_chains(cabled, plan, stated) if cabled else (None, None)
    with local_fleet(config) as fleet:
        transport = open_transport(config, fleet)
        try:
            if chains:
                calibration = cabled_calibration(chains, plan, describe_setup(plan, transport.array_radios()))
            else:
                calibration = ProbeStation(plan, transport, 0).calibrate(rounds, lambda done: _move(done, rounds))
        except FrameDropped as error:
            raise RunError(str(error)) from error
    with file.open("xb") as opened:
        calibration.write(opened)

    residual, errors = calibration.residual_db, calibration.transmit_error
    if as_json:
        per_chain = {"transmit": errors, "receive": calibration.receive_error}
        residuals = {f"{side}_residual_db": decibels(e).tolist() if e.any() else None for side, e in per_chain.items()}
        print_json({"file": str(file), "source": calibration.source, "residual_db": residual, "read": note} | residuals)
        return
    if note:
        out.print(note, soft_wrap=True)
    if residual is not None:
        worst = f"antenna {np.argmax(errors)} at {decibels(errors.max()):.1f} dB"
        out.print(f"Residual: {residual:.1f} dB a chain. The worst transmitter is {worst}.", soft_wrap=True)
    out.print(f"Wrote {file}. Use it with --set calibration.file={file}", soft_wrap=True)


def _move(done: int, rounds: int) -> None:
    place = "to where it will stay, in front of the array" if done == rounds - 1 else "to another place"
    click.prompt(f"Round {done + 1} of {rounds}: move the probe {place}, then press Enter", default="", err=True)
