import itertools
import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import dsp
import testbed
from testbed.cli.main import cli
from testbed.studies.sweep.figures import intervals
from testbed.studies.sweep.grid import build_grid
from testbed.studies.sweep.trial import run_trial
from tests.testbed.test_plugins import MRT

SMALL = ["array.antennas=32", "array.receivers=16", "users.count=2", "processing.transfer=mnomp"]
LOOPBACK = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
LOOPBACK |= {"scheduler_kwargs": {"dashboard": False}}


def sweep(folder, *options, vary="sim.snr_db=10,20"):
    settings = [word for setting in SMALL for word in ("--set", setting)]
    place = [] if {"--cluster", "--workers"} & set(options) else ["--workers", "1"]
    arguments = ["sweep", "--vary", vary, "--out", folder, "--json", *settings, *place, *options]
    return CliRunner().invoke(cli, [str(argument) for argument in arguments])


def points(result):
    assert result.exit_code == 0, (result.output, result.exception)
    return json.loads(result.stdout)["points"]


def test_interval_is_students():
    found = intervals([{"uplink_sum_se": value, "nmse": 0.01} for value in (9, 10, 11)])
    half = 4.303 / 3**0.5
    assert found["uplink_sum_se"] == pytest.approx({"mean": 10, "low": 10 - half, "high": 10 + half, "trials": 3}, 1e-3)
    assert found["nmse_db"]["mean"] == pytest.approx(-20)


@pytest.fixture
def silent(monkeypatch):
    """A method known to this process alone. It finds nothing, so its NMSE is 0 dB."""
    monkeypatch.setattr("dsp.transfer.api._registered", {})
    dsp.register_transfer("silent", lambda uplink, _, geometry, __: np.zeros((len(uplink), geometry.antennas)))


def test_a_range_holds_both_its_ends():
    grid = build_grid("paper", [], ["sim.snr_db=-10,0.1:0.3:0.1,30:10:-10,1:2"], "channel")
    assert [point.config.sim.snr_db for point in grid] == [-10, 0.1, 0.2, 0.3, 30, 20, 10, 1, 2]


def test_the_command_takes_up_a_sweep_from_python(tmp_path):
    found = testbed.sweep(vary={"sim.snr_db": np.array([10, 20])}, out=tmp_path, overrides=SMALL, trials=2, workers=1)
    resumed = sweep(tmp_path, "--trials", 2)
    assert "4 of 4" in resumed.stderr
    assert points(resumed) == found


@pytest.mark.usefixtures("silent")
def test_own_methods_reach_the_workers(tmp_path):
    plugin = tmp_path / "plugin.py"
    plugin.write_text(
        "import threading, dsp, numpy\nlock = threading.Lock()\n"
        "dsp.register_transfer('filed', lambda up, _, array, __: lock and numpy.zeros((len(up), array.antennas)))"
    )
    vary, overrides = {"processing.transfer": ["silent", "filed"]}, [*SMALL, f"processing.plugins={plugin}"]
    found = testbed.sweep(vary=vary, out=tmp_path / "out", overrides=overrides, trials=3, workers=2)
    assert [point["figures"]["nmse_db"]["mean"] for point in found] == pytest.approx([0, 0], abs=1e-6)


def test_a_cut_off_sweep_resumes_to_the_numbers_of_two_workers(tmp_path):
    whole = points(sweep(tmp_path / "whole", "--trials", 4, "--workers", 2))
    lines = (tmp_path / "whole/trials.jsonl").read_text().splitlines(keepends=True)
    points(sweep(tmp_path / "cut", "--trials", 2))
    journal = tmp_path / "cut/trials.jsonl"
    journal.write_bytes(journal.read_bytes()[:-9])
    resumed = sweep(tmp_path / "cut", "--trials", 4)
    assert "3 of 8" in resumed.stderr
    assert points(resumed) == whole
    assert sorted(journal.read_text().splitlines(keepends=True)) == sorted(lines)
    assert "differs in its config" in sweep(tmp_path / "cut", "--set", "seed=1").output
    journal.write_text('{"version": 2}\n')
    assert "upgrade" in sweep(tmp_path / "cut").output


def test_a_sweep_that_0_1_0_left_half_done_finishes_with_its_own_precoder(tmp_path, caplog):
    old = shutil.copytree(Path(__file__).parents[2] / "released/half-done-0.1.0/sweep", tmp_path / "old")
    before = (old / "trials.jsonl").read_text()
    tiny = ["array.antennas=8", "array.receivers=4", "users.count=2", "processing.transfer=dft"]

    def trials(folder, *overrides):
        testbed.sweep(vary={"sim.snr_db": [0, 10]}, out=folder, overrides=[*tiny, *overrides], trials=3, workers=1)
        return [json.loads(line) for line in (folder / "trials.jsonl").read_text().splitlines()[4:]]

    with pytest.raises(testbed.InputError, match=r'processing\.precoder was "zf" and is now "auto"'):
        trials(old, "processing.precoder=auto")
    added = trials(old, "control.local_users=[]")
    assert (old / "trials.jsonl").read_text().startswith(before)
    assert "processing.precoder = zf" in caplog.text
    assert [trial.pop("release") for trial in added] == [version("asymimo")] * 3
    assert added == trials(tmp_path / "zf", "processing.precoder=zf") != trials(tmp_path / "auto")


def test_a_plugins_precoder_gives_the_figures_of_its_built_in_twin_on_dask_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    (plugin := tmp_path / "mine.py").write_text(MRT)
    options = ("--trials", 2, "--level", "link", "--set", f"processing.plugins={plugin}")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **LOOPBACK) as cluster:
        options += ("--cluster", cluster.scheduler_address)
        mine, twin, other = points(sweep(tmp_path / "out", *options, vary="processing.precoder=mine,mrt,zf"))
    assert mine["figures"] == twin["figures"] != other["figures"]


def test_the_two_levels_agree_on_a_flat_channel(tmp_path):
    levels = [points(sweep(tmp_path / level, "--level", level, "--trials", 8)) for level in ("channel", "link")]
    for channel, link in zip(*levels, strict=True):
        for name, margin in (("nmse_db", 2), ("uplink_sum_se", 0.5 * 2), ("downlink_sum_se", 0.5 * 2)):
            assert link["figures"][name]["mean"] == pytest.approx(channel["figures"][name]["mean"], abs=margin)


def test_both_levels_tell_the_precoder_of_ageing():
    rates = {}
    for level, precoder in itertools.product(("channel", "link"), ("auto", "zf")):
        moving = ["users.count=6", "sim.channel.doppler=80", f"processing.precoder={precoder}"]
        config = testbed.load_config("paper", [*SMALL[:2], *moving]).model_dump_json()
        rates[level, precoder] = np.mean([run_trial(config, level, 1, trial)["downlink_sum_se"] for trial in range(4)])
    for precoder in ("auto", "zf"):
        assert rates["channel", precoder] == pytest.approx(rates["link", precoder], rel=0.07), rates
    assert rates["channel", "auto"] > 1.1 * rates["channel", "zf"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("sim.snr_db", "KEY=a,b,c"),
        ("sim.snr=1,2", "Did you mean"),
        ("sim.snr_db=0:5:30", "FIRST:LAST:STEP"),
        ("sim.snr_db=0:5:0", "FIRST:LAST:STEP"),
        ("sim.snr_db=0:1e99", "FIRST:LAST:STEP"),
        ("sim.snr_db=1,1", "repeats"),
        ("array.receivers=8,64", "at array.receivers=64"),
        ("sim.phase_noise=0,100", "--level link"),
        ("sim.chains={random_phase=true}", "--level link"),
        ("processing.transfer=feedback", "feedback"),
        ("sim.burst_interval=host", "--level link"),
        ("processing.precoder=[zf,rzf]", "one precoder"),
        ("processing.transfer=[dft,mnomp]", "one method"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_written(tmp_path, vary, message):
    result = sweep(tmp_path / "out", vary=vary)
    assert result.exit_code == 2
    assert message in result.output
    assert not (tmp_path / "out").exists()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    assert sweep(tmp_path).exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.usefixtures("silent")
def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = ("--trials", 30, "--vary", "processing.transfer=mnomp,silent")
    local = points(sweep(tmp_path / "local", *options))
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster, ThreadPoolExecutor() as pool:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--nthreads", "1"]
        workers = [subprocess.Popen([*command, "--name", name]) for name in ("doomed", "spared")]
        try:
            cluster.wait_for_workers(2, timeout=120)
            doomed = next(each for each in cluster.scheduler.workers.values() if each.name == "doomed")
            remote = pool.submit(sweep, tmp_path / "remote", *options, "--cluster", cluster.scheduler_address)
            while not doomed.processing and not remote.done():
                time.sleep(0.001)
            workers[0].kill()
            assert not remote.done()
            assert points(remote.result(timeout=200)) == local
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
