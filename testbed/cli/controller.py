"""`testbed up`, `status`, `events` and `down`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from rich.console import Group
from rich.live import Live

from testbed.cli.common import config_argument, err, json_option, out, print_json, set_option
from testbed.cli.jobs import job_table, printable, with_client
from testbed.cli.tables import shown, table
from testbed.config import load_config
from testbed.errors import InputError, RunError
from testbed.operating.client import CommandClient
from testbed.operating.events import EventLog
from testbed.settings.control import ControlSettings


@click.command()
@config_argument
@set_option
def up(source: str, overrides: tuple[str, ...]) -> None:
    """Keep a controller running until `testbed down` or Ctrl-C. Jobs left open in its queue go on."""
    config = load_config(source, overrides)
    from testbed.operating.server import keep_up
    from testbed.radios.played_file import check_played_file
    from testbed.runs.memory import check_memory

    check_memory(config)
    check_played_file(config)
    with suppress(KeyboardInterrupt):
        keep_up(config, lambda: _announce(config.control))


def _announce(control: ControlSettings) -> None:
    err.print(f"The controller is up at {control.host}:{control.port}.")
    if control.local_users is None and control.keys is None:
        err.print(
            "Warning: every account on this machine can operate the transmitters. "
            "Set control.local_users to those who may, or to [] for this account alone.",
            style="yellow",
            soft_wrap=True,
        )


@click.command()
@click.option("--follow", is_flag=True, help="Keep it current, with the link's figures, until Ctrl-C.")
@json_option
@with_client
def status(client: CommandClient, follow: bool, as_json: bool) -> None:
    """Show the nodes, the open jobs and the latest dropped frames."""
    if follow and as_json:
        raise InputError("--json prints one object; leave out --follow")
    if not follow:
        print_json(client.status()) if as_json else out.print(_tables(client.status()))
        return
    with Live(console=out) as live, suppress(KeyboardInterrupt):
        while True:
            try:
                figures = client.view()["summary"]
                link = f"Sum SE {shown(figures['uplink']['sum_se'])} up, {shown(figures['downlink']['sum_se'])} down"
                live.update(
                    Group(_tables(client.status()), f"{link}; downlink BER {shown(figures['downlink']['ber'], '.1e')}")
                )
            except RunError as error:
                live.update(str(error))
            time.sleep(1)


def _tables(state: dict[str, Any]) -> Group:
    nodes = table("Nodes", ["Node", "State"])
    for node in state["nodes"]:
        nodes.add_row(node["name"], "up" if node["up"] else f"down: {node['reason'] or 'it has not joined'}")
    drops = [f"Dropped frame {drop['frame']} of job {drop['job']}: {drop['reason']}" for drop in state["recent_drops"]]
    stuck = [f"Every job waits: {fault}" for fault in [state.get("queue_fault")] if fault]
    return Group(nodes, job_table(state["jobs"]), *map(printable, drops[-5:] + stuck))


@click.command()
@click.argument("job", type=click.IntRange(1), required=False)
@click.option("--last", type=click.IntRange(1, 10**9), default=100, show_default=True, help="How many.")
@click.option(
    "--queue",
    type=click.Path(path_type=Path, exists=True, dir_okay=False),
    help="Read the log beside this queue file, with no controller.",
)
@json_option
@with_client
def events(client: CommandClient, job: int | None, last: int, queue: Path | None, as_json: bool) -> None:
    """Show the event log: jobs and who asked for them, nodes, dropped frames and calibrations; or one job's part."""
    reply = {"events": EventLog(queue).read(last, job)} if queue else client.events(last, job)
    if as_json:
        print_json(reply)
        return
    for event in reply["events"]:
        whose = f"job {event['job']}: " if event["kind"] == "drop" else ""
        line = f"{event['time'][:19].replace('T', ' ')}  {event['kind']:<11}  {whose}{event['text']}"
        out.print(printable(line), soft_wrap=True)


@click.command()
@json_option
@with_client
def down(client: CommandClient, as_json: bool) -> None:
    """Silence the radios and stop the controller. Open jobs stay in its queue."""
    reply = client.down()
    print_json(reply) if as_json else out.print("The controller is going down.")
