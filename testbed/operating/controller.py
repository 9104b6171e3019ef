"""Works through the queue, a frame at a time, so that every change takes effect at a frame boundary."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from testbed.calibration.calibrator import Calibrator
from testbed.calibration.probe import ArrayTransport
from testbed.calibration.saved import SavedCalibration
from testbed.config import Config
from testbed.config.derived import calibration_plan
from testbed.errors import InputError, RunError
from testbed.metrics.results import FrameMetrics
from testbed.nodes.hub import Hub
from testbed.operating.events import EventLog, as_unicode
from testbed.operating.folders import folder_state
from testbed.operating.job_traffic import job_traffic, remove_journals
from testbed.operating.ledger import INTERRUPTED, Ledger
from testbed.operating.settings import config_to_run, own_config, settings_now
from testbed.operating.store import OPEN, Row, Store, counted
from testbed.runs.experiment import Experiment
from testbed.runs.memory import check_free_memory
from testbed.traffic.ports import Ports
from testbed.view.live import LiveView

_IDLE_SECONDS = 0.02
_RETRY_SECONDS = 1.0
_STREAK_SECONDS = 0.25
"""For which a job with `processing.overlap` keeps its turn."""


@dataclass
class _Started:
    experiment: Experiment
    view: LiveView
    joins: int
    """The hub's count when the job's settings were last checked."""


class _LoggedCalibrator(Calibrator):
    def __init__(self, config: Config, events: EventLog) -> None:
        super().__init__(calibration_plan(config))
        self._events, self._method = events, config.calibration.method

    def ready(self, transport: ArrayTransport, frame: int) -> SavedCalibration | None:
        due, calibration = self.is_due(transport), super().ready(transport, frame)
        if due and calibration:
            source = "the probe" if self._method == "probe" else "calibration.file"
            residual = "" if calibration.residual_db is None else f", to an error of {calibration.residual_db:.1f} dB"
            self._events.add("calibration", f"the array was calibrated from {source}{residual}")
        return calibration


class Controller:
    """Runs the due job of highest priority whose radios are up; a job whose radios are down waits for them."""

    def __init__(self, config: Config, store: Store, hub: Hub, events: EventLog, ports: Ports | None = None) -> None:
        self.config, self.store, self.hub, self.events = config, store, hub, events
        self._ports, self.stopping = ports, threading.Event()
        self.recent_drops: deque[dict[str, Any]] = deque(maxlen=20)
        self.view = LiveView(config, 0)
        """Of the job that ran last."""
        self._calibrator = _LoggedCalibrator(config, events)
        self._started: dict[int, _Started] = {}
        self._ledgers: dict[int, Ledger] = {}
        """Of the jobs whose radios have been up, or whose recordings are being read back."""
        self._on_air: int | None = None
        """The job that had the last frame, unless it has been held since."""
        self._folders_tried: dict[int, object] = {}
        self._unsettled = {row["id"]: INTERRUPTED for row in store.jobs() if row["scheduled"] > counted(row)}
        """The jobs whose frames in flight are still to be counted, with the reason for those that are lost."""

    def run(self) -> None:
        """Until `stopping` is set."""
        try:
            while not self.stopping.is_set():
                if rest := self.turn():
                    self.stopping.wait(rest)
        finally:
            self._keep_accounts([])

    def turn(self) -> float:
        """Keep the accounts, and run a frame if one is due. Returns the seconds to wait before the next turn."""
        self.hub.radios()
        self.events.save()
        rows = sorted(self.store.jobs(*OPEN), key=lambda row: -row["job"].priority)
        self._keep_accounts(rows)
        self._look_for_lost_recordings()
        if not (self._settle() and self.store.writable()):
            return _RETRY_SECONDS
        return 0.0 if any(self._attempt(row["id"]) for row in rows if self._wants_turn(row)) else _IDLE_SECONDS

    def _keep_accounts(self, rows: list[Row]) -> None:
        """Count the frames whose batch is due, and let go of the jobs that are no longer open."""
        states = {row["id"]: row["state"] for row in rows}
        if states.get(self._on_air) != "running":
            self._on_air = None
        for number in self._started.keys() | self._ledgers.keys():
            with self._failing(number):
                if number not in states:
                    self._release(number)
                    remove_journals(self.store, self.config)
                elif (ledger := self._ledgers.get(number)) and (ledger.due or states[number] != "running"):
                    ledger.count()

    def _look_for_lost_recordings(self) -> None:
        """One that has come back may hold frames that the queue took for dropped."""
        for row in self.store.out_of_step():
            number, state = row["id"], folder_state(row["job"].record)
            if state != self._folders_tried.get(number) and number not in self._ledgers:
                self._folders_tried[number] = state
                self._unsettled.setdefault(number, INTERRUPTED)

    def _wants_turn(self, row: Row) -> bool:
        """A half-done job is started at once, so that changed settings show before the operator leaves."""
        half_done = row["first_at"] is not None and row["id"] not in self._started
        return row["state"] != "paused" and (half_done or _is_over(row) or _is_due(row))

    def _attempt(self, number: int) -> bool:
        with self._failing(number):
            return self._advance(self.store.job(number))
        return True

    def _advance(self, row: Row) -> bool:
        """Run a job's next frame, if that is due."""
        number = row["id"]
        if row["state"] not in ("queued", "running"):
            return False
        if _is_over(row):
            return self._finish(row)
        started = self._started.get(number) or self._start(row)
        if not _is_due(row) or started.experiment.missing_radios():
            return False
        self.hub.simulate(started.experiment.config)
        if started.joins != self.hub.joins:  # A node that starts again reads its files again.
            config_to_run(self.store, row, self.config)
            started.joins = self.hub.joins
        if (ledger := self._ledgers.get(number)) is None:
            self._begin(row, started.experiment.config)
            return True
        for result in started.experiment.run_frames(self._claims(row, started.experiment)):
            result.metrics.after_pause, self._on_air = self._on_air != number, number
            ledger.add(result)
            started.view.add(result)
            self.view = started.view
        return True

    def _claims(self, row: Row, experiment: Experiment) -> Iterator[int]:
        """The numbers of a turn's frames: one, or else as many as may overlap."""
        overlaps = experiment.config.processing.overlap and not row["job"].period
        until = time.monotonic() + _STREAK_SECONDS * overlaps
        while (frame := self.store.begin_frame(row["id"])) is not None:
            yield frame
            if time.monotonic() >= until or _is_over(self.store.job(row["id"])) or experiment.missing_radios():
                return

    def _start(self, row: Row) -> _Started:
        check_free_memory(config := config_to_run(self.store, row, self.config))
        experiment = Experiment(config, self.hub, self._calibrator, job_traffic(self.store, row, config, self._ports))
        self._started[row["id"]] = _Started(experiment, LiveView(config, row["job"].frames or 0), self.hub.joins)
        return self._started[row["id"]]

    def _begin(self, row: Row, config: Config) -> None:
        number = row["id"]
        self.store.begin_job(number, msgspec.json.encode(settings_now(config)))
        self._open_ledger(row, config)
        frame = row["first_frame"] + self.store.job(number)["scheduled"]
        self.events.add("job", f"job {number} " + (f"goes on from frame {frame}" if frame else "began"), number)

    def _open_ledger(self, row: Row, config: Config) -> Ledger:
        ledger = self._ledgers[row["id"]] = Ledger(self.store, row, config, self._note_counted)
        ledger.open()
        return ledger

    def _finish(self, row: Row) -> bool:
        """A job is done only once its recording has been read back. False until then, so that others get a turn."""
        number = row["id"]
        if not (self._ledgers.get(number) or self._open_ledger(row, self._config_to_settle(row))).finish():
            return False
        self._release(number)
        if self.store.job(number)["completed"]:
            self._end(number, "done", None)
        else:
            causes = (f": {metrics.dropped}" for metrics in self.store.frames(number))
            self._end(number, "failed", f"no frame was completed{next(causes, '')}")
        return True

    def _end(self, number: int, state: str, reason: str | None) -> None:
        self.events.end_drops(number)
        if self.store.move(number, OPEN, state, reason) or reason:
            row = self.store.job(number)
            outcome = f"failed ({reason})" if reason else "is done"
            counts = f"{row['completed']} frames completed and {row['dropped']} dropped"
            self.events.add("job", f"job {number} {outcome}, with {counts}", number)
        remove_journals(self.store, self.config)

    def _release(self, number: int) -> None:
        if ledger := self._ledgers.get(number):
            ledger.close()
            del self._ledgers[number]
        self._started.pop(number, None)
        self.events.end_drops(number)

    @contextmanager
    def _failing(self, number: int) -> Iterator[None]:
        """One job's failure must not cost the night's other jobs."""
        try:
            yield
        except Exception as error:
            named = isinstance(error, InputError | RunError)
            reason = as_unicode(str(error) if named else f"{type(error).__name__}: {error}")
            self.store.make_room()
            self._started.pop(number, None)
            self._unsettled[number] = reason
            self._settle()
            self._end(number, "failed", reason)

    def _settle(self) -> bool:
        """False while the queue cannot take the counts."""
        for number, reason in list(self._unsettled.items()):
            with suppress(RunError):
                row, ledger = self.store.job(number), self._ledgers.pop(number, None)
                if ledger or row["scheduled"] > counted(row) or not row["in_step"]:
                    (ledger or Ledger(self.store, row, self._config_to_settle(row), self._note_counted)).settle(reason)
                del self._unsettled[number]
        return not self._unsettled

    def _config_to_settle(self, row: Row) -> Config:
        try:
            return own_config(self.store, row, self.config).model_copy(update={"control": self.config.control})
        except ValueError:  # The job does not fit this config, and fails for that when its turn comes.
            return self.config

    def _note_counted(self, number: int, metrics: FrameMetrics) -> None:
        self.events.add_frame(number, metrics)
        if metrics.dropped is not None:
            self.recent_drops.append({"job": number, "frame": metrics.frame, "reason": metrics.dropped})


def _is_over(row: Row) -> bool:
    job, began = row["job"], row["first_at"]
    if job.frames:
        return row["scheduled"] >= job.frames
    return row["scheduled"] > 0 and time.time() - began >= job.duration


def _is_due(row: Row) -> bool:
    job, now = row["job"], time.time()
    return not (job.start and now < job.start.timestamp()) and now >= (row["last_at"] or -job.period) + job.period
