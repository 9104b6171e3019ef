"""A whole sweep in one call."""

import logging
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed.config import Config
from testbed.config.loading import Overrides, parse_overrides
from testbed.config.stored import flattened
from testbed.errors import InputError, RunError
from testbed.files.text import read_toml
from testbed.radios.idle_keys import idle_keys
from testbed.studies.sweep.figures import Row, differences, failures, intervals
from testbed.studies.sweep.grid import Point, build_grid, describe, references
from testbed.studies.sweep.journal import Journal, open_journal
from testbed.studies.sweep.report import save
from testbed.studies.sweep.tasks import Job, Task, begin_call, make_jobs, repeat_witness, run_task
from testbed.studies.sweep.workers import Workers, open_workers

_UNCHECKED = "Cannot tell whether %s has changed: %s. If it has, use a new folder."


def sweep(
    config: str | os.PathLike[str] | Config = "paper",
    *,
    vary: Mapping[str, Iterable[Any]] | Iterable[str],
    out: str | os.PathLike[str],
    overrides: Overrides = (),
    level: str = "channel",
    trials: int = 20,
    frames: int = 1,
    workers: int | None = None,
    cluster: str | None = None,
    on_progress: Callable[[int, int], object] | None = None,
    against: Overrides = (),
) -> list[Row]:
    """Run or resume a sweep, save its CSV and plot, and return the points that `testbed sweep --json` prints.

    Args:
        config: a preset's name, a TOML file or a `Config`.
        vary: the axes, such as `{"sim.snr_db": [0, 10]}`, or `["sim.snr_db=0,10"]` as on the command line.
        out: a new folder, or that of the same sweep.
        overrides: config keys to change at every point.
        level: `channel` or `link`.
        trials: at each point.
        frames: in each trial.
        workers: local processes; one for each core when left out.
        cluster: the address of a Dask scheduler, whose workers then run the trials.
        on_progress: called with the counts of finished and of all trials, at the start and after each trial.
        against: the value of a varied key, such as `{"processing.transfer": "auto"}`. Every point then also has each
            figure's paired difference from the point with that value, as `NAME_difference`.
    """
    if level not in ("channel", "link"):
        raise InputError(f"level must be channel or link; got {level!r}")
    counts = (("trials", trials, 2), ("frames", frames, 1), ("workers", 1 if workers is None else workers, 1))
    for name, count, least in counts:
        if not isinstance(count, int | np.integer) or count < least:
            raise InputError(f"{name} must be a whole number, {least} or more; got {count!r}")
    trials, frames, workers = int(trials), int(frames), workers and int(workers)
    if cluster and workers:
        raise InputError("--workers counts local processes, and a cluster has its own; leave one of the two out")
    begin_call(call := uuid.uuid4().hex)
    overrides = parse_overrides(overrides)
    points, folder = build_grid(config, overrides, vary, level), Path(out)
    reference, partners = references(points, against)
    for warning in dict.fromkeys(each for point in points for each in idle_keys(point.config)):
        logging.getLogger("testbed").warning("Warning: %s", warning)
    own_file = read_toml(Path(config)) if not isinstance(config, Config) and Path(config).is_file() else {}
    given = {key for tables in (own_file, overrides, points[0].values) for key, _ in flattened(tables)}
    report = on_progress or (lambda *_: None)
    with open_workers(workers, cluster) as run, open_journal(folder, points, level, frames, given) as journal:
        jobs = make_jobs(call, [point.config for point in journal.points], level, frames)
        wanted = [(at, trial) for trial in range(trials) for at in range(len(points))]
        if missing := [each for each in wanted if each not in journal.done]:
            journal.check_extensible()
        _check_parts_unchanged(run, journal, jobs, folder)
        report(kept := len(wanted) - len(missing), len(wanted))
        for done, _ in enumerate(_run_trials(run, journal, jobs, missing), kept + 1):
            report(done, len(wanted))
        by_point = [[journal.done[at, trial] for trial in range(trials)] for at in range(len(points))]
        rows = [_row(point, own, frames) for point, own in zip(points, by_point, strict=True)]
        for at, partner in enumerate(partners):
            rows[at]["figures"] |= differences(by_point[at], by_point[partner])
        save(rows, folder, describe(reference))
    return rows


def _row(point: Point, trials: list[dict[str, float]], frames: int) -> Row:
    figures = intervals(trials)
    missed = failures(point.config.require, figures, frames, f"the point {describe(point.values)}")
    ceiling = {"ceiling": True} if point.config.processing.transfer == ("perfect",) else {}
    return {"values": point.values, "figures": figures, "failures": missed} | ceiling


def _check_parts_unchanged(run: Workers, journal: Journal, jobs: list[Job], folder: Path) -> None:
    """Refuse to take up trials that the user's parts would no longer give."""
    begun = {at for at, _ in journal.done}
    tasks = [Task(at, 0, job, journal.witnesses.get(at)) for at, job in enumerate(jobs) if job.own_parts]
    unchecked = {
        task.job.own_parts: "another release ran its trials"
        for task in tasks
        if task.point in begun and not task.witness
    }
    for task, verdict in run(repeat_witness, [task for task in tasks if task.witness]):
        if verdict == "changed":
            raise InputError(
                f"{task.job.own_parts} now answers differently than in the trials that {folder} holds, as it would "
                "after new training. The two are never mixed; give --out a new folder."
            )
        if verdict == "random":
            unchecked[task.job.own_parts] = "the same trial comes out differently each time"
    for parts, reason in unchecked.items():
        logging.getLogger("testbed").warning(_UNCHECKED, parts, reason)


def _run_trials(run: Workers, journal: Journal, jobs: list[Job], missing: list[tuple[int, int]]) -> Iterator[None]:
    """Add the (point, trial) pairs to the journal, and yield after each."""
    # A point with parts of the user's first needs one trial, which every worker must then be able to repeat.
    first = {at: trial for at, trial in reversed(missing) if jobs[at].own_parts and at not in journal.witnesses}
    for stage in (sorted(first.items()), missing):
        tasks = [
            Task(at, trial, jobs[at], journal.witnesses.get(at) if jobs[at].own_parts else None)
            for at, trial in stage
            if (at, trial) not in journal.done
        ]
        for task, figures in run(run_task, tasks):
            journal.add(task.point, task.trial, figures)
            yield
    # A part that reads its weights at every call can change while the sweep runs.
    last = {task.job.own_parts: task for task in tasks if task.witness}
    for task, verdict in run(repeat_witness, list(last.values())):
        if verdict == "changed":
            raise RunError(f"{task.job.own_parts} changed while the sweep ran; run it again in a new folder")
