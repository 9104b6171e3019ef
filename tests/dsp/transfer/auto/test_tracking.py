import numpy as np
import pytest

from benchmarks.channels import over_band
from dsp.transfer.auto import Tracker, explain_wideband
from tests.dsp.transfer.auto.scenes import BAND, LINE, delayed_paths, error_db, observe
from tests.dsp.transfer.plain_numpy import complex_normal

STEERING, DELAY = LINE.steering(np.array([-0.6, 0.1, 0.8])), np.array([0.0, 0.03, 0.01])
NOISE_VAR = 0.01


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def receive(rng):
    return rng.choice(128, 32, replace=False)


def beam_loss_db(estimate, truth):
    return 10 * np.log10(1 - abs(np.vdot(estimate, truth) / np.linalg.norm(estimate) / np.linalg.norm(truth)) ** 2)


@pytest.mark.parametrize("doppler_hz", [0, 30, 150])
def test_relative_rotation_is_predicted_through_new_gains_and_timing(rng, receive, doppler_hz):
    tracker, rate, lead = Tracker(receive, LINE), 2 * np.pi * doppler_hz * np.array([1, -1, 0.3]), 5e-4
    for frame, time in enumerate([0, 1e-3, 2.3e-3, 3e-3, 4.5e-3]):
        common, offset = np.exp(rng.uniform(-0.3, 0.3) + 6j * rng.random()) / np.sqrt(3), rng.random()
        now, later = (
            over_band(STEERING, common * np.exp(1j * rate * t), DELAY + offset, BAND) for t in (time, time + lead)
        )
        result = tracker.update(observe(rng, now, receive, NOISE_VAR), NOISE_VAR, time, lead, subcarriers=BAND)
        if frame >= 2:
            assert beam_loss_db(result.channel, later) < -38


@pytest.mark.parametrize("same_directions", [False, True])
def test_a_new_channel_is_transferred_afresh(rng, receive, same_directions):
    tracker, errors = Tracker(receive, LINE), []
    for frame in range(20):
        truth = (
            over_band(STEERING, complex_normal(rng, 3), DELAY, BAND) if same_directions else delayed_paths(rng, DELAY)
        )
        uplink = observe(rng, truth, receive, NOISE_VAR)
        tracked = tracker.update(uplink, NOISE_VAR, frame, 0.5, subcarriers=BAND)
        fresh = explain_wideband(uplink, receive, LINE, NOISE_VAR, subcarriers=BAND)
        errors.append(error_db(tracked.channel, truth) - error_db(fresh.channel, truth))
    assert max(errors) < 1


def test_a_silent_frame_and_a_clock_that_restarts_do_no_harm(rng, receive):
    tracker, truth = Tracker(receive, LINE), delayed_paths(rng, DELAY)
    for time, scale in [(5, 1), (6, 0), (7, 1), (7, 1), (0, 1)]:
        result = tracker.update(scale * observe(rng, truth, receive, NOISE_VAR), NOISE_VAR, time, 0.5, subcarriers=BAND)
        assert error_db(result.channel, truth) < -38 if scale else not result.channel.any()


def test_bad_input_is_refused():
    tracker = Tracker([0, 3], 8)
    with pytest.raises(ValueError, match="finite"):
        tracker.update(np.ones((4, 2)), 1, np.nan, 0)
    with pytest.raises(ValueError, match="subcarriers, receivers"):
        tracker.update(np.ones((2, 4, 2)), 1, 0, 0)
