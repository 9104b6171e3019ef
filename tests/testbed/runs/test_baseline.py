import copy
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import dsp
import testbed
from testbed.cli.main import cli
from testbed.metrics.baseline import Baseline, regressions
from testbed.metrics.notebook import Figures
from testbed.metrics.requirements import run_failures
from testbed.nodes.local import in_this_process
from testbed.runs.experiment import Experiment
from testbed.settings.requirements import Requirements
from tests.simulated import SMALL, figures

MINE = [*SMALL, "processing.precoder=mine", "processing.transfer=mnomp"]


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("testbed.plugins._registered", {})
    monkeypatch.setattr("testbed.runs.running.local_fleet", in_this_process)


@pytest.fixture(scope="module")
def listed():
    return figures(*SMALL, "processing.transfer=mnomp,none", "sim.snr_db=10")


def run(*words, power=1.0):
    testbed.register("precoder", "mine", lambda csi: power**0.5 * dsp.zero_forcing(csi.channel))
    return CliRunner().invoke(cli, ["run", *(f"--set={each}" for each in MINE), *map(str, words)])


def test_a_precoder_with_5_percent_less_power_fails_and_an_unchanged_one_passes(tmp_path):
    (file := tmp_path / "base.json").write_text(run("--frames=2", "--json").stdout, "utf-16")  # As PowerShell saves it.
    same, worse = run("--baseline", file, "--json"), run("--baseline", file, power=0.95)
    assert (same.exit_code, json.loads(same.stdout)["baseline"]["moved"]) == (0, [])
    assert (worse.exit_code, "downlink_sinr_db is worse" in worse.stderr, "uplink" in worse.stderr) == (1, True, False)
    assert run("--baseline", file, "--tolerance=10", power=0.95).exit_code == 0
    assert testbed.run(overrides=[*MINE, "sim.snr_db=10"], baseline=file)["failures"]
    better = run("--baseline", file, "--set=sim.snr_db=30")
    assert (better.exit_code, "uplink_sum_se is better" in better.stderr) == (0, True)
    assert "has 2 frames" in run("--baseline", file, "--frames=3").stderr


@pytest.mark.parametrize("text", [None, "", "[]", '{"points": []}', '{"frames": {"scheduled": 1e999}}', "[" * 10**5])
def test_a_file_that_is_no_baseline_is_refused_and_leaves_no_recording(tmp_path, text):
    if text is not None:
        (tmp_path / "base.json").write_text(text)
    refused = run("--baseline", tmp_path / "base.json", "--record", tmp_path / "night")
    assert (refused.exit_code, "run --json" in refused.stderr, (tmp_path / "night").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("part", "name", "change", "worse"),
    [
        ("downlink", "sum_se", lambda was: 0.99 * was, False),
        ("downlink", "sum_se", lambda was: 0.95 * was, True),
        ("downlink", "sum_se", lambda was: None, True),
        ("transfer", "nmse_db", lambda was: was + 0.2, True),
        ("transfer", "nmse_db", lambda was: was - 5, False),
        ("uplink", "block_error_rate", lambda was: was + 1 / 6, False),  # One block of six is chance.
        ("uplink", "ber", lambda was: was + 0.01, True),
    ],
)
def test_each_method_of_a_list_is_held_to_its_own_baseline(listed, part, name, change, worse):
    now = copy.deepcopy(listed)
    own = now["methods"]["mnomp"][part]
    own[name] = change(own[name])
    assert [f"{name} of mnomp" in each for each in regressions(Baseline(listed).compare(now))] == [True] * worse


def test_the_manuals_pytest_example_accepts_a_baseline_and_then_guards_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[3] / "docs/ci.md").read_text(), {"__name__": "__main__"}
    exec(page.partition("```python")[2].partition("```")[0], names)
    names["test_my_precoder_is_no_worse"]()
    names["MINE"]["processing.precoder"] = "mrt"
    with pytest.raises(AssertionError):
        names["test_my_precoder_is_no_worse"]()


def test_a_good_method_does_not_hide_a_bad_one_from_require(listed):
    poor = listed["methods"]["none"]["downlink"]["sum_se"]
    limit = (poor + listed["downlink"]["sum_se"]) / 2
    assert poor < limit
    [failure] = run_failures(Requirements(min_downlink_sum_se=limit, max_dropped=0), listed)
    assert "the method none gave" in failure


def test_ctrl_c_prints_the_finished_frames(monkeypatch):
    whole, send = json.loads(run("--frames=2", "--json").stdout), Experiment._send

    def interrupted(self, number, meanwhile):
        if number == 2:
            raise KeyboardInterrupt
        return send(self, number, meanwhile)

    monkeypatch.setattr(Experiment, "_send", interrupted)
    cut = run("--frames=9", "--json")
    assert (cut.exit_code, "after 2 of 9 frames" in cut.stderr) == (1, True)
    assert json.loads(cut.stdout)["downlink"] == whole["downlink"]
    with pytest.raises(KeyboardInterrupt):
        testbed.run(overrides=MINE)


def test_a_notebook_shows_a_table_of_what_is_still_a_dictionary(listed):
    shown = Figures(listed, failures=["<b>mine</b>"])
    assert f"<td>{listed['methods']['none']['downlink']['sum_se']:.1f}</td>" in shown._repr_html_()
    assert "<b>" not in shown._repr_html_()
    result = testbed.run(frames=1, overrides=[*SMALL, "processing.transfer=dft"])
    assert result == json.loads(json.dumps(result))
    assert result._repr_html_().count("<tr>") == 2
