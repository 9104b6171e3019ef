import json

import pytest
from click.testing import CliRunner

from testbed import load_config
from testbed.cli.main import cli
from testbed.nodes.local import in_this_process
from testbed.radios.emulation import build_bench
from testbed.runs.doctor import examine
from tests.usrps import needs_uhd, small

pytestmark = needs_uhd


@pytest.fixture(autouse=True)
def _in_this_process(monkeypatch):
    monkeypatch.setattr("testbed.runs.doctor.radios.local_fleet", in_this_process)


@pytest.mark.parametrize(
    ("fault", "check", "words"),
    [
        ("no-pps:array1", "pps", "sees no PPS"),
        ("no-reference:array1", "boards", "10 MHz cable"),
        ("second-slip:array0", "pps", "is 1 s from the rest"),
        ("usb2:array1", "usb", "USB 3 port"),
        ("late-host:far", "host", "the host was late"),
        ("dead-chain:array1", "chains", "antenna 3"),
        ("wrong-serial:far", "boards", "did not open"),
    ],
)
def test_each_fault_is_named_and_no_other(fault, check, words):
    config = load_config("usrp-emulated", small() | {"emulator.faults": fault})
    (failed,) = (finding for finding in examine(config) if finding.status == "failed")
    assert (failed.check, words in failed.text) == (check, True)
    assert [board.name for board in config.boards if board.name in failed.text] == [fault.partition(":")[2]]


def test_a_user_that_finds_no_beacon_is_named():
    deaf = small() | {"emulator.oscillator_ppm": 150}
    beacon = next(finding for finding in examine(load_config("usrp-emulated", deaf)) if finding.check == "beacon")
    assert (beacon.status, "far finds no beacon" in beacon.text) == ("failed", True)


def test_the_preset_passes_and_the_report_holds_each_users_oscillator(tmp_path):
    result = CliRunner().invoke(cli, ["doctor", "usrp-emulated", "--out", str(path := tmp_path / "report.json")])
    report = json.loads(path.read_text())
    assert (result.exit_code, {finding["status"] for finding in report["findings"]}) == (0, {"ok"})
    assert {"pps", "usb", "beacon", "host", "port map"} <= {finding["check"] for finding in report["findings"]}
    for name, board in build_bench(load_config("usrp-emulated")).usrps.items():
        if name.startswith("array"):
            assert abs(report["boards"][name]["skew_samples"]["downlink"]) < 0.5  # A tick is a quarter of a sample.
        else:
            assert report["boards"][name]["oscillator_ppm"] == pytest.approx(1e6 * (board.oscillator - 1), abs=0.1)
