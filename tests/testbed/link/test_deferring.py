"""`processing.defer` moves work to after the downlink, and loses nothing by it."""

import numpy as np
import pytest

from benchmarks.channels import clustered, unit_power
from dsp.array.geometry import ArrayGeometry
from dsp.transfer.auto import reuse
from testbed.mac.ends import StationFrame
from testbed.phy.air import AirInterface
from testbed.recording import replay
from tests.simulated import SMALL, experiment, figures
from tests.testbed.recording.runs import record


@pytest.fixture
def standing(tmp_path):
    """The keys that play three clustered channels for ever."""
    rng, tones = np.random.default_rng(0), np.arange(52) * 3e4  # The delays then fit the prefix.
    drawn = [clustered(rng, ArrayGeometry(32), tones, line_of_sight=False) for _ in range(3)]
    np.save(tmp_path / "clusters.npy", unit_power(np.array(drawn)))
    return (
        *SMALL,
        f"sim.channel.file={tmp_path}/clusters.npy",
        "sim.channel.subcarrier_axis=1",
        "sim.channel.redraw_every=0",
    )


def work_by_frame(monkeypatch, keys, frames):
    """For each frame, a letter for each full fit (f), uplink detection (u) and downlink burst (D), in order."""
    events = []

    def note(owner, name, letter):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: events[-1].append(letter) or original(*given))

    running = experiment(*keys)
    note(reuse, "fit_band", "f")
    note(StationFrame, "receive", "u")
    note(AirInterface, "downlink", "D")
    for number in range(frames):
        events.append([])
        running.run_frame(number)
    return ["".join(each) for each in events]


def test_only_the_first_frame_fits_ahead_of_the_downlink_and_none_decodes(monkeypatch, standing):
    first, *later = work_by_frame(monkeypatch, standing, 10)
    assert first == "fffDu"
    assert all(frame.startswith("Du") for frame in later)
    assert "".join(later).count("f") >= 3  # Every user's fit is renewed.


def test_without_it_all_the_work_comes_first(monkeypatch, standing):
    assert work_by_frame(monkeypatch, (*standing, "processing.defer=false"), 2) == ["ufffD"] * 2


@pytest.mark.parametrize("doppler", [0, 0.3, 3])
def test_the_users_receive_as_much(doppler):
    keys = *SMALL, "sim.channel.redraw_every=0", f"sim.channel.doppler={doppler}", "sim.channel.paths=12"
    keys += ("sim.channel.delay_spread=2e-7",)
    deferred, at_once = (figures(*keys, f"processing.defer={defer}", frames=6) for defer in ("true", "false"))
    assert deferred["uplink"] == at_once["uplink"]
    assert deferred["downlink"]["sum_se"] > 0.98 * at_once["downlink"]["sum_se"]


def test_a_steady_run_is_repeated_by_its_seed_and_by_its_replay(tmp_path, standing):
    keys = dict(key.split("=") for key in standing)
    (_, live), (_, again) = (record(tmp_path / name, keys, frames=6, drop=[3]) for name in "ab")
    replayed = replay(tmp_path / "a")
    for key in ("transfer", "uplink", "downlink"):
        assert live[key] == again[key] == replayed[key]
    assert replayed["downlink_basis"] == "measured"
