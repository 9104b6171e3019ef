"""The queue and the recording agree, and no job with a damaged recording is done."""

import json
import os
import random
import shutil
from collections import Counter
from contextlib import suppress

import pytest

from testbed import InputError, Recording
from testbed.operating import ledger, store
from testbed.operating.store import OPEN
from testbed.recording import verify, writer
from tests.testbed.operating.desk import Desk, Killed


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(ledger, "SYNC_SECONDS", 1e9)  # Frames stay in flight until something counts them.
    desk = Desk(tmp_path)
    yield desk
    desk.stop()


def listed(folder):
    """What became of each frame, as the index has it, read without the product."""
    lines = (folder / "frames.jsonl").read_bytes().splitlines()
    return [(metrics["frame"], metrics["dropped"]) for metrics in (json.loads(line)["metrics"] for line in lines)]


def queued(desk, number=1):
    return [(metrics.frame, metrics.dropped) for metrics in desk.store.frames(number)]


def flip(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)


def halve(path):
    os.truncate(path, path.stat().st_size // 2)


@pytest.mark.parametrize("harm", [os.unlink, halve, flip])
@pytest.mark.parametrize("ending", ["contents.npz", "downlink.sigmf-data"])
def test_resuming_does_not_make_a_damaged_job_done_until_its_file_is_back(desk, harm, ending):
    desk.schedule(frames=4, record="night")
    desk.turns(2)
    desk.restart()
    desk.turns(3)
    saved = (file := desk.folder / f"night/frames/00000/0000000-{ending}").read_bytes()
    harm(file)
    for _ in range(2):
        job = desk.wait()
        assert (job["state"], str(file) in job["reason"]) == ("failed", True)
        assert queued(desk) == listed(desk.folder / "night") == [(frame, None) for frame in range(4)]
        desk.ask("resume", 1)
    file.write_bytes(saved)
    assert desk.wait()["state"] == "done"
    assert verify(desk.folder / "night")["whole"]


def test_a_file_that_is_harmed_after_it_was_read_back_is_noticed(desk, monkeypatch):
    monkeypatch.setattr(ledger, "_READING_SECONDS", 0)
    desk.schedule(frames=4, record="night")
    desk.turns(1 + 4 + 3)
    halve(desk.folder / "night/frames/00000/0000000-uplink.sigmf-meta")
    assert "0000000-uplink.sigmf-meta is cut off" in desk.wait()["reason"]


def test_a_folder_that_is_moved_keeps_the_frames_that_the_queue_counts(desk):
    desk.schedule(frames=9, record="night")
    desk.turns(4)
    (desk.folder / "night").rename(desk.folder / "away")
    job = desk.wait()
    assert (job["state"], job["completed"], job["dropped"]) == ("failed", 3, 1)
    assert queued(desk) == listed(desk.folder / "away")
    assert not (desk.folder / "night").exists()


def test_frames_taken_for_dropped_are_found_when_their_folder_comes_back(desk):
    desk.schedule(frames=9, record="night")
    desk.turns(3)
    desk.restart()
    desk.turns(4)
    desk.kill()
    (desk.folder / "night").rename(desk.folder / "away")
    job = desk.wait()
    assert (job["state"], job["completed"], job["dropped"]) == ("failed", 2, 3)
    desk.restart()
    (desk.folder / "away").rename(desk.folder / "night")
    desk.turns(1)
    assert (desk.job()["completed"], desk.job()["dropped"]) == (5, 0)
    assert desk.ask("figures", 1) == Recording(desk.folder / "night").summary() | {"files": []}


@pytest.mark.parametrize("state", ["failed", "cancelled"])
def test_the_rest_of_a_job_goes_on_in_a_new_folder(desk, state):
    desk.schedule(frames=7, record="night", set={"processing.precoder": "mrt"})
    desk.turns(4)
    with pytest.raises(InputError, match="it is running"):
        desk.ask("go_on", 1, record=str(desk.folder / "rest"))
    if state == "failed":
        shutil.rmtree(desk.folder / "night")
    else:
        desk.ask("pause", 1)
    desk.turns(1)
    assert desk.ask("go_on", 1, record=str(desk.folder / "rest")) == {"jobs": [2]}
    desk.turns(2)
    desk.kill()
    assert (desk.wait(2)["state"], desk.job()["state"], desk.job()["goes_on_as"]) == ("done", state, 2)
    assert [frame for frame, _ in queued(desk) + queued(desk, 2)] == list(range(7))
    assert queued(desk, 2) == listed(desk.folder / "rest")
    assert Recording(desk.folder / "rest").config.processing.precoder == "mrt"
    with pytest.raises(InputError, match="job 2 goes on in its place"):
        desk.ask("resume", 1)


def test_a_frame_after_a_wait_says_so_and_the_wait_is_not_charged_to_the_link(desk):
    desk.schedule(frames=6)
    desk.turns(3)
    for verb in ("pause", "resume"):
        desk.ask(verb)
        desk.turns(1)
    desk.turns(1)
    desk.schedule(frames=1, priority=1)
    desk.wait()
    assert [metrics.after_pause for metrics in desk.store.frames(1)] == [True, False, True, False, True, False]


class Mischief:
    """What a night can do to a job, one seeded act at a time."""

    def __init__(self, desk, seed, monkeypatch):
        self.desk, self.rng, self.patch = desk, random.Random(seed), monkeypatch
        self.number = desk.schedule(frames=14, record="night1")
        self.folder, self.away = desk.folder / "night1", desk.folder / "away"
        self.lost = {}

    def work(self):
        self.desk.turns(self.rng.randint(1, 4))

    def delete(self):
        files = sorted(path for path in self.folder.rglob("*") if path.is_file() and path not in self.lost)
        if files := [path for path in files if path.suffix != ".jsonl"]:
            file = self.rng.choice(files)
            self.lost[file] = file.read_bytes()
            self.rng.choice([os.unlink, halve, *[flip] * (file.suffix == ".sigmf-data")])(file)

    def move(self):
        if self.folder.exists() and not self.away.exists():
            self.folder.rename(self.away)

    def put_back(self):
        if self.away.exists() and not self.folder.exists():
            self.away.rename(self.folder)
        while self.lost and self.folder.exists():
            file, contents = self.lost.popitem()
            if file.name != "end.json":
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(contents)
            else:
                file.unlink(missing_ok=True)

    def kill(self):
        """Before or after one of the next few writes, to the recording or to the queue."""
        left = self.rng.randint(1, 12)

        def mortal(function):
            def call(*arguments, **options):
                nonlocal left
                if not (left := left - 1):
                    raise Killed
                result = function(*arguments, **options)
                if not (left := left - 1):
                    raise Killed
                return result

            return call

        with self.patch.context() as patch, suppress(Killed):
            for owner, name in [(writer, "write_captures"), (writer, "sync_paths"), (writer.Recorder, "write")]:
                patch.setattr(owner, name, mortal(getattr(owner, name)))
            patch.setattr(store.Store, "count_frames", mortal(store.Store.count_frames))
            self.desk.turns(3)
        self.desk.kill()

    def kill_and_move(self):
        self.work()
        self.kill()
        if self.desk.job(self.number)["state"] != "done":
            self.move()

    def restart(self):
        self.desk.restart()

    def pause(self):
        self.desk.ask("pause")

    def resume(self):
        with suppress(InputError):
            self.desk.ask("resume", self.number)

    def go_on(self):
        with suppress(InputError):
            folder = self.desk.folder / f"night{self.number + 1}"
            (self.number,) = self.desk.ask("go_on", self.number, record=str(folder))["jobs"]
            self.folder, self.away, self.lost = folder, self.desk.folder / f"away{self.number}", {}

    def check(self):
        """Returns the job's state."""
        job = self.desk.job(self.number)
        if job["state"] == "done":
            harmed = [file for file, kept in self.lost.items() if not file.exists() or file.read_bytes() != kept]
            assert [file for file in harmed if file.name != "end.json" and self._counts(file)] == []
            assert verify(self.folder)["whole"]
        if not (self.folder / "frames.jsonl").exists() or self.folder / "recording.json" in self.lost:
            return job["state"]
        in_queue, in_folder = queued(self.desk, self.number), listed(self.folder)
        if job["state"] in OPEN or self.folder / "end.json" in self.lost:  # Then either can be ahead for now.
            both = min(len(in_queue), len(in_folder))
            assert [each for each in in_queue if each[1] is None] == [e for e in in_folder[:both] if e[1] is None]
        else:
            assert (in_queue, job["in_flight"]) == (in_folder, 0)
        assert Counter(reason is None for _, reason in in_queue)[True] == job["completed"]
        return job["state"]

    def _counts(self, file):
        """A frame that was harmed before it was counted is torn, as by a power cut, and is dropped."""
        position = file.name[:7]
        return not position.isdigit() or queued(self.desk, self.number)[int(position)][1] is None


ACTS = ["work"] * 10 + ["resume"] * 8 + ["put_back", "kill"] * 6 + ["move"] * 4 + ["delete", "restart", "pause"] * 2
ACTS += ["go_on", *["kill_and_move", "delete"] * 3]


@pytest.mark.parametrize("seed", range(10))
def test_whatever_happens_the_accounts_agree_and_done_means_whole(desk, seed, monkeypatch):
    mischief = Mischief(desk, seed, monkeypatch)
    for act in mischief.rng.choices(ACTS, k=25):
        getattr(mischief, act)()
        if desk.job(mischief.number)["state"] != "done":
            desk.turns(1)
        if mischief.check() == "done":
            break
    if mischief.check() != "done":
        mischief.delete()
        mischief.resume()
    desk.ask("resume")
    desk.wait(mischief.number)
    mischief.check()
    for _ in range(2):  # Once all is put right, the job ends well.
        mischief.put_back()
        mischief.resume()
        desk.wait(mischief.number)
    assert mischief.check() == "done"
    frames = [frame for number in range(1, mischief.number + 1) for frame, _ in queued(desk, number)]
    assert frames == list(range(14))
