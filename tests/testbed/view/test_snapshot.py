import json

import numpy as np
import pytest

from testbed.view.snapshot import frame_snapshot
from tests.testbed.view.frames import experiment


@pytest.mark.parametrize("preset", ["paper", "impaired"])
def test_spectrum_paths_and_beam_point_at_the_user_and_the_null_at_the_other(preset):
    angles = [30, -14.4775]  # Their sines are 0.5 and -0.25.
    running = experiment("sim.channel.paths=1", f"sim.channel.user_angles_deg={angles}", "sim.snr_db=35", preset=preset)
    users = frame_snapshot(running.config, running.run_frame(0))["users"]
    strongest = [max(user["paths"], key=lambda path: path[1])[0] for user in users]
    shift = strongest[0] - 0.5 if preset == "impaired" else 0  # Calibrated angles count from the probe.
    wanted = np.array([0.5, -0.25]) + shift
    assert strongest == pytest.approx(wanted, abs=0.01)
    for user, own, other in zip(users, wanted, wanted[::-1], strict=True):
        sines = np.linspace(-1, 1, len(user["beam"]))
        assert np.interp(own, sines, user["spectrum"]) > -0.5
        assert np.interp(own, sines, user["beam"]) > -0.5
        assert np.interp(other, sines, user["beam"]) < -25
        assert user["channel"] == pytest.approx(user["reference"], abs=0.2)


@pytest.mark.parametrize(
    "overrides",
    [
        ["frame.schedule=BGPUN"],
        ["frame.schedule=B"],
        ["processing.transfer=none"],
        ["processing.transfer=feedback", "frame.schedule=BGCD"],
        ["sim.snr_db=-40"],
        ["traffic.model=none"],
        ["processing.transfer=perfect"],
        ["array.polarisations=2", "users.antennas=2", "users.streams=2"],
    ],
)
def test_any_frame_gives_strict_json(overrides):
    running = experiment(*overrides)
    for result in (running.run_frame(0), running.drop(1, "why")):
        snapshot = json.loads(json.dumps(frame_snapshot(running.config, result), allow_nan=False))
        assert snapshot["point"]["dropped"] == result.metrics.dropped
        assert [user["user"] for user in snapshot["users"]] == [0, 1]


def test_a_chain_shows_its_level_and_clipping():
    running = experiment()
    result = running.run_frame(0)
    capture = next(capture for sent, capture in result.bursts if sent.direction == "uplink")
    capture.samples[3], capture.clipped[3] = 0.5, 0.25
    chains = frame_snapshot(running.config, result)["chains"]
    assert (chains["receive_level"][3], chains["clipped"][3]) == (-6.0, 0.25)


def test_a_user_with_two_antennas_is_drawn_by_its_own_first_one():
    steady = ("sim.channel.paths=1", "sim.channel.user_angles_deg=[30,-30]", "sim.snr_db=35")
    running = experiment(*steady, "users.antennas=2", "users.streams=auto")
    snapshot = frame_snapshot(running.config, running.run_frame(0))
    for user, own in zip(snapshot["users"], (0.5, -0.5), strict=True):
        sines = np.linspace(-1, 1, len(user["beam"]))
        assert min(np.interp(own, sines, user[pattern]) for pattern in ("spectrum", "beam")) > -0.5
    assert [each["name"] for each in snapshot["receivers"][8:]] == ["User 0", "User 1"]
