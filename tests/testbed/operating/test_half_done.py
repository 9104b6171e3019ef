"""Work that 0.2.0 left half done finishes as it began. `finished.json` is what 0.2.0 itself made of the rest."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.testbed.operating.desk import Desk

HALF_DONE = Path(__file__).parents[2] / "released/half-done-0.2.0"
FINISHED = json.loads((HALF_DONE / "finished.json").read_text())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HALF_DONE, tmp_path / "old"))
    return tmp_path / "old"


def test_its_jobs(folder):
    desk = Desk(folder, settings=FINISHED["settings"])
    assert [job["completed"] for job in desk.ask("queue")["jobs"]] == [2, 2, 0]
    for number, frames in FINISHED["sinr"].items():
        job = desk.wait(int(number))
        assert (job["state"], job["reason"], job["completed"]) == ("done", None, len(frames))
        for metrics, then in zip(desk.store.frames(int(number)), frames, strict=True):
            for way, sinr in then.items():
                now = [block.sinr for block in getattr(metrics, way)]
                assert 10 * np.log10(now) == pytest.approx(10 * np.log10(sinr), abs=0.2), (number, metrics.frame, way)
    live, again = desk.ask("figures", 1), testbed.replay("night")
    desk.stop()
    found = testbed.verify("night")
    assert (found["whole"], found["frames"]["completed"]) == (True, 4)
    for way in ("uplink", "downlink"):
        assert again[way]["sum_se"] == pytest.approx(live[way]["sum_se"], abs=0.05)


def test_its_sweep(folder):
    before = (journal := folder / "sweep/trials.jsonl").read_text()
    testbed.sweep(
        vary={"sim.snr_db": [0, 10]}, out="sweep", overrides=FINISHED["settings"], trials=3, workers=1, level="link"
    )
    assert journal.read_text().startswith(before)
    trials = [json.loads(line) for line in journal.read_text().splitlines()[1:]]
    for now, then in zip(trials, FINISHED["trials"], strict=True):
        assert (now["point"], now["trial"]) == (then["point"], then["trial"])
        assert {key: now["figures"][key] for key in then["figures"]} == pytest.approx(then["figures"], rel=1e-3)
