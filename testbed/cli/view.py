"""`testbed watch` and `testbed report`."""

import time
from contextlib import suppress
from pathlib import Path

import click
import msgspec

from testbed.cli.common import err
from testbed.cli.jobs import with_client
from testbed.errors import InputError
from testbed.operating.client import CommandClient
from testbed.view.server import LOOPBACK, State, serve


@click.command()
@click.argument("folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path))
@click.option("--host", default=LOOPBACK, show_default=True, help="Where to serve. The view has no password.")
@click.option("--port", type=click.IntRange(0, 65535), default=8750, show_default=True, help="0 takes a free one.")
@with_client
def watch(client: CommandClient, folder: Path | None, host: str, port: int) -> None:
    """Serve the live view of the running controller, or play the recording in DIR, until Ctrl-C."""
    with serve(_following(client) if folder is None else _playing(folder), host, port) as url:
        err.print(f"View: {url}  (Ctrl-C stops it)", soft_wrap=True)
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(60)


def _following(client: CommandClient) -> State:
    client.status()  # A wrong address or key fails here, not on the page.
    return lambda _: msgspec.json.encode(client.view())


def _playing(folder: Path) -> State:
    from testbed.view.playback import Playback  # Slow to import.

    return Playback(folder).state


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), metavar="FILE.html")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def report(folders: tuple[Path, ...], out: Path, force: bool) -> None:
    """Write one self-contained page about a recording, or a comparison of several."""
    if out.exists() and not force:
        raise InputError(f"{out} exists. Choose another name, or add --force to replace it.")
    from testbed.view.report import report as build

    page = build(folders).encode(errors="replace")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("wb" if force else "xb") as file:
            file.write(page)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}. Choose another --out.") from error
    err.print(f"Wrote {out}", soft_wrap=True)
