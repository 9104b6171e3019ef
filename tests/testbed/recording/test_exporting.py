import csv

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat

from testbed.cli.main import cli
from tests.testbed.recording.runs import record


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return record("run", drop=[1])[0]


def export(*arguments):
    return CliRunner().invoke(cli, ["export", "run", "--out", *arguments]).exit_code


@pytest.mark.parametrize(("name", "load"), [("a.npz", lambda name: dict(np.load(name))), ("a.MAT", loadmat)])
def test_arrays_arrive_whole(results, name, load):
    assert export(name, "--frames", "1:") == 0
    variables = load(name)
    np.testing.assert_array_equal(variables["weights"][1], results[2].weights)
    assert variables["frame"].ravel().tolist() == [1, 2]
    assert variables["weights_axes"].item() == "frame,user,subcarrier,antenna"


def test_the_table_has_every_block_and_every_dropped_frame(results, tmp_path):
    assert export("a.csv") == 0
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    blocks = [block for result in results for block in result.metrics.uplink + result.metrics.downlink]
    assert [float(row["sinr"]) for row in rows if row["sinr"]] == [block.sinr for block in blocks]
    assert [(row["frame"], row["dropped"]) for row in rows if row["dropped"]] == [("1", "'=a node died")]


def test_a_refused_export_changes_nothing(results, tmp_path):
    (tmp_path / "kept.npz").write_text("mine")
    for arguments in (["kept.npz"], ["a.txt"], ["a.npz", "--array", "nothing"], ["a.npz", "--frames", "9:"]):
        assert export(*arguments) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kept.npz", "run"]
    assert (tmp_path / "kept.npz").read_text() == "mine"
