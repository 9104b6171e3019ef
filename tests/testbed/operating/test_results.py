"""Nothing is lost or blended, and the morning after shows what happened."""

import json
import re
import shutil
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import testbed
from benchmarks.lab import TINY, Lab, fill, until
from testbed import InputError, Recording
from testbed.cli.main import cli
from testbed.operating.jobs import read_plan
from tests.simulated import figures
from tests.testbed.test_plugins import MRT

HALF_DONE = Path(__file__).parents[2] / "released/half-done-0.1.0"
NEVER = "2999-01-01T00:00"


def command(lab, *words):
    return CliRunner().invoke(cli, [*map(str, words), f"--controller={lab.address}"])


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("shared"))
    (lab.folder / "mine.py").write_text(MRT)
    lab.start("up", "processing.plugins=mine.py")
    lab.client.status()
    yield lab
    lab.stop()


@pytest.mark.parametrize("part", ["", "frames"])
def test_a_recording_that_is_deleted_fails_its_job(shared, part):
    folder = shared.folder / f"deleted-{part}"
    (number,) = shared.client.schedule(frames=10**6, record=folder)["jobs"]
    shared.more_frames(1, number)
    shared.client.pause(number)
    until(lambda: not shared.job(number)["in_flight"])
    shutil.rmtree(folder / part)
    for cause in ("deleted or moved", "deleted or moved|No such file"):
        shared.client.resume(number)
        job = shared.client.wait(number)
        assert (job["state"], job["in_flight"]) == ("failed", 0)
        assert re.search(f"{folder}.*({cause})", job["reason"])


@pytest.mark.parametrize("frame", [1, 2])
def test_a_recording_that_is_deleted_fails_a_run(tmp_path, frame):
    def delete(result):
        if result.metrics.frame == frame:
            shutil.rmtree(tmp_path / "run")

    with pytest.raises(testbed.RunError, match="deleted or moved"):
        testbed.run(frames=3, overrides=TINY, record=tmp_path / "run", on_frame=delete)


def test_a_folder_is_booked_once_however_it_is_spelt(shared):
    (real := shared.folder / "real").mkdir()
    (shared.folder / "link").symlink_to(real)
    (shared.folder / "dangling").symlink_to(real / "night")
    shared.client.schedule(frames=1, start=NEVER, record=real / "night")
    before = len(shared.client.queue()["jobs"])
    for spelling in ("real/../real/night", "link/night", "dangling", "real/night/inner", "real/absent/../night/"):
        for record in (spelling, shared.folder / spelling):
            with pytest.raises(InputError, match="is taken"):
                shared.client.schedule(frames=1, record=record)
    (plan := shared.folder / "plan.toml").write_text(
        '[[job]]\nframes = 1\nrecord = "real/day"\n[[job]]\nframes = 1\nrecord = "link/day"\n'
    )
    assert len({job.record for job in read_plan(plan)}) == 2
    assert command(shared, "schedule", plan).exit_code == 2
    assert len(shared.client.queue()["jobs"]) == before


def test_waiting_for_a_job_that_is_cancelled_fails(shared, monkeypatch):
    wait = testbed.Client.wait

    def cancelling(client, number):
        shared.more_frames(1, number)
        client.cancel(number)
        return wait(client, number)

    monkeypatch.setattr(testbed.Client, "wait", cancelling)
    waited = command(shared, "schedule", "--frames=100000", "--wait", "--json", "--record", shared.folder / "cut")
    (job,) = json.loads(waited.stdout)["ended"]
    assert waited.exit_code == 1
    assert f"cancelled after {len(Recording(shared.folder / 'cut'))} of its 100000 frames" in waited.stderr
    assert re.search(rf"cancelled job {job['id']}$", command(shared, "events", job["id"]).stdout)


@pytest.mark.parametrize("integer", [np.int64, np.uint8, np.array])
def test_the_client_takes_numpy_integers(shared, integer):
    client = shared.client
    fields = {
        "frames": np.int64(2),
        "start": NEVER,
        "set": {"users.downlink": np.arange(1), "users.at_once": integer(1)},
    }
    (plain,) = client.schedule(**fields)["jobs"]
    number = integer(plain)
    assert shared.job(plain)["set"] == {"users.downlink": [0], "users.at_once": 1}
    assert client.pause(number) == client.resume(number) == client.cancel(number) == {"jobs": [plain]}
    assert client.wait(number)["state"] == "cancelled"
    assert client.figures(number)["frames"]["scheduled"] == 0
    assert [event["job"] for event in client.events(integer(2), number)["events"]] == [plain] * 2
    assert client.wait(*client.rerun(number)["jobs"])["completed"] == 2


def test_a_queued_job_with_a_plugins_precoder_gives_the_figures_of_its_built_in_twin(shared):
    downlinks = []
    for precoder in ("mine", "mrt", "zf"):
        (number,) = shared.client.schedule(frames=2, set={"processing.precoder": precoder})["jobs"]
        shared.client.wait(number)
        downlinks.append(shared.client.figures(number)["downlink"])
    assert downlinks[0] == downlinks[1] != downlinks[2]


def test_a_job_whose_every_frame_is_dropped_has_failed_and_names_the_time_out(lab):
    lab.start("up", "control.burst_timeout=1e-6")
    lab.client.status()
    waited = command(lab, "schedule", "--frames=2", "--wait")
    assert (waited.exit_code, waited.stderr.count("control.burst_timeout")) == (1, 1)
    assert (lab.job()["state"], lab.job()["dropped"]) == ("failed", 2)
    drops = [event["text"] for event in lab.client.events()["events"] if event["kind"] == "drop"]
    assert [text.partition(":")[0] for text in drops] == ["frame 0 was dropped", "frames 0 to 1 were all dropped"]


def test_a_job_goes_on_only_under_its_own_settings_and_runs_again_with_them(lab):
    own, client = (
        ("payload.file=text", "frame.data_symbols=8", "calibration.method=probe", "calibration.positions=1"),
        lab.client,
    )
    (lab.folder / "text").write_text("first")

    def restart(*overrides):
        lab.stop()
        lab.start("up", *own, *overrides)

    restart()
    began = time.time()
    client.schedule(name="short", frames=2, set={"downlink.modulation": "qpsk"})
    client.wait(1)
    for record in (None, lab.folder / "night"):
        client.schedule(frames=10**6, record=record)
        lab.more_frames(1, len(client.queue()["jobs"]))
        client.pause()
    client.resume()
    first = client.figures(1)

    restart("sim.snr_db=5", "users.count=1")
    for number in (2, 3):
        assert re.search("users.count was 2 .* sim.snr_db was 20.0 and is now 5.0", client.wait(number)["reason"])
    assert client.figures(1) == first
    refused = command(lab, "rerun", 1)
    assert (refused.exit_code, "sim.snr_db" in refused.stderr) == (2, True)

    restart("control.burst_timeout=9", "require.max_dropped=99", "radio.max_tx_gain_db=-20")
    for number in (3, 2):
        client.resume(number)
        lab.more_frames(1, number)
        client.pause(number)
    until(lambda: not lab.job(3)["in_flight"])
    recorded = list(Recording(lab.folder / "night").metrics())
    assert [metrics.frame for metrics in recorded] == list(range(lab.job(3)["scheduled"]))
    times = [began, *(metrics.wall_time for metrics in recorded), time.time()]
    assert times == sorted(times)

    restart("processing.precoder=mrt", "uplink.modulation=64qam")
    client.status()
    assert command(lab, "rerun", 1, "--wait", "--record", lab.folder / "again").exit_code == 0
    assert lab.job(4)["name"] == "short"
    assert Recording(lab.folder / "again").config.processing.precoder == "auto"
    assert [client.figures(4)[way] for way in ("uplink", "downlink")] == [first["uplink"], first["downlink"]]
    (lab.folder / "text").write_text("edited")
    with pytest.raises(InputError, match=r"payload\.file has changed"):
        client.rerun(1)

    lab.stop()
    shown = CliRunner().invoke(cli, ["events", "--json", f"--queue={lab.folder / 'testbed-queue.db'}"])
    events = json.loads(shown.stdout)["events"]
    assert {event["kind"] for event in events} >= {"controller", "job", "node", "calibration"}
    (queued,) = (event for event in events if event["text"] == f"{lab.folder.owner()} queued job 1 'short'")
    assert began - 0.01 < datetime.fromisoformat(queued["time"]).timestamp() < recorded[0].wall_time


def test_a_queue_that_0_1_0_left_half_done_finishes_with_its_own_precoder(lab):
    shutil.copytree(HALF_DONE, lab.folder, dirs_exist_ok=True)
    lab.start("up")
    (new,) = lab.client.schedule(frames=2)["jobs"]
    ended = [lab.client.wait(number) for number in (1, 2, 3)]
    assert [(job["state"], job["completed"]) for job in ended] == [("done", 3), ("done", 3), ("done", 2)]
    recording = Recording(lab.folder / "night")
    assert (recording.closed, [result.metrics.frame for result in recording]) == (True, [0, 1, 2])
    for result in recording:  # Zero forcing leaves nothing at the other user.
        gains = np.abs(np.einsum("kfm,jfm->fkj", result.downlink_channel, result.weights))
        assert gains[:, 0, 1].max() < 1e-3 * gains[:, 0, 0].mean()
    assert lab.client.figures(2)["downlink"] == lab.client.figures(1)["downlink"]
    (again,) = lab.client.rerun(3)["jobs"]
    lab.client.wait(again)
    off = (f"{key}=false" for key in ("sim.clock_drift", "users.track_clock", "processing.prediction"))
    then = figures(*TINY, "processing.precoder=zf", *off, frames=2)["downlink"]
    assert lab.client.figures(3)["downlink"] == lab.client.figures(again)["downlink"] == then
    assert lab.client.figures(new)["downlink"] == figures(*TINY, frames=2)["downlink"] != then


def test_a_full_disk_fails_one_job_and_keeps_what_was_written(lab):
    with ExitStack() as stack:
        try:
            disk = stack.enter_context(lab.small_disk(8))
        except (PermissionError, FileNotFoundError) as error:
            pytest.skip(str(error))
        controller, client = lab.start("up"), lab.client
        client.schedule(frames=10**6, record="night")
        client.schedule(frames=3)
        job = client.wait(1)
        assert (job["state"], job["in_flight"]) == ("failed", 0)
        assert re.search("No space|disk is full", job["reason"])
        assert sum(bool(result.bursts) for result in Recording(disk / "night")) == job["completed"] > 10
        assert client.wait(2)["completed"] == 3

        shutil.rmtree(disk / "night")
        client.schedule(frames=10**6)
        client.schedule(frames=3)
        until(lambda: fill(disk / "hog") or lab.job(3)["state"] == "failed")
        assert "disk is full" in lab.job(3)["reason"]
        assert client.status()["nodes"][0]["up"]
        (disk / "hog").unlink()
        assert client.wait(4)["completed"] == 3
        client.resume(3)
        lab.more_frames(3, 3)
        assert "job 3 failed" in command(lab, "events").stdout
        assert controller.poll() is None


SPY = """
import os, pathlib, sqlite3
HERE, fsync, connect = pathlib.Path(__file__).parent, os.fsync, sqlite3.connect

def note(name, line):
    with (HERE / name).open("a") as file:
        print(line, file=file)

def noted_fsync(descriptor):
    fsync(descriptor)
    note("synced", f"{os.fstat(descriptor).st_size} {os.readlink(f'/proc/self/fd/{descriptor}')}")

def traced(*arguments, **options):
    connection = connect(*arguments, **options)
    connection.set_trace_callback(lambda statement: note("statements", statement[:300]))
    return connection

os.fsync, sqlite3.connect = noted_fsync, traced
"""


def test_a_frame_that_is_counted_survives_a_power_cut(lab, monkeypatch):
    (lab.folder / "sitecustomize.py").write_text(SPY)
    monkeypatch.setenv("PYTHONPATH", f"{lab.folder}:{Path(__file__).parents[3]}")
    controller, night = lab.start("up"), lab.folder / "night"
    lab.client.schedule(frames=10**6, record=night)
    lab.more_frames(10)
    until(lambda: lab.job()["in_flight"] > 2)
    safe = lab.job()["completed"]
    controller.kill()
    controller.wait()
    synced = [line.split(" ", 1) for line in (lab.folder / "synced").read_text().splitlines()]
    sizes = {Path(path): int(size) for size, path in synced}
    assert {lab.folder, night, night / "frames", night / "frames/00000"} <= sizes.keys()
    for path in [path for path in night.rglob("*") if path.is_file()]:
        kept = path.read_bytes()[: sizes.get(path, 0)]
        if path.name != "frames.jsonl":  # At worst, the index reached the disk and the samples did not.
            path.write_bytes(kept)
        else:
            assert kept.count(b"\n") >= safe
    assert len(Recording(night)) >= safe
    statements = (lab.folder / "statements").read_text()
    assert not re.search("RETURNING|ON CONFLICT|DROP COLUMN|STRICT", statements), "lab machines have SQLite 3.7"
    counts = re.findall(r"synchronous = (\w+)\n(?:(?!PRAGMA).*\n)*?UPDATE jobs SET completed", statements)
    assert set(counts) == {"FULL"}
    assert len(counts) < len(Recording(night))

    lab.start("up")
    lab.more_frames(10)
    lab.client.cancel(1)
    job = lab.client.wait(1)
    lab.stop()
    results = list(Recording(night))
    assert [result.metrics.frame for result in results] == list(range(job["scheduled"]))
    assert [bool(result.bursts) for result in results[:safe]] == [True] * safe
    assert sum(bool(result.bursts) for result in results) == job["completed"]
