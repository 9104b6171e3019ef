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
SYMBOLS = 88


def spread(sinr):
    """Of the ratio of two SINRs that are measured with other bits, as the seeded ones are now; in nepers, rms."""
    return np.sqrt(2 * (1 + 2 / np.asarray(sinr)) / SYMBOLS)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HALF_DONE, tmp_path / "old"))
    return tmp_path / "old"


def test_its_jobs(folder):
    desk = Desk(folder, settings=FINISHED["settings"])
    assert [job["completed"] for job in desk.ask("queue")["jobs"]] == [2, 2, 0]
    for number, frames in FINISHED["jobs"].items():
        job = desk.wait(int(number))
        assert (job["state"], job["reason"], job["completed"]) == ("done", None, len(frames))
        for metrics, then in zip(desk.store.frames(int(number)), frames, strict=True):
            assert metrics.nmse == pytest.approx(then["nmse"], rel=0.05, abs=2e-4)
            for way in ("uplink", "downlink"):
                now = [block.sinr for block in getattr(metrics, way)]
                assert (abs(np.log(np.divide(now, then[way]))) < 3 * spread(then[way])).all()
    old = (desk.store.settings(number) for number in (1, 2, 3))
    assert not any(json.loads(kept)["tables"]["processing"].get("prediction") for kept in old)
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
        assert now["figures"]["nmse"] == pytest.approx(then["figures"]["nmse"], rel=0.05, abs=2e-4)
        for key in ("uplink_sum_se", "downlink_sum_se"):
            assert now["figures"][key] == pytest.approx(then["figures"][key], abs=3 * spread(10) / np.log(2))
