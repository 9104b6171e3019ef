import json

import pytest
from click.testing import CliRunner

from testbed import load_config
from testbed.cli.main import cli
from testbed.nodes.local import in_this_process
from testbed.runs.doctor import examine
from tests.boards import needs_libiio, small

pytestmark = needs_libiio
FREE_RUNNING = {"boards.users.trigger": "none", "users.uplink": [0]}


@pytest.fixture
def findings(monkeypatch):
    """By check. Nodes in processes of their own would take most of the time."""
    monkeypatch.setattr("testbed.runs.doctor.radios.local_fleet", in_this_process)
    return lambda overrides: {each.check: each for each in examine(load_config("pluto-emulated", overrides))}


def with_status(found, status):
    return [check for check, finding in found.items() if finding.status == status]


@pytest.mark.parametrize(
    ("fault", "check", "words", "more"),
    [
        ("no-reference:array2", "frequency", "no shared reference", {}),
        ("no-trigger:array1", "trigger", "No trigger", {}),
        ("swapped-ports:array3", "port map", "6 and 7 have swapped ports", {}),
        ("dead-chain:array1", "chains", "antenna 3", {}),
        ("1r1t:array2", "boards", "1R1T", {}),
        ("old-firmware:array1", "boards", "firmware v0.39", {}),
        ("wrong-serial:array0", "boards", "wrong serial", {"boards.array0.serial": "a"}),
        ("clipping:array2", "clipping", "is clipping", {}),
        ("late-trigger:array1", "time", "starts 150 samples from the rest", {}),
        ("late-trigger:users", "delay", "raise frame.timing_margin to", {}),
        ("restless-strobe:array2", "slips", "Wire the users to the trigger", FREE_RUNNING),
    ],
)
def test_each_fault_is_named_and_no_other(findings, fault, check, words, more):
    found = findings({"emulator.faults": fault} | more)
    assert with_status(found, "failed") == [check]
    assert words in found[check].text
    assert fault.partition(":")[2] in found[check].text
    assert ("latency" in found) is (check not in ("boards", "trigger"))


def test_it_goes_on_past_a_failure_wherever_that_means_something(findings):
    found = findings({"emulator.faults": ["clipping:array0", "dead-chain:array1", "no-reference:array3"]})
    assert with_status(found, "failed") == ["clipping", "chains", "frequency"]
    assert with_status(found, "unknown") == ["time", "slips", "phase", "port map"]
    refused = findings({"emulator.faults": ["1r1t:array1", "no-trigger-pin:array3"]})["boards"].text
    assert [refused.count(words) for words in ("array1: it booted as 1R1T", "array3: it has no GPIO")] == [1, 1]


def test_a_delay_beyond_the_search_names_the_key_that_widens_it(findings):
    late = small() | {"emulator.latency": 5000}
    assert "raise frame.timing_margin" in findings(late)["delay"].text
    assert not with_status(findings(late | {"frame.timing_margin": 1000}), "failed")


def test_a_sound_set_up_passes_and_its_report_holds_what_the_emulator_was_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(cli, ["doctor", "pluto-emulated", "--set", "emulator.latency=45", "--json"])
    shown, (path,) = json.loads(result.stdout), tmp_path.iterdir()
    report = json.loads(path.read_text())
    assert (result.exit_code, shown["report"], shown["findings"]) == (0, path.name, report["findings"])
    assert [finding["status"] for finding in report["findings"]] == ["ok"] * 13
    assert (report["settings"]["emulator"]["latency"], report["versions"]["pylibiio"]) == (45, "0.25")
    assert report["latency_ms"]["burst_median"] > 0
    for board in (report["boards"][f"array{n}"] for n in range(4)):
        assert (board["tdd_engine"], board["still_slips"], len(board["phase_drift_deg"])) == ("2.00.b", False, 2)
        assert board["delay_samples"]["downlink"] == pytest.approx(45, abs=5)
        assert abs(board["skew_samples"]["downlink"]) < 0.7
