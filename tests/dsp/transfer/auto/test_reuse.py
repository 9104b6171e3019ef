"""The quick answer of `Tracker.update(defer=True)`, against the full fit of the same frame."""

import numpy as np
import pytest

from benchmarks.channels import clustered, over_band, unit_power
from dsp.array.geometry import ArrayGeometry
from dsp.transfer.auto import Tracker, explain_wideband, reuse
from tests.dsp.transfer.auto.scenes import BAND, delayed_paths, error_db, observe, rebuild

ARRAY, NOISE_VAR = ArrayGeometry(64), 0.01
RECEIVE = np.sort(np.random.default_rng(0).choice(64, 16, replace=False))
SCENES = {
    "three paths": lambda rng: delayed_paths(rng, [0, 0.01, 0.04], geometry=ARRAY),
    "clusters": lambda rng: unit_power(clustered(rng, ARRAY, BAND * 1e5, False)[None])[0],
    "line of sight": lambda rng: unit_power(clustered(rng, ARRAY, BAND * 1e5, True)[None])[0],
}


@pytest.fixture
def full_fits(monkeypatch):
    calls, fit_band = [], reuse.fit_band
    monkeypatch.setattr(reuse, "fit_band", lambda *arguments: calls.append(1) or fit_band(*arguments))
    return calls


def follow(rng, channels, full_fits, comb=1, noise_var=NOISE_VAR):
    """By frame, each with a new gain and timing: whether it was quick, its error, the full fit's, and the expected."""
    tracker, rows, pilots = Tracker(RECEIVE, ARRAY), [], BAND % comb == 0
    where = {"subcarriers": BAND[pilots], "wanted": BAND}
    for time, channel in enumerate(channels):
        gain = np.exp(rng.normal() + 2j * np.pi * (rng.random() + rng.uniform(-0.05, 0.05) * BAND[:, None]))
        truth, variance = gain * channel, noise_var * abs(gain[0, 0]) ** 2
        uplink, before = observe(rng, truth[pilots], RECEIVE, variance), len(full_fits)
        found = tracker.update(uplink, variance, time, 0, defer=True, **where)
        quick = len(full_fits) == before
        tracker.learn()
        full = explain_wideband(uplink, RECEIVE, ARRAY, variance, **where)
        errors = [error_db(each.channel, truth) for each in (found, full)]
        rows.append([quick, *errors, 10 * np.log10(found.expected_nmse)])
    return np.array(rows[1:]).T


@pytest.mark.parametrize("comb", [1, 2])
@pytest.mark.parametrize("scene", SCENES)
def test_a_channel_that_stands_is_answered_quickly_and_as_well(scene, comb, full_fits):
    rng = np.random.default_rng(comb)
    quick, error, full, expected = follow(rng, [SCENES[scene](rng)] * 10, full_fits, comb)
    assert quick.mean() > 0.85
    assert 2 <= len(full_fits) <= 4  # Even with no change, a fit is renewed now and then.
    assert error.mean() < full.mean() + 0.7
    assert expected.mean() == pytest.approx(error.mean(), abs=5)  # One fit serves most of the frames.


@pytest.mark.parametrize("noise_var", [0.01, 3])
@pytest.mark.parametrize("scene", SCENES)
def test_a_redrawn_channel_is_noticed_and_loses_nothing(scene, noise_var, full_fits):
    rng = np.random.default_rng(3)
    quick, error, full, _ = follow(rng, [SCENES[scene](rng) for _ in range(8)], full_fits, noise_var=noise_var)
    assert not quick.any()
    assert (error < full + 0.5).all()


def test_a_faint_new_path_is_noticed(full_fits):
    rng = np.random.default_rng(4)
    channel, path = SCENES["clusters"](rng), over_band(ARRAY.steering([0.9]), np.array([0.06]), np.array([0.4]), BAND)
    quick, *_ = follow(rng, [channel, channel, channel + path, channel + path], full_fits)
    assert quick.tolist() == [True, False, True]


@pytest.mark.parametrize("scene", SCENES)
def test_a_channel_that_drifts_is_followed(scene, full_fits):
    rng = np.random.default_rng(5)
    first, second = SCENES[scene](rng), SCENES[scene](rng)
    channels = [np.cos(angle) * first + np.sin(angle) * second for angle in 0.3 + 0.03 * np.arange(10)]
    quick, error, full, _ = follow(rng, channels, full_fits)
    assert quick.any()
    assert error.mean() < full.mean() + 0.7


def test_results_do_not_depend_on_when_the_learning_is_done():
    rng = np.random.default_rng(6)
    channel, prompt, lazy = SCENES["clusters"](rng), Tracker(RECEIVE, ARRAY), Tracker(RECEIVE, ARRAY)
    for time in range(11):
        uplink = observe(rng, channel, RECEIVE, NOISE_VAR)
        one, other = (each.update(uplink, NOISE_VAR, time, 0, defer=True).channel for each in (prompt, lazy))
        prompt.learn()
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("scene", ["clusters", "line of sight"])
def test_a_drift_too_slow_to_show_in_one_frame_costs_nothing_at_the_receivers(scene):
    rng = np.random.default_rng(7)
    first, second, tracker, errors = SCENES[scene](rng), SCENES[scene](rng), Tracker(RECEIVE, ARRAY), []
    for time in range(16):
        channel = first + 0.005 * time * second
        uplink = observe(rng, channel, RECEIVE, NOISE_VAR)
        results = (
            tracker.update(uplink, NOISE_VAR, time, 0, defer=True),
            explain_wideband(uplink, RECEIVE, 64, NOISE_VAR),
        )
        errors.append([error_db(each.channel[:, RECEIVE], channel[:, RECEIVE]) for each in results])
    quick, full = np.mean(errors, axis=0)
    assert quick < full + 0.5


def test_a_held_answer_needs_no_filter_and_its_paths_follow_the_gain_and_timing(monkeypatch):
    rng, tracker = np.random.default_rng(8), Tracker(RECEIVE, ARRAY)
    uplink = observe(rng, SCENES["clusters"](rng), RECEIVE, NOISE_VAR)
    ramp = 2j * np.exp(-2j * np.pi * 0.03 * BAND)[:, None]
    first = tracker.update(uplink, NOISE_VAR, 0, 0, subcarriers=BAND, defer=True)
    monkeypatch.setattr(reuse, "refine", None)
    second = tracker.update(uplink * ramp, 4 * NOISE_VAR, 1, 0, subcarriers=BAND, defer=True)
    np.testing.assert_allclose(second.channel, first.channel * ramp, atol=1e-3)
    np.testing.assert_allclose(rebuild(second.paths, ARRAY, BAND), rebuild(first.paths, ARRAY, BAND) * ramp, atol=1e-3)


def test_interference_that_no_fit_could_explain_is_not_waited_for(full_fits):
    rng, tracker = np.random.default_rng(9), Tracker(RECEIVE, ARRAY)
    channel, stated = SCENES["clusters"](rng), 0.003
    for time, variance in enumerate((stated, 1.6 * stated)):
        uplink = observe(rng, channel, RECEIVE, variance)
        found = tracker.update(uplink, stated, time, 0, subcarriers=BAND, defer=True)
    assert len(full_fits) == 1
    full = explain_wideband(uplink, RECEIVE, ARRAY, stated, subcarriers=BAND)
    assert error_db(found.channel, channel) < error_db(full.channel, channel) + 0.7
