"""`testbed mute` and `testbed emulate`."""

import time
from contextlib import suppress
from pathlib import Path

import click

from drivers.boards import mute_board
from drivers.radio import RadioError
from testbed.cli.common import new_file, out, set_option
from testbed.config import change_config, load_config
from testbed.config.writing import commented_toml
from testbed.emulation import build_bench, served
from testbed.errors import RunError


@click.command()
@click.argument("source", metavar="CONFIG")
@set_option
def mute(source: str, overrides: tuple[str, ...]) -> None:
    """Attenuate every transmitter and stop its carrier, as after a hard kill."""
    boards, problems = [board for board in load_config(source, overrides).boards if board.uri], []
    for board in boards:
        try:
            mute_board(board)
        except RadioError as error:
            problems.append(f"{error} It may still be transmitting.")
    out.print(f"Silenced {len(boards) - len(problems)} of {len(boards)} boards.")
    if problems:
        raise RunError("\n".join(problems))


@click.command()
@click.argument("source", metavar="[CONFIG]", default="pluto-emulated")
@click.option("--out", "target", type=click.Path(path_type=Path), help="Write a new config that reaches these boards.")
@set_option
def emulate(source: str, target: Path | None, overrides: tuple[str, ...]) -> None:
    """Serve a config's boards on loopback, to any IIO client, until Ctrl-C."""
    config, target = load_config(source, overrides), target and new_file(target)
    with served(config, build_bench(config)) as addressed, suppress(KeyboardInterrupt):
        if target:
            target.write_text(commented_toml(change_config(addressed, {"radio.backend": "boards"})), encoding="utf-8")
        for board in addressed.boards:
            out.print(f"{board.uri}  {board.name}: {', '.join(board.chains)}", soft_wrap=True)
        while True:
            time.sleep(60)
