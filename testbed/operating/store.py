"""The queue on disk.

A frame is claimed before it goes on the air, so that a crash never repeats one. It is counted later, in a synced
batch, so that a power cut never takes back one that was counted.
"""

import os
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.errors import InputError, RunError
from testbed.metrics.results import FrameMetrics
from testbed.operating.jobs import Job

OPEN = ("queued", "running", "paused")
_MIGRATIONS = (
    """
    CREATE TABLE jobs (
        id INTEGER PRIMARY KEY, job TEXT NOT NULL, state TEXT NOT NULL DEFAULT 'queued', reason TEXT,
        scheduled INTEGER NOT NULL DEFAULT 0, completed INTEGER NOT NULL DEFAULT 0, dropped INTEGER NOT NULL DEFAULT 0,
        first_at REAL, last_at REAL);
    CREATE TABLE frames (job INTEGER, frame INTEGER, metrics BLOB NOT NULL, PRIMARY KEY (job, frame));
    """,
    """
    ALTER TABLE jobs ADD COLUMN queued_by_release TEXT NOT NULL DEFAULT '0.1.0';
    ALTER TABLE jobs ADD COLUMN asked_by TEXT;
    ALTER TABLE jobs ADD COLUMN uid INTEGER;
    CREATE TABLE settings (job INTEGER PRIMARY KEY, settings BLOB NOT NULL);
    UPDATE jobs SET state = 'failed', reason = 'no frame was completed' WHERE state = 'done' AND completed = 0;
    """,
    """
    ALTER TABLE jobs ADD COLUMN first_frame INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE jobs ADD COLUMN goes_on_as INTEGER;
    ALTER TABLE jobs ADD COLUMN in_step INTEGER NOT NULL DEFAULT 1;
    """,
)
VERSION = len(_MIGRATIONS)
_RESERVE_BYTES = 1 << 19
_WAL_PAGES = 128
Row = dict[str, Any]


class Store:
    """Jobs and their frames' figures, in one SQLite file. Safe to use from several threads.

    Attributes:
        fault: why the file cannot be written, until it can again. Jobs' states are then kept in memory.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.RLock()
        self._reserve = path.with_name(f"{path.name}-reserve")
        self._unsaved: dict[int, dict[str, str | None]] = {}
        self.fault: str | None = None
        try:
            self._db = sqlite3.connect(path, check_same_thread=False, timeout=1)
            self._db.row_factory = sqlite3.Row
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            found = self._db.execute("PRAGMA user_version").fetchone()[0]
            if not 0 < found <= VERSION and (found or self._db.execute("SELECT 1 FROM sqlite_master").fetchone()):
                raise sqlite3.DatabaseError(f"its format version is {found}, and this asymimo reads 1 to {VERSION}")
            steps = "".join(_MIGRATIONS[found:]) + f"PRAGMA user_version = {VERSION};" * (found < VERSION)
            self._db.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = {_WAL_PAGES}; BEGIN EXCLUSIVE; {steps} COMMIT"
            )
        except sqlite3.Error as error:
            raise InputError(
                f"cannot use the queue {path}: {error}. Stop its controller, or set control.queue."
            ) from error

    def close(self) -> None:
        """Let go of the file."""
        self.make_room()
        self.writable()
        self.make_room()
        self._db.close()

    def add(
        self,
        jobs: list[Job],
        asked_by: str | None = None,
        uid: int | None = None,
        settings: bytes | None = None,
        release: str | None = None,
        after: int | None = None,
    ) -> list[int]:
        """Queue all the jobs, and return their numbers.

        Args:
            uid: None for a client on another host.
            settings: that the jobs must run with, if those are fixed already.
            release: whose defaults the jobs keep, if not this one's.
            after: a held or failed job, which ends here, and whose next frame is the new job's first.
        """
        insert = "INSERT INTO jobs (job, queued_by_release, asked_by, uid) VALUES (?, ?, ?, ?)"
        details = [release or version("asymimo"), asked_by, uid]
        with self._writing() as db:
            numbers = [db.execute(insert, [job.model_dump_json(), *details]).lastrowid or 0 for job in jobs]
            db.executemany("INSERT INTO settings VALUES (?, ?)", [(n, settings) for n in numbers if settings])
            if after is not None:
                _take_over(db, after, numbers[0])
        return numbers

    def jobs(self, *states: str) -> list[Row]:
        """The jobs, or those in some states, oldest first; each row's `job` is a `Job`."""
        with self._lock:
            where = f"state IN ({','.join('?' * len(states))})" if states and not self._unsaved else ""
            rows = self._rows(where or "1", states if where else ())
        return [row for row in rows if row["state"] in states or not states]

    def out_of_step(self) -> list[Row]:
        """The jobs whose frames were counted while their recordings could not be read or added to."""
        return self._rows("NOT in_step", ())

    def job(self, number: int | None) -> Row:
        """One job."""
        for row in self._rows("id = ?", [number]):
            return row
        raise InputError(f"there is no job {number}; see `testbed queue`")

    def first_of(self, number: int) -> int:
        """The job that began the frames that this one goes on with; mostly itself."""
        while earlier := self._read("SELECT id FROM jobs WHERE goes_on_as = ?", [number]):
            number = earlier[0]["id"]
        return number

    def move(self, number: int | None, sources: tuple[str, ...], state: str, reason: str | None = None) -> list[int]:
        """Put one job, or all, into a state, if it is in one of `sources`. Returns those that moved.

        This works on a full disk too, so that an operator can always stop the transmitters.
        """
        with self._lock:
            moved = [row["id"] for row in self.jobs(*sources) if number in (None, row["id"])]
            self._unsaved |= {each: {"state": state, "reason": reason} for each in moved}
            self.writable()
        return moved

    def writable(self) -> bool:
        """Save the states that wait in memory, and say whether frames can be written down."""
        with self._lock:
            for _ in range(2):
                try:
                    self._save_states()
                    break
                except RunError:
                    self.make_room()
            try:
                free = shutil.disk_usage(self._path.parent).free
            except OSError:
                return not self._unsaved
            if not self._unsaved and free > _RESERVE_BYTES // 4:
                self.fault = None
            if free > 4 * _RESERVE_BYTES and not self._reserve.exists():
                with suppress(OSError), self._reserve.open("xb") as reserve:
                    os.posix_fallocate(reserve.fileno(), 0, _RESERVE_BYTES)
            return self.fault is None

    def make_room(self) -> None:
        """Give up the space that is held back for writing down why a job failed."""
        with suppress(OSError):
            self._reserve.unlink()

    def settings(self, number: int) -> bytes | None:
        """What a job was begun with."""
        rows = self._read("SELECT settings FROM settings WHERE job = ?", [number])
        return rows[0][0] if rows else None

    def begin_job(self, number: int, settings: bytes) -> None:
        """Keep a job's settings, and start its clock."""
        with self._writing() as db:
            db.execute("INSERT OR IGNORE INTO settings VALUES (?, ?)", [number, settings])
            db.execute("UPDATE jobs SET first_at = COALESCE(first_at, ?) WHERE id = ?", [time.time(), number])

    def begin_frame(self, number: int) -> int | None:
        """Claim a job's next frame; None if the job has just been held or ended."""
        claim = (
            "UPDATE jobs SET state = 'running', scheduled = scheduled + 1, last_at = ? "
            "WHERE id = ? AND state IN ('queued', 'running')"
        )
        with self._writing(synced=False) as db:
            if number in self._unsaved or not db.execute(claim, [time.time(), number]).rowcount:
                return None
            return db.execute("SELECT first_frame + scheduled - 1 FROM jobs WHERE id = ?", [number]).fetchone()[0]

    def note_frame(self, number: int, metrics: FrameMetrics) -> None:
        """Write down a claimed frame's figures, which then outlive the process, but do not count it yet."""
        with self._writing(synced=False) as db:
            _put(db, number, [metrics])

    def count_frames(self, number: int, frames: Sequence[FrameMetrics]) -> None:
        """Count a job's next frames, and sync."""
        dropped = sum(metrics.dropped is not None for metrics in frames)
        update = (
            "UPDATE jobs SET completed = completed + ?, dropped = dropped + ?, "
            "scheduled = MAX(scheduled, completed + dropped + ?) WHERE id = ?"
        )
        with self._writing() as db:
            _put(db, number, frames)
            db.execute(update, [len(frames) - dropped, dropped, len(frames), number])

    def correct_frames(self, number: int, frames: Sequence[FrameMetrics]) -> None:
        """Put in what really became of some frames that were counted as dropped."""
        if frames:
            found = sum(metrics.dropped is None for metrics in frames)
            update = "UPDATE jobs SET completed = completed + ?, dropped = dropped - ? WHERE id = ?"
            with self._writing() as db:
                _put(db, number, frames)
                db.execute(update, [found, found, number])

    def note_in_step(self, number: int, in_step: bool) -> None:
        """Write down whether a job's recording is known to list the very frames that the queue does."""
        with self._writing(synced=False) as db:
            db.execute("UPDATE jobs SET in_step = ? WHERE id = ? AND in_step != ?", [in_step, number, in_step])

    def last_completed(self, number: int) -> int:
        """How many frames a job had counted when its last completed one was."""
        for count in range(counted(self.job(number)), 0, -1):
            if any(metrics.dropped is None for metrics in self.frames(number, count - 1, count)):
                return count
        return 0

    def frames(self, number: int, start: int = 0, stop: int | None = None) -> Iterator[FrameMetrics]:
        """A job's frames by position from 0, a page at a time; those that are counted, unless `stop` is given."""
        select = "SELECT frame, metrics FROM frames WHERE job = ? AND frame >= ? AND frame < ? ORDER BY frame LIMIT 500"
        stop = counted(self.job(number)) if stop is None else stop
        while rows := self._read(select, [number, start, stop]):
            yield from (msgspec.json.decode(row["metrics"], type=FrameMetrics) for row in rows)
            start = rows[-1]["frame"] + 1

    def _rows(self, where: str, values: Sequence[object]) -> list[Row]:
        with self._lock:
            found = self._read(f"SELECT * FROM jobs WHERE {where} ORDER BY id", values)
            rows: list[Row] = [dict(row) | self._unsaved.get(row["id"], {}) for row in found]
        return [row | {"job": Job.model_validate_json(row["job"])} for row in rows]

    def _save_states(self) -> None:
        if self._unsaved:
            with self._writing() as db:
                states = [{"id": number} | state for number, state in self._unsaved.items()]
                db.executemany("UPDATE jobs SET state = :state, reason = :reason WHERE id = :id", states)
            self._unsaved.clear()

    def _read(self, select: str, values: Sequence[object]) -> list[sqlite3.Row]:
        try:
            with self._lock:
                return self._db.execute(select, values).fetchall()
        except sqlite3.Error as error:
            raise RunError(f"cannot use the queue {self._path}: {error}. Check the disk.") from error

    @contextmanager
    def _writing(self, synced: bool = True) -> Iterator[sqlite3.Connection]:
        """One transaction. A synced one takes all those before it to the disk too."""
        try:
            with self._lock:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
                with self._db:
                    yield self._db
        except sqlite3.Error as error:
            self.fault = f"cannot use the queue {self._path}: {error}. Check the disk, and free some space."
            raise RunError(self.fault) from error


def counted(row: Row) -> int:
    """How many of a job's frames are accounted for."""
    return row["completed"] + row["dropped"]


def _take_over(db: sqlite3.Connection, old: int, new: int) -> None:
    row = db.execute("SELECT * FROM jobs WHERE id = ?", [old]).fetchone()
    frame, state = row["first_frame"] + row["scheduled"], "failed" if row["state"] == "failed" else "cancelled"
    db.execute("UPDATE jobs SET first_frame = ? WHERE id = ?", [frame, new])
    db.execute("UPDATE jobs SET state = ?, goes_on_as = ? WHERE id = ?", [state, new, old])


def _put(db: sqlite3.Connection, number: int, frames: Sequence[FrameMetrics]) -> None:
    (first,) = db.execute("SELECT first_frame FROM jobs WHERE id = ?", [number]).fetchone()
    rows = [(number, each.frame - first, msgspec.json.encode(each, enc_hook=np.generic.item)) for each in frames]
    db.executemany("INSERT OR REPLACE INTO frames VALUES (?, ?, ?)", rows)
