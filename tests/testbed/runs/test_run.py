import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import dsp
import testbed
from testbed.cli.main import cli
from tests.simulated import SMALL


def command(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


def test_the_default_run_is_clean_and_prints_one_json_object():
    result = command("run", "--frames", 20, "--set", "sim.snr_db=20", "--json")
    run = json.loads(result.stdout)
    assert (result.exit_code, run["frames"]["completed"]) == (0, 20)
    assert run["downlink"]["ber"] < 1e-3


def test_exit_statuses(tmp_path):
    missed = command("run", "--frames", 1, "--set", "require.min_downlink_sum_se=999")
    assert (missed.exit_code, "SINR dB" in missed.stdout, "min_downlink_sum_se" in missed.stderr) == (1, True, True)
    assert command("run", "--set", "processing.transfer=magic").exit_code == 2
    assert [command("init", tmp_path / "c.toml").exit_code for _ in range(2)] == [0, 2]


@pytest.mark.parametrize("size", [0, 1000])
def test_a_file_arrives_identical(tmp_path, size):
    contents = np.random.default_rng(0).bytes(size)
    (tmp_path / "in.bin").write_bytes(contents)
    run = testbed.run(overrides=[*SMALL, f"payload.file={tmp_path / 'in.bin'}", f"payload.received={tmp_path / 'out'}"])
    assert not run["failures"]
    assert [path.read_bytes() for path in (tmp_path / "out").glob("downlink-*")] == [contents] * 3


def test_a_method_of_ones_own_runs_beside_a_built_in_one():
    dsp.register_transfer("copycat", lambda *arguments: dsp.transfer_channel(*arguments, "dft"))
    overrides = [*SMALL, "processing.transfer=copycat,none"]
    methods = testbed.run(frames=2, overrides=overrides)["methods"]
    built_in = testbed.run(frames=1, overrides=[*SMALL, "processing.transfer=dft"])
    assert methods["copycat"]["downlink"] == built_in["downlink"]
    assert methods["none"]["frames"] == 1


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_node_that_dies_or_hangs_costs_a_frame_at_most(fault):
    before = set(psutil.Process().children())

    def strike(result):
        if result.metrics.frame == 1:
            (node,) = set(psutil.Process().children()) - before
            node.send_signal(fault)

    frames = testbed.run(frames=5, overrides=[*SMALL, "control.burst_timeout=2"], on_frame=strike)["frames"]
    assert frames["scheduled"] == 5
    assert frames["dropped"] in ((1,) if fault == signal.SIGSTOP else (0, 1))
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_is_left_behind(ending):
    script = f"import testbed; testbed.run(frames=9999, overrides={SMALL}, on_frame=lambda _: print(flush=True))"
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); " + script
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdout.readline()
        nodes = psutil.Process(run.pid).children(recursive=True)
        os.kill(run.pid, ending)
        run.communicate(timeout=60)  # The nodes share its standard error, so this waits for them too.
    assert nodes
    assert all(node.status() == psutil.STATUS_ZOMBIE for node in psutil.wait_procs(nodes, timeout=3)[1])
