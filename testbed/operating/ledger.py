"""One job's accounts: each frame goes into its recording first, and the queue counts it once that is synced.

The recording has the last word. Where the queue had to guess without it, the guess is corrected once it is back.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.metrics.results import FrameMetrics, FrameResult
from testbed.nodes.accounts import Account
from testbed.operating.folders import open_folder, through
from testbed.operating.store import Row, Store, counted
from testbed.recording import Recorder, Recording
from testbed.recording.disk import SYNC_SECONDS
from testbed.recording.layout import END, INDEX, Damaged, Fault
from testbed.recording.verifying import check_files, fingerprint, frame_faults, payload_fault

INTERRUPTED = "the controller stopped during the frame"
_READING_SECONDS = 0.05
"""For which other jobs wait at a time, while a recording is read back."""


class Ledger:
    """`tell` hears of each frame as it is counted."""

    def __init__(self, store: Store, row: Row, config: Config, tell: Callable[[int, FrameMetrics], object]) -> None:
        self._store, self._row, self._config, self._tell = store, row, config, tell
        self._number: int = row["id"]
        self._record: Path | None = row["job"].record
        self._folder: int | None = None
        """The recording's descriptor, which leads to it wherever it is moved."""
        self._recorder: Recorder | None = None
        self._opened = ExitStack()
        self._uncounted: list[FrameMetrics] = []
        self._counted_at = time.monotonic()
        self._unread: Iterator[str | None] | None = None

    @property
    def due(self) -> bool:
        """Whether it is time for the next batch."""
        return time.monotonic() > self._counted_at + SYNC_SECONDS

    def open(self) -> None:
        """Open the recording, if the job has one, and bring it and the queue into step."""
        with self._naming_damage():
            if self._record:
                self._open_folder(self._record, create=not self._row["completed"])
                self._open_recorder(self._record)
            self._count_in_flight(INTERRUPTED)
            self._record_missing_drops()
            if self._recorder and self._recorder.frames:
                check_files(self._recorder.recording())

    def add(self, result: FrameResult) -> None:
        """Write down a frame that was claimed."""
        if self._recorder:
            with self._naming_damage():
                self._recorder.write(result)
        else:
            self._store.note_frame(self._number, result.metrics)
        self._uncounted.append(result.metrics)

    def count(self) -> None:
        """Sync the frames that were added, and count them."""
        if not self._uncounted:
            return
        if self._recorder:
            with self._naming_damage():
                self._recorder.sync()
        self._store.count_frames(self._number, self._uncounted)
        frames, self._uncounted, self._counted_at = self._uncounted, [], time.monotonic()
        for metrics in frames:
            self._tell(self._number, metrics)

    def finish(self) -> bool:
        """Read back a little more of the recording. True once all of it has proved whole, and its end is marked."""
        self.count()
        if (recorder := self._recorder) and recorder.frames:
            with self._naming_damage():
                self._unread = self._unread or self._read_back(recorder)
                until = time.monotonic() + _READING_SECONDS
                for fault in self._unread:
                    if fault:
                        raise Damaged(fault)
                    if time.monotonic() > until:
                        return False
                recorder.close()
            if not (recorder.folder / END).exists():
                raise RunError(f"cannot mark the end of {recorder.folder}. Free some space, and resume the job.")
        return True

    def close(self) -> None:
        """Count the last frames, and end the recording. If that fails, `settle` is still to be called."""
        self.count()
        if self._recorder:
            self._recorder.close()
        self._opened.close()

    def settle(self, reason: str) -> None:
        """After a crash or a failure, count the frames in flight: dropped, unless they were written down."""
        if self._recorder:
            self._recorder.release()
        self._recorder, self._uncounted = None, []
        with self._opened:
            if self._record:
                with suppress(InputError, RunError, OSError):
                    self._open_folder(self._record, create=False)
                    self._open_recorder(None)
                self._store.note_in_step(self._number, False)
            self._count_in_flight(reason)
            if self._recorder:
                with suppress(RunError):  # On a full disk they are added later.
                    self._record_missing_drops()
                with suppress(RunError):
                    self._recorder.close()

    def _read_back(self, recorder: Recorder) -> Iterator[str | None]:
        """A long recording takes minutes, so it is read again if anything has touched it meanwhile."""
        assert self._folder is not None
        read = None
        while read != (read := fingerprint(through(self._folder))):
            recording = recorder.recording()
            yield payload_fault(recording)
            yield from frame_faults(recording)

    def _open_folder(self, record: Path, create: bool) -> None:
        if self._folder is None:
            if not create and not os.path.lexists(record):
                raise Damaged(f"{record} is lost: it was deleted or moved")
            account = None if self._row["uid"] is None else Account(self._row["uid"])
            self._folder = self._opened.enter_context(open_folder(record, self._config, account, create))

    def _open_recorder(self, name: Path | None) -> None:
        """Nothing is changed in a folder until it is known to be the job's own. With no `name`, it may have moved."""
        assert self._folder is not None
        root, synced = through(self._folder), self._store.last_completed(self._number)
        held = (root / INDEX).exists() and (root / INDEX).stat().st_size > 0
        if synced and not held:
            raise Damaged(f"{self._record} has lost its {INDEX}")
        begun = self._store.job(self._number)["scheduled"] > 0 or self._row["first_at"] is not None
        guessed, ahead = self._compare(Recording(root, synced=synced)) if held and begun else ([], [])
        self._recorder = Recorder(name or root.resolve(), self._config, begun, self._folder, synced)
        self._opened.callback(self._recorder.release)
        self._recorder.sync()
        self._store.correct_frames(self._number, guessed)
        self._uncounted = ahead

    def _compare(self, recording: Recording) -> tuple[list[FrameMetrics], list[FrameMetrics]]:
        """The recording's frames that the queue has as dropped for another cause, and those that it does not have."""
        began, queued = self._row["first_at"] or 0.0, self._store.frames(self._number)
        guessed, ahead = [], []
        for recorded in recording.metrics():
            own = next(queued, None)
            completed = own is not None and own.dropped is None
            earlier = not completed and (recorded.wall_time or began) < began - 1
            if earlier or (own and completed and own.wall_time != recorded.wall_time):
                raise InputError(f"{self._record} now holds another run's recording, and nothing is overwritten.")
            if own is None:
                ahead.append(recorded)
            elif not completed and own.dropped != recorded.dropped:
                guessed.append(recorded)
        return guessed, ahead

    def _count_in_flight(self, reason: str) -> None:
        """After a power cut, the recording may be ahead of the queue or behind it."""
        row = self._store.job(self._number)
        if self._record is None:
            self._uncounted = list(self._store.frames(self._number, counted(row), row["scheduled"]))
        for position in range(counted(row) + len(self._uncounted), row["scheduled"]):
            method = self._config.processing.method(frame := row["first_frame"] + position)
            self._uncounted.append(FrameMetrics(frame=frame, method=method, dropped=reason, wall_time=row["last_at"]))
        self.count()

    def _record_missing_drops(self) -> None:
        if recorder := self._recorder:
            for metrics in self._store.frames(self._number, len(recorder.frames)):
                recorder.write(FrameResult(metrics))
            self._store.note_in_step(self._number, True)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        """Say what an operator can do, and call the folder by its own name."""
        try:
            yield
        except Fault as error:
            fault = error.fault
            if self._folder is not None:
                fault = fault.replace(str(through(self._folder)), str(self._record))
            raise RunError(
                f"{fault}. Put back what was lost and run `testbed resume {self._number}`, "
                "or add `--record` to that to go on in a new folder."
            ) from error
