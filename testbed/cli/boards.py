"""`testbed mute`, `testbed release` and `testbed emulate`."""

import time
from contextlib import suppress
from pathlib import Path

import click

from drivers.boards import LEFT_POWERED_DOWN, release_board
from drivers.radio import RadioError
from drivers.settings import BoardSettings, RadioSettings
from sim_backend.usrp.module import module_path
from testbed.cli.common import new_file, out, set_option
from testbed.config import change_config, load_config
from testbed.config.loading import plugins_of, preset_path
from testbed.config.writing import commented_toml
from testbed.errors import InputError, RunError
from testbed.files.text import read_toml
from testbed.plugins import load_plugins
from testbed.radios import opening
from testbed.radios.emulation import build_bench, served


@click.command()
@click.argument("source", metavar="CONFIG")
@click.option("--name", "names", multiple=True, help="A board to silence; all of them when left out.")
def mute(source: str, names: tuple[str, ...]) -> None:
    """Attenuate every transmitter and stop its carrier, as after a hard kill.

    Only the config's [[boards]] and plugins are read, so that a mistake elsewhere in it cannot stand in the way.
    """
    listed, plugins = _read_boards(source)
    boards, problems = [board for board in listed if board.uri or not board.is_built_in], []
    if unknown := set(names) - {board.name for board in boards}:
        raise InputError(f"{source} has no board called {min(unknown)!r} with a uri, so nothing was silenced")
    boards = [board for board in boards if board.name in names or not names]
    if not boards:
        raise InputError(f"{source} has no board with a uri, so nothing was silenced")
    for board in boards:
        try:
            if not board.is_built_in:
                load_plugins(plugins)
            opening.mute(board, RadioSettings())
        except (RadioError, RunError, InputError) as error:
            problems.append(f"{error} It may still be transmitting.")
    out.print(f"Silenced {len(boards) - len(problems)} of {len(boards)} boards.")
    if len(problems) < len(boards) and any(board.is_ad936x for board in boards):
        out.print(LEFT_POWERED_DOWN, soft_wrap=True)
    if problems:
        raise RunError("\n".join(problems))


@click.command()
@click.argument("source", metavar="CONFIG")
def release(source: str) -> None:
    """Hand a config's boards back to other programs, which send nothing while the transmit LO is powered down.

    It powers the LO up, opens the trigger's gates, and restores automatic gain, calibration and buffering. The
    transmit gain stays at -89.75 dB until a program sets it. A board that is in use is left alone.
    """
    boards, problems = [board for board in _read_boards(source)[0] if board.uri and board.is_ad936x], []
    if not boards:
        raise InputError(f"{source} has no Pluto or FMComms board with a uri, so nothing was handed back")
    for board in boards:
        try:
            release_board(board)
        except RadioError as error:
            problems.append(str(error))
    out.print(f"Handed back {len(boards) - len(problems)} of {len(boards)} boards, at a transmit gain of -89.75 dB.")
    if problems:
        raise RunError("\n".join(problems))


def _read_boards(source: str) -> tuple[list[BoardSettings], list[str]]:
    """A config's boards and plugins, whatever is wrong with the rest of it."""
    tables = read_toml(path := Path(source) if Path(source).is_file() else preset_path(source))
    try:
        listed = [BoardSettings(**table) for table in tables.get("boards", ()) if {"uri", "model"} & set(table)]
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot read the [[boards]] of {source}; see `testbed check {source}`") from error
    return listed, plugins_of(tables, path.parent)


@click.command()
@click.argument("source", metavar="[CONFIG]", default="pluto-emulated")
@click.option("--out", "target", type=click.Path(path_type=Path), help="Write a new config that reaches these boards.")
@set_option
def emulate(source: str, target: Path | None, overrides: tuple[str, ...]) -> None:
    """Serve a config's boards on loopback, to any IIO or UHD client, until Ctrl-C."""
    config, target = load_config(source, overrides), target and new_file(target)
    with served(config, build_bench(config)) as addressed, suppress(KeyboardInterrupt):
        if target:
            target.write_text(commented_toml(change_config(addressed, {"radio.backend": "boards"})), encoding="utf-8")
        for board in addressed.boards:
            out.print(f"{board.uri}  {board.name}: {', '.join(board.chains)}", soft_wrap=True)
        if any(board.is_usrp for board in config.boards):
            out.print(f"Other programs find the USRPs with UHD_MODULE_PATH={module_path().parent}", soft_wrap=True)
        while True:
            time.sleep(60)
