import json

import numpy as np
import pytest
from click.testing import CliRunner

from testbed.cli.main import cli
from testbed.errors import InputError
from testbed.recording import Recording, replay
from tests.testbed.recording.runs import CALIBRATED, SOUNDED, record

FIGURES = ("frames", "transfer", "uplink", "downlink", "methods", "users", "warnings", "failures")
RUNS = {
    "plain": {},
    "calibrated": CALIBRATED,
    "alternating": SOUNDED | {"processing.transfer": "mnomp,feedback,none"},
    "taking turns": {"users.count": 4, "users.at_once": 2, "users.scheduler": "proportional-fair"},
    "no beacon": {"frame.schedule": "PUGD"},
    "free-running": {"sim.free_running": True, "users.uplink": [0]},
    "users missed": {"sim.snr_db": -14},
}


@pytest.mark.parametrize("changes", RUNS.values(), ids=RUNS)
def test_replay_equals_the_live_run(tmp_path, changes):
    _, live = record(tmp_path, changes, frames=5, drop=[2])
    again = replay(tmp_path)
    assert {key: again[key] for key in FIGURES} == {key: live[key] for key in FIGURES}
    assert again["downlink_basis"] == "measured"


def test_a_recording_needs_no_other_file_and_runs_no_plugin(tmp_path):
    (payload := tmp_path / "letter").write_bytes(bytes(range(200)))
    (plugin := tmp_path / "plugin.py").write_text("")
    _, live = record(tmp_path / "run", {"payload.file": str(payload), "processing.plugins": [str(plugin)]})
    header = tmp_path / "run/recording.json"
    header.write_text(header.read_text().replace("plugin.py", "unseen.py"))
    (tmp_path / "unseen.py").write_text("raise SystemError")
    payload.unlink()
    assert replay(tmp_path / "run")["uplink"] == live["uplink"]
    with pytest.raises(InputError, match="SystemError"):
        replay(tmp_path / "run", {"processing.plugins": str(tmp_path / "unseen.py")})


def test_a_prediction_is_near_a_live_run_with_that_precoder(tmp_path):
    record(tmp_path / "zf", SOUNDED, frames=6)
    _, live = record(tmp_path / "mrt", SOUNDED | {"processing.precoder": "mrt"}, frames=6)
    again = replay(tmp_path / "zf", ["processing.precoder=mrt"])
    assert again["downlink_basis"] == "predicted"
    assert again["downlink"]["ber"] is None
    assert again["downlink"]["sinr_db"] == pytest.approx(live["downlink"]["sinr_db"], abs=1.5)


def test_without_a_sounding_another_precoder_has_no_downlink_figures(tmp_path):
    _, live = record(tmp_path)
    assert replay(tmp_path, ["processing.detector=mrc"])["downlink"] == live["downlink"]
    arguments = ["replay", str(tmp_path), "--set", "processing.transfer=dft"]
    again = json.loads(CliRunner().invoke(cli, [*arguments, "--json"]).stdout)
    assert (again["downlink_basis"], again["downlink"]["sum_se"]) == ("unavailable", None)
    assert again["uplink"] == live["uplink"]
    assert replay(tmp_path, ["processing.transfer=dft", "require.max_block_error_rate=1"])["failures"]
    assert "C slot" in CliRunner().invoke(cli, arguments).stdout


def test_half_of_the_receivers_cost_one_user_3_db(tmp_path):
    changes = {"users.count": 1, "sim.snr_db": 5, "sim.channel.paths": 1, "frame.data_symbols": 12}
    _, live = record(tmp_path, CALIBRATED | changes, frames=6)
    some = Recording(tmp_path).config.receive[::2]
    for overrides in ({"array.selection": some}, ["array.receivers=4"]):
        again = replay(tmp_path, overrides)
        assert live["uplink"]["sinr_db"] - again["uplink"]["sinr_db"] == pytest.approx(10 * np.log10(2), abs=1)
    assert replay(tmp_path, [f"array.selection={','.join(map(str, some))}"])["receivers"] == list(some)


def test_what_was_sent_cannot_be_changed(tmp_path):
    record(tmp_path, frames=1)
    causes = {
        "uplink.modulation=qpsk": "record a new run",
        "array.receivers=9": "8 that were recorded",
        "array.receivers=1": "more than N = 1",
        "array.selection=[99]": "of those recorded",
        "procesing.transfer=dft": "Did you mean processing.transfer",
    }
    for override, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            replay(tmp_path, [override])
