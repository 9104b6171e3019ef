"""What a worker does: a trial, or a finished one over again, to see whether a user's parts still answer as they did.

No file tells when a part has changed, since its weights may lie anywhere. Its answers do.
"""

import logging
import math
from dataclasses import dataclass
from typing import Any, Literal

from testbed import plugins
from testbed.config import Config, change_config
from testbed.config.parts import local_parts, named_parts
from testbed.errors import RunError
from testbed.studies.sweep.trial import Metrics, run_trial

_ROUNDING = 1e-4
"""By how much, relatively, another host's figures may differ."""
_SMOOTH = ("nmse", "uplink_sum_se", "downlink_sum_se")
"""Counts of errors are left out, since rounding can tip one."""
_HELD = "Every trial keeps the `random` receivers of the config's seed, since a transfer may be trained for them."
_REDRAWN = "Each trial draws new `random` receivers. If your transfer is trained for one layout, list array.selection."
_vouched: dict[str, set[str]] = {}
"""For each call of a sweep that this process has served, the parts that it has shown to answer as they did."""


@dataclass(frozen=True)
class Job:
    """All that a point's trials need."""

    call: str
    """Unique to one call of `sweep`."""
    config_json: str
    level: str
    frames: int
    local_parts: dict[tuple[plugins.Kind, str], Any]
    """Those that only the calling process has."""
    own_parts: str
    """All that are not built in, in words; empty if there are none."""


@dataclass(frozen=True)
class Task:
    """One trial of one point."""

    point: int
    trial: int
    job: Job
    witness: tuple[int, Metrics] | None = None
    """A finished trial of that point, with its figures, if the point has parts of the user's."""


def make_jobs(call: str, configs: list[Config], level: str, frames: int) -> list[Job]:
    """The job of each point.

    A trial's seed would draw other `random` receivers than those for which a transfer was trained. So if any point has
    a wideband transfer, all keep the receivers of their own seed, as a dataset does.
    """
    drawing = [config for config in configs if config.array.selection == "random"]
    transfers = {name for config in drawing for kind, name in _own_parts(config) if kind == "transfer"}
    held = any(map(plugins.wideband_transfer, transfers))
    if transfers:
        logging.getLogger("testbed").warning(_HELD if held else _REDRAWN)
    jobs = []
    for config in configs:
        own = " or ".join(f"the {kind} {name!r}" for kind, name in _own_parts(config))
        if held and config.array.selection == "random":
            config = change_config(config, {"array.selection": config.receive})
        jobs.append(Job(call, config.model_dump_json(), level, frames, local_parts(config), own))
    return jobs


def begin_call(call: str) -> None:
    """Plugin files run afresh for each call of a sweep, so that a worker which outlives one keeps no old weights."""
    if call not in _vouched:
        _vouched[call] = set()
        plugins.expire_plugins()


def run_task(task: Task) -> Metrics:
    """The trial's figures, from a process whose parts agree with the witness."""
    job = task.job
    begin_call(job.call)
    if task.witness and job.own_parts not in _vouched[job.call] and repeat_witness(task) == "changed":
        raise RunError(
            f"{job.own_parts} answers differently on one worker, so its trials are not added. Give every host the "
            "same weights, restart the workers, and run the same command to resume."
        )
    return _figures(job, task.trial)


def repeat_witness(task: Task) -> Literal["same", "changed", "random"]:
    """How the task's finished trial comes out now: `random` if it differs from one time to the next."""
    assert task.witness is not None
    (trial, then), job = task.witness, task.job
    begin_call(job.call)
    same = _alike(now := _figures(job, trial), then)
    if not same and _alike(now, _figures(job, trial), 1e-9):
        return "changed"
    _vouched[job.call].add(job.own_parts)
    return "same" if same else "random"


def _own_parts(config: Config) -> list[tuple[plugins.Kind, str]]:
    return [(kind, name) for kind, _, name in named_parts(config) if not plugins.is_built_in(kind, name)]


def _figures(job: Job, trial: int) -> Metrics:
    for (kind, name), part in job.local_parts.items():
        plugins.register(kind, name, part)
    return run_trial(job.config_json, job.level, job.frames, trial)


def _alike(one: Metrics, other: Metrics, within: float = _ROUNDING) -> bool:
    return all(math.isclose(one.get(name, 0), other.get(name, 0), rel_tol=within, abs_tol=1e-12) for name in _SMOOTH)
