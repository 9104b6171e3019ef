"""Transfers of a user's own, wideband or with a memory, and the ceiling."""

import numpy as np
import pytest

import dsp
import testbed
from dsp.delay import bulk_delay
from testbed.nodes.local import in_this_process
from testbed.studies.sweep.trial import run_trial
from tests.simulated import figures

SECTOR = ["array.antennas=16", "array.receivers=8", "array.selection=comb", "users.count=3", "sim.snr_db=10"]
SECTOR += ["sim.channel.max_angle_deg=15"]
CHAINS = ["sim.chains.random_phase=true", "sim.chains.gain_spread_db=1", "calibration.method=probe"]


@pytest.fixture(autouse=True)
def _nothing_registered(monkeypatch):
    monkeypatch.setattr("dsp.transfer.api._registered", {})


@pytest.fixture(scope="module")
def fitted():
    """An (N, M) matrix, by least squares, and its (M,) error on unseen places."""
    train, test = testbed.dataset("paper", 500, SECTOR).split()
    matrix = np.linalg.lstsq(train.pilots.reshape(-1, 8), train.channel.reshape(-1, 16))[0]
    return matrix, np.mean(abs(test.pilots @ matrix - test.channel) ** 2, axis=(0, 1))


def remembering(matrix, seen):
    class Latest:
        def __init__(self, receive, geometry):
            self.channel = None

        def observe(self, measurement):
            seen.append(measurement)
            if measurement.kind == "pilots":
                self.channel = measurement.channel @ matrix

        def estimate(self, time):
            seen.append(time)
            return self.channel

        def learn(self):
            seen.append("learn")

    return Latest


def run(method, *overrides, frames=3):
    return figures(*SECTOR, f"processing.transfer={method}", *overrides, frames=frames)


def test_a_linear_transfer_of_fixed_size_lies_between_none_and_perfect_through_every_door(fitted):
    matrix, _ = fitted
    testbed.register("transfer", "narrow", lambda uplink, *_: uplink @ matrix)
    testbed.register("transfer", "wide", lambda csi, *_: csi.channel @ matrix, wideband=True)
    testbed.register("transfer", "memory", remembering(matrix, []))
    rate = {name: run(name, *CHAINS)["downlink"]["sum_se"] for name in ("none", "narrow", "wide", "memory", "perfect")}
    for name in ("narrow", "wide", "memory"):  # Twice the antennas give each of three users up to a bit more.
        assert rate["none"] + 1.5 < rate[name] < rate["perfect"], rate


def test_a_wideband_function_sees_the_scale_and_timing_of_a_dataset_and_its_error_reaches_the_precoder(fitted):
    (matrix, error_var), given, precoded = fitted, [], []

    def stating(csi, receive, geometry):
        given.append(csi)
        return dsp.ChannelEstimate(csi.channel @ matrix, error_var, csi.noise_var)

    testbed.register("transfer", "mine", stating, wideband=True)
    testbed.register("precoder", "spy", lambda csi: precoded.append(csi) or dsp.zero_forcing(csi.channel))
    found = run("mine", "processing.precoder=spy", "processing.estimator=ls", "processing.prediction=false", frames=6)
    assert [csi.channel.shape for csi in given] == [(3, 52, 8)] * 6
    assert np.mean([abs(csi.channel) ** 2 for csi in given]) == pytest.approx(1, rel=0.25)
    assert given[-1].noise_var == pytest.approx(0.1, rel=0.4)
    assert abs(bulk_delay(given[0].channel.mT, testbed.Config().ofdm.subcarriers)).max() < 1e-5
    stated, passed = error_var / given[-1].noise_var, precoded[-1].error_var.min(axis=0) / precoded[-1].noise_var
    assert passed[1::2] == pytest.approx(stated[1::2], rel=0.1)
    assert passed[::2] == pytest.approx(np.minimum(stated[::2], 1), rel=0.1)  # The pilots' own error is the noise.
    assert found["transfer"]["expected_nmse_db"] == pytest.approx(found["transfer"]["nmse_db"], abs=2)


def test_stating_where_a_transfer_is_wrong_wins_the_rate_back(fitted):
    matrix, error_var = (each.copy() for each in fitted)
    matrix[:, 1::4], error_var[1::4] = -matrix[:, 1::4], 4
    testbed.register("transfer", "silent", lambda csi, *_: csi.channel @ matrix, wideband=True)
    honest = lambda csi, *_: dsp.ChannelEstimate(csi.channel @ matrix, error_var, csi.noise_var)  # noqa: E731
    testbed.register("transfer", "honest", honest, wideband=True)
    silent, honest = run("silent"), run("honest")
    assert honest["downlink"]["sum_se"] > silent["downlink"]["sum_se"] + 3
    assert silent["transfer"]["expected_nmse_db"] is None


def test_a_transfer_that_knows_nothing_and_says_so_is_as_good_as_none():
    blank = dsp.ChannelEstimate(np.zeros((3, 52, 16)), 1.0, 1.0)
    testbed.register("transfer", "blank", lambda *_: blank, wideband=True)
    assert run("blank")["downlink"]["sum_se"] == pytest.approx(run("none")["downlink"]["sum_se"], rel=0.02)


def test_a_class_gets_every_measurement_on_one_scale_at_the_antennas_and_the_time_of_the_downlink(fitted):
    testbed.register("transfer", "mine", remembering(fitted[0], seen := []))
    run("mine", *CHAINS, "frame.schedule=BGPNGCGD", "sim.snr_db=30", frames=1)
    requests, pilots, sounding, time, learnt = seen
    assert [requests.kind, pilots.kind, sounding.kind, learnt] == ["requests", "pilots", "sounding", "learn"]
    assert requests.time < pilots.time < sounding.time < time
    heard = sounding.channel[..., testbed.load_config("paper", SECTOR).receive]
    overlap = abs(np.sum(heard.conj() * pilots.channel, axis=(1, 2))) / np.sum(abs(pilots.channel) ** 2, axis=(1, 2))
    assert overlap == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("thing", "cause"),
    [
        (lambda csi, *_: csi.channel, r"\(3, 52, 8\), not \(3, 52, 16\).*function \(csi"),
        (lambda csi, *_: dsp.ChannelEstimate(np.ones((3, 52, 16)), -1.0, 1.0), "not negative"),
        (remembering(np.full((8, 16), np.nan), []), "NaN.*class made from"),
    ],
)
def test_a_broken_wideband_transfer_is_named_with_what_was_expected(thing, cause):
    testbed.register("transfer", "broken", thing, wideband=True)
    with pytest.raises(testbed.RunError, match=f"'broken' failed: .*{cause}"):
        run("broken", frames=1)


def test_perfect_gives_one_moving_user_the_whole_array_gain_at_both_levels():
    steady = [*SECTOR, "users.count=1", "sim.channel.paths=1", "sim.channel.line_of_sight=true"]
    config = testbed.load_config("paper", [*steady, "sim.channel.doppler=200", "processing.transfer=perfect"])
    for level, margin in (("channel", 1e-3), ("link", 0.25)):
        found = run_trial(config.model_dump_json(), level, 2, 0)
        assert found["downlink_sum_se"] == pytest.approx(np.log2(1 + 10 * 16), abs=margin)
        assert found["nmse"] < 1e-9


def test_perfect_is_for_the_time_of_the_downlink_replays_and_is_refused_on_boards(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.runs.running.local_fleet", in_this_process)
    moving = [*SECTOR, "sim.channel.doppler=100", "processing.transfer=none,perfect"]
    live = testbed.run(frames=4, overrides=moving, record=tmp_path / "run")["methods"]["perfect"]
    assert live["ceiling"]
    assert live["transfer"]["nmse_db"] < -90
    assert live["difference"]["downlink_sum_se"]["mean"] > 0
    assert testbed.replay(tmp_path / "run")["methods"]["perfect"]["downlink"] == live["downlink"]
    with pytest.raises(testbed.InputError, match="truth"):
        testbed.load_config("pluto-emulated", ["processing.transfer=perfect"])
