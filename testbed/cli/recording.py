"""`testbed replay`, `testbed verify` and `testbed export`."""

from pathlib import Path
from typing import Any

import click

from testbed.cli.common import err, json_option, out, print_json, set_option
from testbed.cli.tables import finish
from testbed.errors import RunError

_folder_argument = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


@click.command()
@_folder_argument
@set_option
@json_option
def replay(folder: Path, overrides: tuple[str, ...], as_json: bool) -> None:
    """Process a recording's samples again, and print the figures.

    --set may change any key of `processing` or `require`, or choose some of the recorded receivers with
    array.selection or array.receivers.
    """
    from testbed import recording

    summary = recording.replay(folder, overrides)
    if not summary["recording"]["closed"]:
        note = f"The run was cut off, or still goes on: these are its first {summary['frames']['scheduled']} frames."
        err.print(note, style="yellow", soft_wrap=True)
    if not as_json:
        _print_downlink_basis(summary)
    finish(summary, as_json)


def _print_downlink_basis(summary: dict[str, Any]) -> None:
    out.print(summary["downlink_note"], style="bold", soft_wrap=True)
    if summary["downlink_basis"] == "predicted":
        sinrs = {user["user"]: user["downlink"]["sinr_db"] for user in summary["users"]}
        users = ", ".join(f"{user}: {sinr:.1f}" for user, sinr in sinrs.items() if sinr is not None)
        total = summary["downlink"]["sum_se"] or 0.0
        out.print(f"Predicted downlink: {total:.1f} bit/s/Hz in all. SINR in dB by user: {users}", soft_wrap=True)


@click.command()
@_folder_argument
@json_option
def verify(folder: Path, as_json: bool) -> None:
    """Read all of a recording against its checksums. The exit status is 1 unless it is whole."""
    from testbed import recording

    found = recording.verify(folder)
    counts = "{completed} frames completed and {dropped} dropped".format(**found["frames"])
    if as_json:
        print_json(found)
    elif found["whole"]:
        out.print(f"{folder} is whole, with {counts}.", soft_wrap=True)
    if not found["whole"]:
        told = f"{folder} is not whole. It lists {counts}, and {found['frames']['damaged']} cannot be read."
        raise RunError("\n".join([told, *found["faults"]]))


def _positions(_context: click.Context, _option: click.Parameter, text: str) -> slice:
    try:
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise click.BadParameter("write START:STOP, such as 0:100") from None
    return slice(start, stop)


@click.command()
@_folder_argument
@click.option("--out", "path", required=True, type=click.Path(path_type=Path), help="A new file; see above.")
@click.option("--array", "arrays", multiple=True, metavar="NAME", help="Only this array; may be repeated.")
@click.option("--frames", default=":", metavar="START:STOP", callback=_positions, help="Only these, counted from 0.")
@json_option
def export(folder: Path, path: Path, arrays: tuple[str, ...], frames: slice, as_json: bool) -> None:
    """Write a recording's arrays as .npz or .mat, its figures as CSV, or its samples as a .sigmf-collection.

    The raw samples are left out unless named: --array uplink_samples, --array downlink_samples. A SigMF
    collection is written with one single-channel recording beside it for each receiving antenna and each user.
    """
    from testbed import recording

    recording.export(folder, path, arrays, frames)
    if as_json:
        print_json({"file": str(path)})
    else:
        out.print(f"Wrote {path}", soft_wrap=True)
