"""What an operator can ask of a controller, and the answers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from testbed.errors import InputError
from testbed.metrics.copies import Copies
from testbed.metrics.summary import Summary
from testbed.nodes.accounts import Account
from testbed.operating.controller import Controller
from testbed.operating.folders import book_folder
from testbed.operating.jobs import Job, read_job
from testbed.operating.settings import job_again, own_config
from testbed.operating.store import OPEN, Row, counted
from testbed.runs.experiment import build_link
from testbed.runs.memory import check_memory

Reading = Literal["queue", "status", "figures", "config", "view", "events"]
_MAX_OPEN_JOBS = 1000
_MOVES = {
    "pause": (("queued", "running"), "paused", "paused"),
    "resume": (("paused", "failed"), "queued", "resumed"),
    "cancel": (OPEN, "cancelled", "cancelled"),
}


class Request(msgspec.Struct):
    """One JSON message from an operator. The reply holds `result`, or `refused` or `failed` with a message."""

    version: Literal[1]
    verb: Literal[Reading, "schedule", "rerun", "go_on", "pause", "resume", "cancel", "down"]
    job: Annotated[int, msgspec.Meta(ge=0, le=2**62)] | None = None
    jobs: list[dict[str, Any]] = []
    record: str | None = None
    last: Annotated[int, msgspec.Meta(ge=1, le=2**62)] = 100


@dataclass(frozen=True)
class Asker:
    """Who sent a request."""

    name: str
    account: Account | None
    """None for a client on another host."""


def answer(controller: Controller, request: Request, asker: Asker) -> Any:
    """Do what is asked, and return the result as JSON values."""
    store = controller.store
    match request.verb:
        case "schedule":
            return {"jobs": _schedule(controller, [read_job(fields) for fields in request.jobs], asker)}
        case "rerun":
            past = store.job(request.job)
            return {"jobs": _again(controller, past, request.record, asker, f"to run job {past['id']} again")}
        case "go_on":
            return {"jobs": _go_on(controller, store.job(request.job), request.record, asker)}
        case "queue":
            return {"jobs": [_described(row) for row in store.jobs()]}
        case "status":
            return {
                "nodes": controller.hub.health(),
                "jobs": [_described(row) for row in store.jobs(*OPEN)],
                "recent_drops": list(controller.recent_drops),
                "queue_fault": store.fault,
            }
        case "figures":
            return _figures(controller, store.job(request.job))
        case "events":
            return {"events": controller.events.read(request.last, request.job)}
        case "config":
            return controller.config.model_dump(mode="json")
        case "view":
            return _view(controller)
        case "down":
            controller.events.add("controller", f"{asker.name} asked the controller to go down")
            controller.stopping.set()
            return {"down": True}
    return {"jobs": _move(controller, request.verb, request.job, asker)}


def _figures(controller: Controller, row: Row) -> dict[str, Any]:
    config = own_config(controller.store, row, controller.config)
    summary, copies = Summary(config), Copies(config)
    for metrics in controller.store.frames(row["id"]):
        summary.add(metrics)
        copies.add(metrics)
    figures: dict[str, Any] = summary.as_dict() | {"files": copies.metrics()}
    figures["failures"] += copies.failures() if row["state"] not in OPEN else []
    return figures


def _go_on(controller: Controller, past: Row, record: str | None, asker: Asker) -> list[int]:
    """A job has one recording, so the rest of its frames are a new job."""
    _check_not_taken_over(past)
    number, job = past["id"], past["job"]
    if past["state"] not in ("paused", "failed"):
        raise InputError(f"cannot resume job {number}: it is {past['state']}")
    spent = past["last_at"] - past["first_at"] if past["scheduled"] else 0.0
    key, left = ("frames", job.frames - past["scheduled"]) if job.frames else ("duration", job.duration - spent)
    if left <= 0:
        raise InputError(f"job {number} has no frames left to run; use `testbed rerun {number} --record`")
    rest = {key: left, "start": job.start}
    return _again(controller, past, record, asker, f"to go on from job {number}", rest, after=number)


def _again(
    controller: Controller,
    past: Row,
    record: str | None,
    asker: Asker,
    purpose: str,
    fields: dict[str, Any] | None = None,
    after: int | None = None,
) -> list[int]:
    """Queue a job with a past one's settings, but for some of its `fields`."""
    job, settings = job_again(controller.store, past, controller.config)
    job = job.model_copy(update={"record": Path(record) if record else None} | (fields or {}))
    kept = {"settings": msgspec.json.encode(settings), "release": past["queued_by_release"], "after": after}
    return _schedule(controller, [job], asker, f", {purpose}", **kept)


def _schedule(controller: Controller, jobs: list[Job], asker: Asker, purpose: str = "", **kept: Any) -> list[int]:
    """All of the jobs, or none. `kept` is what a job that runs again takes over, as `Store.add` names it."""
    waiting = controller.store.jobs(*OPEN)
    if len(jobs) + len(waiting) > _MAX_OPEN_JOBS:
        raise InputError(f"the queue holds at most {_MAX_OPEN_JOBS} open jobs; wait for some to end")
    booked, accepted = [row["job"].record for row in waiting if row["job"].record], []
    for job in jobs:
        check_memory(config := job.config(controller.config))
        build_link(config)
        if job.record:
            booked.append(book_folder(job.record, config, asker.account, booked))
        accepted.append(job.model_copy(update={"record": job.record and booked[-1]}))
    numbers = controller.store.add(accepted, asker.name, asker.account.uid if asker.account else None, **kept)
    for number, job in zip(numbers, accepted, strict=True):
        name, record = f" {job.name!r}" * bool(job.name), f", recording in {job.record}" * bool(job.record)
        controller.events.add("job", f"{asker.name} queued job {number}{name}{purpose}{record}", number)
    return numbers


def _move(controller: Controller, verb: str, number: int | None, asker: Asker) -> list[int]:
    sources, state, done = _MOVES[verb]
    if number is not None:
        _check_not_taken_over(controller.store.job(number))
    # A failed job goes on only when it is named.
    moved = controller.store.move(number, sources if number else tuple(set(sources) - {"failed"}), state)
    if number is not None and not moved:
        raise InputError(f"cannot {verb} job {number}: it is {controller.store.job(number)['state']}")
    for each in moved:
        controller.events.add("job", f"{asker.name} {done} job {each}", each)
    return moved


def _check_not_taken_over(row: Row) -> None:
    if row["goes_on_as"]:
        raise InputError(f"job {row['id']} has ended, and job {row['goes_on_as']} goes on in its place; name that one")


def _described(row: Row) -> dict[str, Any]:
    """A frame counts as scheduled once it is accounted for, so that the sum always holds."""
    frames = {"scheduled": counted(row), "completed": row["completed"], "dropped": row["dropped"]}
    return (
        {key: row[key] for key in ("id", "state", "reason", "asked_by", "first_frame", "goes_on_as")}
        | row["job"].model_dump(mode="json")
        | frames
        | {"in_flight": row["scheduled"] - counted(row)}
    )


def _view(controller: Controller) -> dict[str, Any]:
    nodes = [
        {"name": node["name"], "state": "up" if node["up"] else "down", "note": node["reason"] or ""}
        for node in controller.hub.health()
    ]
    jobs = [
        {
            "name": f"{job['id']} {job['name']}",
            "state": job["state"],
            "done": job["scheduled"],
            "total": job["frames"] or "-",
        }
        for job in map(_described, controller.store.jobs(*OPEN)[:20] or controller.store.jobs()[-20:])
    ]
    return msgspec.json.decode(controller.view.state()) | {"title": "Controller", "nodes": nodes, "jobs": jobs}
