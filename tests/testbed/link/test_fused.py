"""`fused` and `feedback.period` in whole frames."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from sim_backend.radios import ARRAY, simulated_radios
from testbed.config import load_config
from testbed.link.csi.sounding_policy import SoundingValue, sounding_cost
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.recording import replay
from testbed.runs.experiment import Experiment
from tests.testbed.recording.runs import record

AT_REST = {
    "array.antennas": 16,
    "array.receivers": 4,
    "users.count": 3,
    "frame.schedule": "BGPNGCD",
    "frame.data_symbols": 4,
    "processing.transfer": "fused",
    "feedback.period": 10,
    "sim.channel.paths": 24,
    "sim.channel.redraw_every": 0,
    "sim.chains.random_phase": True,
}
CALIBRATED = {"sim.chains.random_phase": False}
FEW_PATHS = CALIBRATED | {"array.receivers": 8, "sim.channel.paths": 2, "sim.channel.redraw_every": 1}
MOVING = {"sim.channel.doppler": 10}


def started(changes=None):
    config = load_config("paper", AT_REST | (changes or {}))
    radios = simulated_radios(build_world(config))
    return Experiment(config, DirectFleet(radios)), radios


def frames(changes=None, count=6):
    running, _ = started(changes)
    return [running.run_frame(number) for number in range(count)]


def sum_se(results):
    return np.array([sum(block.spectral_efficiency for block in each.metrics.downlink) for each in results])


def sounded(results):
    return [each.metrics.frame for each in results if "C" in {s.letter for sent, _ in each.bursts for s in sent.slots}]


def test_one_sounding_serves_users_at_rest_as_well_as_one_in_every_frame():
    fused, feedback = frames(), frames({"processing.transfer": "feedback", "feedback.period": 1})
    assert sounded(fused) == [0]
    assert (sum_se(fused) > 0.95 * sum_se(feedback)).all()
    assert sum_se(fused).mean() > 1.25 * sum_se(frames(CALIBRATED | {"processing.transfer": "none"})).mean()


def test_a_stale_sounding_harms_feedback_but_not_fused():
    redrawn = {"sim.channel.redraw_every": 1, "array.receivers": 6}
    none = sum_se(frames(redrawn | CALIBRATED | {"processing.transfer": "none"}))[1:].sum()
    assert sum_se(frames(redrawn))[1:].sum() > 0.95 * none
    assert sum_se(frames(redrawn | {"processing.transfer": "feedback"}))[1:].sum() < 0.5 * none


def test_the_expected_error_follows_users_who_move():
    results = frames({"sim.channel.doppler": 3, "array.antennas": 32, "array.receivers": 8, "users.count": 4})
    true, expected = 10 * np.log10([(each.metrics.nmse, each.metrics.expected_nmse) for each in results]).T
    assert true[-1] > true[0] + 10
    assert np.abs(true - expected).max() < 3


@pytest.mark.parametrize("schedule", ["BGPNGD", "BGPNGCD", "BGPNGCRD"])
def test_the_first_frame_already_foresees_when_its_downlink_goes_out(schedule):
    running, _ = started({"frame.schedule": schedule, "sim.burst_interval": 0.02})
    log = running.link.run_frame(running._transport, 0, None).log.station
    assert log.downlink.estimate.time == pytest.approx(log.downlink.sent_at)


@pytest.mark.parametrize("schedule", ["BGPNGD", "BGPNGCD"])
def test_plane_waves_serve_between_soundings_where_they_hold(schedule):
    fused, auto = (
        frames(FEW_PATHS | {"frame.schedule": schedule, "processing.transfer": m}) for m in ("fused", "auto")
    )
    assert sum_se(fused).sum() > 0.98 * sum_se(auto).sum()
    assert np.median([each.metrics.nmse for each in fused]) < 0.01


def test_beam_reports_alone_calibrate_the_two_way_antennas():
    beams = {"frame.schedule": "BGPNGRD", "array.receivers": 8, "sim.channel.redraw_every": 1}
    none = frames(beams | CALIBRATED | {"processing.transfer": "none"}, 8)
    assert sum_se(frames(beams, 8))[4:].sum() > 0.95 * sum_se(none)[4:].sum()


def test_auto_takes_nothing_from_a_sounding():
    auto = FEW_PATHS | {"processing.transfer": "auto", "feedback.period": 1}
    for heard, lost in zip(frames(auto, 3), frames(auto | {"feedback.loss_rate": 1}, 3), strict=True):
        assert np.array_equal(heard.weights, lost.weights)
        assert heard.metrics.measured_nmse is not None


@pytest.mark.parametrize("method", ["fused", "feedback"])
def test_a_lost_report_costs_nothing_once_each_user_has_been_heard(method):
    every_frame = {"feedback.period": 1, "processing.transfer": method}
    lossy, whole = frames(every_frame | {"feedback.loss_rate": 0.4}, 8), frames(every_frame, 8)
    assert sum(each.metrics.lost_reports for each in lossy[5:]) > 0
    assert (sum_se(lossy)[5:] > 0.95 * sum_se(whole)[5:]).all()


@pytest.mark.parametrize("dropped", [False, True], ids=["between two frames", "within a frame"])
def test_a_restarted_array_is_sounded_at_once(dropped):
    running, radios = started()
    before = [running.run_frame(number) for number in range(2)]
    array, unheard = radios[ARRAY], np.setdiff1d(range(16), running.config.receive)
    array._medium._array.transmit._gain[unheard] *= np.exp(2j * np.pi * np.random.default_rng(0).random(12))
    array.info = replace(array.info, tuning="again")
    if dropped:
        running.drop(2, "the array's node died")
    after = [running.run_frame(number) for number in (3, 4)]
    assert sounded(after) == [3]
    assert (sum_se(after) > 0.95 * sum_se(before).mean()).all()


def test_only_the_frames_with_a_sounding_pay_for_one():
    results = frames({"feedback.period": 3}, 7)
    assert sounded(results) == [0, 3, 6]
    assert [each.metrics.feedback_bits > 0 for each in results] == [number % 3 == 0 for number in range(7)]
    long, short = (each.metrics.air_time + each.metrics.feedback_time for each in results[:2])
    assert sounding_cost(started()[0].link.settings) == pytest.approx(long / short - 1, rel=0.05)


def test_the_period_auto_sounds_for_users_who_move_and_spares_those_at_rest():
    auto = {"feedback.period": "auto", "frame.data_symbols": 100, "users.count": 4}
    assert sounded(frames(auto, 7)) == [0]
    assert 1 < len(sounded(frames(auto | MOVING, 7))) < 7


def test_the_period_auto_asks_ever_less_often_while_no_report_comes():
    assert sounded(frames({"feedback.period": "auto", "feedback.loss_rate": 1}, 8)) == [0, 1, 3, 7]


@given(st.floats(0.3, 10), st.floats(0.02, 0.5))
def test_the_period_auto_is_the_best_one_for_a_rate_that_falls_steadily(cost, fall):
    rates, value, age = np.exp(-fall * np.arange(400)), SoundingValue(cost), 1
    assert value.is_worth_it(0.0, [])
    value.count(rates[0])
    while not value.is_worth_it(rates[age], []):
        age += 1
    mean_rates = np.cumsum(rates) / (np.arange(1, 401) + cost)
    assert mean_rates[age - 1] == pytest.approx(mean_rates.max())


@pytest.mark.parametrize(
    "changes",
    [
        MOVING | {"feedback.period": 2, "feedback.loss_rate": 0.3, "frame.schedule": "BGPNGCRD"},
        MOVING | {"feedback.period": "auto"},
        MOVING | FEW_PATHS | {"feedback.period": "auto", "sim.channel.paths": 5, "sim.channel.redraw_every": 0},
        {"feedback.period": 3, "processing.transfer": "fused,feedback,none"},
    ],
)
def test_a_replay_equals_the_live_run(tmp_path, changes):
    _, live = record(tmp_path, AT_REST | changes, frames=9, drop=[6])
    again = replay(tmp_path)
    assert again["downlink_basis"] == "measured"
    assert all(again[key] == live[key] for key in ("transfer", "downlink", "methods", "feedback"))


def test_a_recording_of_another_method_can_be_replayed_with_fused(tmp_path):
    record(tmp_path, AT_REST | {"processing.transfer": "none", "feedback.period": 3}, frames=4)
    again = replay(tmp_path, {"processing.transfer": "fused"})
    assert again["transfer"]["nmse_db"] < -20
    assert "Only the frames with a sounding count" in again["downlink_note"]


def test_a_sweep_varies_the_period_at_link_level_only(tmp_path):
    options = {"overrides": AT_REST, "vary": {"feedback.period": [1, "auto"]}, "trials": 2, "workers": 1}
    with pytest.raises(testbed.InputError, match="transfer=fused; use --level link"):
        testbed.sweep(out=tmp_path / "channel", **options)
    every, auto = testbed.sweep(out=tmp_path / "link", level="link", frames=4, **options)
    goodput = [point["figures"]["downlink_goodput"]["mean"] for point in (every, auto)]
    assert goodput[1] > 1.5 * goodput[0]


@pytest.mark.parametrize("period", [0, -1, 2.5, "often", 10**12])
def test_a_period_that_is_no_count_is_refused(period):
    with pytest.raises(testbed.InputError, match=r"feedback.period.*whole number of frames"):
        load_config("paper", {"feedback.period": period})
