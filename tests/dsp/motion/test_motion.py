import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

from dsp.metrics import aligned_nmse
from dsp.motion import spectrum
from dsp.motion.ageing import ageing_rate, change_between, changed_share
from dsp.motion.alignment import best_fit
from dsp.motion.track import Track
from tests.dsp.transfer.plain_numpy import complex_normal

BAND = np.arange(-12, 12)
seeds = st.integers(0, 10_000).map(np.random.default_rng)


class Walkers:
    """Clarke's model on three taps. Every look has noise, and a phase and a delay of its own."""

    def __init__(self, doppler, seed=0, users=6, antennas=8, noise=1e-3):
        self.rng, self.noise, self.track = np.random.default_rng(seed), noise, Track(users, antennas, BAND)
        self.shifts = doppler * np.cos(self.rng.uniform(0, np.pi, (users, 1, 60)))
        self.ramps = np.exp(-2j * np.pi * np.outer(BAND, np.resize([0, 0.05, 0.1], 60)))
        self.redraw()

    def redraw(self):
        self.gains = complex_normal(self.rng, len(self.shifts), 60, self.track.looks.values.shape[-1]) / 60**0.5

    def at(self, time):
        return (self.ramps * np.exp(2j * np.pi * self.shifts * time)) @ self.gains

    def look(self, time, level=1.0, ends_frame=True):
        channel, users = self.at(time), len(self.shifts)
        own = np.exp(2j * np.pi * (self.rng.random((users, 1)) + self.rng.uniform(-0.1, 0.1, (users, 1)) * BAND))
        noisy = (channel + self.noise**0.5 * complex_normal(self.rng, *channel.shape)) * own[..., None] * level
        gain = self.track.observe("pilots", noisy, np.full(users, self.noise * level**2), np.full(users, time))
        if ends_frame:
            self.track.learn()
        return gain

    def errors(self, time, **options):
        """The true and the expected error, as means over the users."""
        found = self.track.foresee(self.track.looks, time, **options)
        return aligned_nmse(found.values, self.at(time), BAND).mean(), (found.ageing + found.noise_var).mean()

    def run(self, period, frames=24, **options):
        errors = []
        for frame in range(frames):
            self.look(frame * period)
            errors.append(self.errors((frame + 0.5) * period, **options))
        return np.mean(errors[frames // 2 :], axis=0)


@given(seeds, st.floats(-0.49, 0.49), st.sampled_from([1, 2, 3]))
def test_a_gain_and_a_delay_are_found_exactly(rng, delay, comb):
    older, gain, band = complex_normal(rng, 24, 3), complex_normal(rng, 1)[0], BAND * comb
    newer = older * gain * np.exp(-2j * np.pi * delay / comb * band)[:, None]
    assert best_fit(older, newer, band) == pytest.approx((gain, delay / comb), abs=1e-5)


@pytest.mark.parametrize("share", [0, 0.01, 0.3])
def test_a_change_is_measured_with_the_noise_taken_off(share):
    rng = np.random.default_rng(3)
    later, other = complex_normal(rng, 2, 200, len(BAND), 16)
    earlier = 5j * ((1 - share) ** 0.5 * later + share**0.5 * other) * np.exp(0.7j * BAND)[:, None]
    earlier, later = (look + level * complex_normal(rng, *look.shape) for look, level in ((earlier, 0.5), (later, 0.1)))
    change, noise = change_between(earlier, np.full(200, 0.25), later, np.full(200, 0.01), BAND)
    assert change.mean() == pytest.approx(share, rel=0.05, abs=5e-4)
    assert noise.mean() == pytest.approx(0.02, rel=0.05)


@given(st.floats(1e-6, 0.9), st.floats(1e-4, 10))
def test_a_rate_gives_back_the_change_that_it_came_from(change, seconds):
    assert changed_share(ageing_rate(change, seconds), seconds) == pytest.approx(change)


@given(seeds, st.integers(2, 6))
def test_the_filter_is_wieners(rng, count):
    power, times, errors = rng.random(len(spectrum.FIRST_POWER)), np.cumsum(rng.uniform(0, 0.01, 6)), rng.random(6)
    shifts = 0.05 * 1.5 ** np.arange(len(power) // 2)
    shifts = np.concatenate([[0], shifts, -shifts])

    def correlation(lags):
        turn = 2 * np.pi * lags[..., None] * shifts
        return np.exp(1j * turn - (np.log(1.5) / 2 * turn) ** 2 / 2) @ power

    track = Track(1, 1, BAND[:1])
    track._spectra[0], values = power, complex_normal(rng, 6)
    for value, error, time in list(zip(values, errors, times, strict=True))[-count:]:
        track.looks.add(np.array([True]), value.reshape(1, 1, 1), np.array([error]), np.array([time]))
    used, target = slice(-count, None), times[-1] + 1e-4
    covariance = correlation(np.subtract.outer(times[used], times[used])) + np.diag(errors[used])
    expected = correlation(target - times[used]) @ np.linalg.solve(covariance, values[used])
    assert track._foresee(track.looks, np.array([target]), 0)[0].item() == pytest.approx(expected, abs=1e-4)


def test_a_held_look_ages_as_clarkes_model_says():
    true, expected = Walkers(10).run(8e-3, predict=False)
    theory = 1 - j0(2 * np.pi * 10 * 4e-3) ** 2
    assert true == pytest.approx(theory, rel=0.25)
    assert expected == pytest.approx(theory, rel=0.25)


def test_prediction_takes_most_of_that_error_away_and_owns_up_to_the_rest():
    true, expected = Walkers(10).run(8e-3)
    assert true < (1 - j0(2 * np.pi * 10 * 4e-3) ** 2) / 6
    assert abs(10 * np.log10(true / expected)) < 2


@pytest.mark.parametrize("period", [0.02, 0.03, 0.04, 0.1])
def test_prediction_never_harms_where_the_looks_come_too_seldom(period):
    assert Walkers(10).run(period)[0] < 1.03 * Walkers(10).run(period, predict=False)[0]


def test_a_user_at_rest_is_averaged_only_on_request():
    assert Walkers(0, noise=0.01).run(0.01, smooth=True)[0] < 0.01 / 4
    assert Walkers(0, noise=0.01).run(0.01)[0] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("share", [0.05, 1])
def test_a_sudden_change_is_not_averaged_with_what_came_before(share):
    still = Walkers(0)
    still.run(0.01)
    before = still.gains
    still.redraw()
    still.gains = (1 - share) ** 0.5 * before + share**0.5 * still.gains
    still.look(1.0)
    assert still.errors(1.0, smooth=True)[0] < 1.2 * still.noise


def test_a_step_in_the_radios_gain_is_not_taken_for_fading():
    walkers = Walkers(10)
    walkers.run(8e-3)
    gains = [abs(walkers.look(8e-3 * frame, level)[:, 0]) for frame, level in ((24, 1), (25, 4), (26, 4))]
    assert np.mean(gains[2] / gains[0]) == pytest.approx(4, rel=0.1)
    assert walkers.errors(8e-3 * 26.5)[0] < 0.02


def test_two_looks_of_one_frame_give_the_rate_of_a_channel_that_is_drawn_afresh():
    walkers = Walkers(30, users=20)
    for frame in range(2):
        walkers.redraw()
        walkers.look(frame, ends_frame=False)
        walkers.look(frame + 2e-3)
    assert walkers.errors(1 + 3e-3)[1] - walkers.noise == pytest.approx(1 - j0(2 * np.pi * 30e-3) ** 2, rel=0.25)


def test_a_channel_that_is_drawn_afresh_in_every_frame_does_not_pass_for_a_fast_one():
    still = Walkers(0)
    for frame in range(3):
        still.redraw()
        still.look(0.01 * frame)
    assert not still.track.rate.any()
