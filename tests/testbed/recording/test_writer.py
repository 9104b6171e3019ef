import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError, RunError
from testbed.recording import Recorder, Recording
from testbed.recording.writer import FrameNumbers
from tests.testbed.recording.runs import CALIBRATED, experiment, record

ENDLESS = """
import itertools, sys
from testbed.recording import Recorder
from tests.testbed.recording.runs import experiment
run = experiment({"processing.transfer": "none"})
with Recorder(sys.argv[1], run.config) as recorder:
    for number in itertools.count():
        recorder.write(run.run_frame(number))
        print(number, flush=True)
"""


def test_captures_are_valid_sigmf_with_their_slots(tmp_path):
    (live,), _ = record(tmp_path, CALIBRATED, frames=1)
    for direction, letters in (("uplink", set("BLPU")), ("downlink", set("BCD"))):
        (meta,) = tmp_path.rglob(f"*{direction}.sigmf-meta")
        opened = sigmf.sigmffile.fromfile(str(meta))
        opened.validate()
        assert letters <= {each["core:label"] for each in opened.get_annotations()}
        first = next(heard.samples for sent, heard in live.bursts if sent.direction == direction)
        np.testing.assert_array_equal(opened.read_samples()[: first.shape[1]].T, first)


def test_frames_survive_a_kill_and_the_recording_resumes(tmp_path):
    command = [sys.executable, "-c", ENDLESS, str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[3]) as child:
        reported = [child.stdout.readline() for _ in range(5)]
        child.kill()
        reported += child.stdout.readlines()
    with (tmp_path / "frames.jsonl").open("ab") as index:
        index.write(b'{"metrics":{"fra')
    recording = Recording(tmp_path)
    assert not recording.closed
    assert sum(bool(result.bursts) for result in recording) == len(recording) >= len(reported)

    run = experiment({"processing.transfer": "none"})
    with Recorder(tmp_path, run.config, resume=True) as recorder:
        assert recorder.frames == set(range(len(recording)))
        recorder.write(run.run_frame(len(recording)))
    assert [result.metrics.frame for result in Recording(tmp_path)] == list(range(len(recording) + 1))


@pytest.mark.parametrize("completed", [True, False], ids=["in the samples", "in the index"])
def test_a_full_disk_costs_only_the_frame_in_hand(tmp_path, completed):
    run, limits = experiment(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with Recorder(tmp_path, run.config) as recorder:
        recorder.write(run.run_frame(0))
        second = run.run_frame(1) if completed else run.drop(1, "a node died")
        resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "frames.jsonl").stat().st_size + 20, limits[1]))
        try:
            with pytest.raises(RunError, match=r"frame 1 .* before it are safe"):
                recorder.write(second)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert [result.metrics.frame for result in Recording(tmp_path)] == [0]
        recorder.write(second)
    assert [result.metrics.frame for result in Recording(tmp_path)] == [0, 1]


def test_nothing_is_overwritten(tmp_path):
    (first,), _ = record(tmp_path / "run", frames=1)
    config = experiment().config
    with pytest.raises(InputError, match="already holds a recording"):
        Recorder(tmp_path / "run", config)
    with pytest.raises(InputError, match="already holds files"):
        Recorder(tmp_path, config)
    with pytest.raises(InputError, match="another config"):
        Recorder(tmp_path / "run", experiment({"seed": 5}).config, resume=True)
    with Recorder(tmp_path / "run", config, resume=True) as recorder:
        with pytest.raises(InputError, match="another run"):
            Recorder(tmp_path / "run", config, resume=True)
        with pytest.raises(RunError, match="already holds frame 0"):
            recorder.write(first)
    assert Recording(tmp_path / "run").result(0).metrics == first.metrics


def test_a_run_of_no_frames_leaves_nothing(tmp_path):
    Recorder(tmp_path / "run", experiment().config).close()
    assert not any(tmp_path.iterdir())


@given(st.lists(st.integers(0, 20), unique=True))
def test_frame_numbers_are_a_set(numbers):
    held = FrameNumbers()
    for number in numbers:
        held.add(number)
    assert list(held) == numbers
    assert len(held) == len(numbers)
    assert {number for number in range(22) if number in held} == set(numbers)
