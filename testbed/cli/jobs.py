"""The commands that work a controller's queue."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click
from rich.table import Table

from testbed.cli.common import json_option, out, print_json, set_option
from testbed.cli.tables import finish, table
from testbed.config import Config, load_config
from testbed.config.derived import frame_timeline
from testbed.config.loading import parse_overrides
from testbed.errors import InputError, RunError
from testbed.operating.client import CommandClient
from testbed.operating.jobs import Job, read_job, read_plan


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that find the controller, and pass a `CommandClient` first."""

    @click.option(
        "--controller", envvar="TESTBED_CONTROLLER", default="127.0.0.1:5570", metavar="HOST:PORT", show_envvar=True
    )
    @click.option("--keys", envvar="TESTBED_KEYS", metavar="DIR", show_envvar=True, help="From `testbed keys`.")
    @wraps(command)
    def connected(controller: str, keys: str | None, **options: Any) -> None:
        command(CommandClient(controller, keys), **options)

    return connected


wait_option = click.option(
    "--wait", is_flag=True, help="Wait for the end; exit with status 1 if a job fails or is cancelled."
)
record_option = click.option(
    "--record", type=click.Path(path_type=Path, resolve_path=True), help="A new folder on the controller's host."
)


def printable(text: str) -> str:
    """Text from other people, without the codes that would steer a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def job_table(jobs: list[dict[str, Any]]) -> Table:
    """A row per job."""
    grid = table("Jobs", ["Job", "Name", "State", "Priority", "Planned", "Completed", "Dropped"])
    for job in jobs:
        state = f"{job['state']}: {job['reason']}" if job["reason"] else job["state"]
        state += f" (goes on as job {job['goes_on_as']})" if job.get("goes_on_as") else ""
        planned = job["frames"] or f"{job['duration']:g} s"
        cells = (job["id"], job["name"], state, job["priority"], planned, job["completed"], job["dropped"])
        grid.add_row(*(printable(str(cell)) for cell in cells))
    return grid


@click.command()
@click.argument("plan", required=False, type=click.Path(path_type=Path))
@click.option("--name", help="What to call the job.")
@click.option("--pattern", help="The key frame.schedule, such as BGPUNGD.")
@click.option("--frames", type=int, help="How many.")
@click.option("--duration", help='Or for how long, such as "2 h".')
@click.option("--period", help='The least time from one frame to the next, such as "100 ms".')
@click.option("--start", help="Not before this, such as 2030-01-31T22:00, in local time.")
@click.option("--priority", type=int, help="A higher one goes first; 0 when left out.")
@click.option("--users", metavar="0,2", help="Serve only these, in both directions.")
@record_option
@set_option
@click.option("--dry-run", is_flag=True, help="Draw the frames, and queue nothing.")
@click.option("--config", "source", help="For a dry run with no controller: its config.")
@wait_option
@json_option
@with_client
def schedule(
    client: CommandClient,
    plan: Path | None,
    dry_run: bool,
    source: str | None,
    wait: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Queue one job, or the [[job]] tables of the TOML file PLAN."""
    users, pattern = options.pop("users"), options.pop("pattern")
    shorthands = {"frame.schedule": pattern, "users.uplink": users, "users.downlink": users}
    changes = {key: value for key, value in shorthands.items() if value} | parse_overrides(options.pop("overrides"))
    fields = {key: value for key, value in options.items() if value is not None}
    if (plan and (fields or changes)) or (source and not dry_run):
        raise InputError("a plan holds its jobs' settings itself, and --config goes only with --dry-run")
    jobs = read_plan(plan) if plan else [read_job(fields | {"set": changes})]
    if dry_run:
        _draw(jobs, load_config(source) if source else client.config(), as_json)
        return
    _report(client, client.schedule(jobs)["jobs"], wait, as_json)


@click.command()
@click.argument("job", type=click.IntRange(1))
@record_option
@wait_option
@json_option
@with_client
def rerun(client: CommandClient, job: int, record: Path | None, wait: bool, as_json: bool) -> None:
    """Queue a past job again, with the settings that it had. It is recorded only with --record."""
    _report(client, client.rerun(job, record)["jobs"], wait, as_json)


def _report(client: CommandClient, numbers: list[int], wait: bool, as_json: bool) -> None:
    if not wait:
        _tell({"jobs": numbers}, "Queued", as_json)
        return
    ended = [client.wait(number) for number in numbers]
    print_json({"jobs": numbers, "ended": ended}) if as_json else out.print(job_table(ended))
    if failures := [text for job in ended for text in _failures(client, job)]:
        raise RunError("\n".join(failures))


def _failures(client: CommandClient, job: dict[str, Any]) -> list[str]:
    planned = f" of its {job['frames']}" if job["frames"] else ""
    cancelled = f"job {job['id']} was cancelled after {job['scheduled']}{planned} frames"
    texts = [cancelled if job["state"] == "cancelled" else job["reason"], *client.figures(job["id"])["failures"]]
    return list(dict.fromkeys(filter(None, texts)))


def _draw(jobs: list[Job], base: Config, as_json: bool) -> None:
    configs = [job.config(base) for job in jobs]
    if as_json:
        print_json(
            {
                "frames": [
                    {"schedule": each.frame.schedule, "air_time": frame_timeline(each).air_time} for each in configs
                ]
            }
        )
    else:
        out.print("\n".join(frame_timeline(config).draw() for config in configs), soft_wrap=True)


def _tell(reply: dict[str, Any], done: str, as_json: bool) -> None:
    print_json(reply) if as_json else out.print(f"{done}: {', '.join(f'job {n}' for n in reply['jobs']) or 'no job'}")


@click.command()
@click.argument("job", type=click.IntRange(1), required=False)
@json_option
@with_client
def queue(client: CommandClient, job: int | None, as_json: bool) -> None:
    """List the jobs, or print the figures of one."""
    if job:
        finish(client.figures(job), as_json)
    else:
        print_json(client.queue()) if as_json else out.print(job_table(client.queue()["jobs"]))


def _mover(verb: str, done: str, summary: str) -> click.Command:
    @click.command(verb, help=summary)
    @click.argument("job", type=click.IntRange(1), required=verb == "cancel")
    @json_option
    @with_client
    def move(client: CommandClient, job: int | None, as_json: bool) -> None:
        _tell(getattr(client, verb)(job), done, as_json)

    return move


pause = _mover("pause", "Held", "Hold a job, or every open one, after the frame in flight.")
cancel = _mover("cancel", "Cancelled", "End a job after the frame in flight. Its frames so far are kept.")


@click.command()
@click.argument("job", type=click.IntRange(1), required=False)
@record_option
@json_option
@with_client
def resume(client: CommandClient, job: int | None, record: Path | None, as_json: bool) -> None:
    """Let every held job go on, or one that is held or has failed.

    With --record, that job ends, and a new one runs the rest of its frames into the new folder.
    """
    _tell(
        client.resume(job, record), f"Job {job} has ended. The rest of it is queued" if record else "Resumed", as_json
    )
