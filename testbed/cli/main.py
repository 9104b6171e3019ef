"""The `testbed` command: its table of subcommands, and its exit statuses."""

import importlib
import os
import shutil
import signal
from difflib import get_close_matches
from typing import Any

import click

from testbed.errors import InputError, RunError

# group -> command -> (module of testbed.cli, summary, example). A module loads only when its command runs.
COMMANDS = {
    "Run a link": {
        "run": ("run", "Run frames and print the link's figures", "run --frames 20"),
        "init": ("config", "Write a commented config", "init lab.toml"),
        "check": ("config", "Validate a config and draw its frame", "check lab.toml"),
        "as-user": ("as_user", "Run a program as one user of traffic.tun", "as-user 0 ping 10.77.0.1"),
    },
    "Boards": {
        "doctor": ("doctor", "Walk a set-up and name what to fix", "doctor lab.toml"),
        "calibrate": ("calibrate", "Measure every chain and save the result", "calibrate lab.toml --out cal.npz"),
        "mute": ("boards", "Silence every board of a config", "mute lab.toml"),
        "release": ("boards", "Hand silenced boards back to other programs", "release lab.toml"),
        "emulate": ("boards", "Serve emulated boards to any IIO client", "emulate pluto-emulated"),
    },
    "Operate": {
        "up": ("controller", "Keep a controller running", "up lab.toml"),
        "node": ("node", "Run radios for a controller", "node lab.toml"),
        "keys": ("node", "Make the keys for access from other hosts", "keys lab-keys"),
        "schedule": ("jobs", "Queue a job, or a plan of many", "schedule --frames 100"),
        "queue": ("jobs", "List the jobs", "queue"),
        "status": ("controller", "Show the controller and its nodes", "status --follow"),
        "events": ("controller", "Show what happened, and when", "events --last 20"),
        "rerun": ("jobs", "Run a past job again, with its settings", "rerun 3"),
        "pause": ("jobs", "Hold a job, or all, at a frame boundary", "pause"),
        "resume": ("jobs", "Let held jobs go on", "resume"),
        "cancel": ("jobs", "End a job", "cancel 3"),
        "down": ("controller", "Silence the radios and stop the controller", "down"),
    },
    "Look at results": {
        "watch": ("view", "Serve the live view, or play a recording", "watch night1"),
        "report": ("view", "Write one page about recordings", "report night1 --out night1.html"),
        "replay": ("recording", "Process a recording's samples again", "replay night1"),
        "verify": ("recording", "Check that a recording is whole", "verify night1"),
        "export": ("recording", "Write a recording as .npz, .mat or CSV", "export night1 --out night1.mat"),
    },
    "Study": {
        "transfer": ("transfer", "Fill in or score your own channels", "transfer h.npy --antennas 32"),
        "select": ("select", "Choose the receiving antennas", "select --antennas 128 --receivers 32"),
        "dataset": ("dataset", "Save pilots and channels to learn from", "dataset lab --count 10000 --out room.npz"),
        "sweep": ("sweep", "Run a grid of config keys", "sweep --vary sim.snr_db=0,10 --out snr"),
        "paper": ("paper", "Reproduce the paper's results", "paper --out figures --quick"),
        "budget": ("budget", "Cost and power of the four architectures", "budget --antennas 128 --receivers 16"),
    },
}
_WIDTH = 110
_BY_NAME = {name: entry for group in COMMANDS.values() for name, entry in group.items()}


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_BY_NAME)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _BY_NAME:
            return None
        module, _, example = _BY_NAME[cmd_name]
        command = getattr(importlib.import_module(f"testbed.cli.{module}"), cmd_name.replace("-", "_"))
        command.epilog = command.epilog or f"\b\nExample: testbed {example}"
        return command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in _BY_NAME and not ctx.resilient_parsing and (near := get_close_matches(args[0], _BY_NAME, 1)):
            ctx.fail(f"No such command {args[0]!r}. Did you mean {near[0]}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        beside = shutil.get_terminal_size().columns >= _WIDTH
        for title, group in COMMANDS.items():
            with formatter.section(title):
                for name, (_, summary, example) in group.items():
                    entry = f"  {name:<10} {summary}"
                    formatter.write(f"{entry:<57}" if beside else f"{entry}\n{'':15}")
                    formatter.write(f"testbed {example}\n")

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from error
        except BrokenPipeError:
            raise  # click ends quietly when the reader has gone.
        except MemoryError as error:
            fix = "Shorten frame.schedule, lower array.antennas, or free some memory."
            raise click.ClickException(f"out of memory. {fix}") from error
        except (RunError, OSError) as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": _WIDTH})
@click.version_option(package_name="asymimo")
def cli() -> None:
    """Massive MIMO with fewer receivers than transmitters, on simulated radios or AD9361 boards.

    Exit status: 0 done, 1 failed while running, 2 bad input.
    """


def main() -> None:
    """Run the command line."""
    # The matrices are small: BLAS threads only spin, on the cores that the radio nodes need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # These take the same way out as Ctrl-C, which silences the radios.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    cli(prog_name="testbed")
