"""`testbed as-user`."""

import os

import click

from testbed.errors import InputError


@click.command("as-user", context_settings={"allow_interspersed_args": False})
@click.option("--device", default="asymimo", show_default=True, help="The run's traffic.tun_name.")
@click.argument("user", type=click.IntRange(0))
@click.argument("command", nargs=-1, required=True)
def as_user(device: str, user: int, command: tuple[str, ...]) -> None:
    """Run COMMAND in the network namespace of one USER of a running link.

    The link must have traffic.tun = true. All that the command sends then crosses the uplink, and it is reached
    through the downlink alone. It sees the same files as before, and its exit status is the command's own.
    """
    from testbed.traffic.tun import enter

    enter(device, user)
    try:
        os.execvp(command[0], command)
    except OSError as error:
        raise InputError(f"cannot run {command[0]!r}: {error.strerror}") from error
