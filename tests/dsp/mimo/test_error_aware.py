import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsp
from dsp.csi import CsiReport, SoundedBeams
from dsp.delay import smooth_by_profile
from dsp.mimo.beam_sounding import fuse_beam_gains, remaining_error_var, sounding_beams
from dsp.mimo.error import predicted_sinr
from dsp.mimo.error_aware import error_aware_weights, leakage_weights
from dsp.mimo.quantisation import quantise
from tests.dsp.transfer.plain_numpy import complex_normal

BAND = np.arange(-13, 13)
seeds = st.integers(0, 10_000).map(np.random.default_rng)


def textbook(channel, covariance, noise_var):
    """(K, M) weights from the M by M matrix, with no shortcut."""
    loaded = channel.conj().T @ channel + covariance + noise_var * np.eye(channel.shape[1])
    weights = np.linalg.solve(loaded, channel.conj().T).T
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def after_sounding(covariance, beams, error_var):
    spread = covariance @ beams
    return covariance - spread @ np.linalg.solve(
        beams.conj().T @ spread + error_var * np.eye(beams.shape[1]), spread.conj().T
    )


@given(seeds, st.integers(1, 5), st.floats(-3, 3))
def test_the_precoder_is_its_formula_at_any_scale(rng, users, exponent):
    channel, error_var, scale = complex_normal(rng, users, 8), rng.uniform(0, 1, (users, 8)) ** 4, 10**exponent
    weights = dsp.error_aware_precoder(scale * channel, scale**2 * error_var, scale**2 * 0.01)
    assert np.allclose(weights, textbook(channel, np.diag(error_var.sum(axis=0)), 0.01), atol=1e-4)


def test_it_runs_from_zero_forcing_on_all_antennas_to_zero_forcing_on_those_that_are_known():
    channel, guessed = complex_normal(np.random.default_rng(0), 3, 2, 12), np.arange(12) >= 5
    assert np.allclose(dsp.error_aware_precoder(channel, 0, 0), dsp.zero_forcing(channel), atol=1e-4)
    assert np.allclose(
        dsp.error_aware_precoder(channel, 1e3 * guessed, 0), dsp.zero_forcing(channel * ~guessed), atol=1e-3
    )


@given(seeds, st.booleans())
def test_a_beam_avoids_the_other_users_turning_paths_but_not_its_own(rng, sounded):
    channel, beams = complex_normal(rng, 3, 1, 10), np.linalg.qr(complex_normal(rng, 10, 3))[0]
    variance, bases = rng.uniform(0.01, 1, 10), complex_normal(rng, 3, 2, 10)
    report = SoundedBeams(beams.T[:, None], np.full(3, 0.02), covers_basis=False) if sounded else None
    weights = leakage_weights(dsp.ChannelEstimate(channel, np.tile(variance, (3, 1)), 0.05, 0.0, bases, report))
    diagonal = after_sounding(np.diag(variance), beams, 0.02) if sounded else np.diag(variance)
    for user in range(3):
        others = np.delete(bases, user, axis=0).reshape(4, 10)
        expected = textbook(channel[:, 0], 3 * diagonal + others.conj().T @ others, 0.05)
        assert np.allclose(weights[user, 0], expected[user], atol=1e-4)


def test_turning_paths_count_alike_on_every_subcarrier_of_a_band():
    rng = np.random.default_rng(0)
    channel, basis = complex_normal(rng, 3, 11, 16), 0.3 * complex_normal(rng, 3, 2, 16)

    def weights(subcarriers):
        return leakage_weights(dsp.ChannelEstimate(channel[:, subcarriers], np.full((3, 16), 0.02), 0.01, 0.0, basis))

    np.testing.assert_allclose(weights(slice(None)), np.hstack([weights([each]) for each in range(11)]), atol=1e-6)


@pytest.mark.parametrize(("two_way_var", "kept"), [(0.1, 1 / 2), (0.008, 1 / 3)], ids=["held", "predicted"])
def test_a_walker_does_not_keep_the_others_off_the_array(two_way_var, kept):
    rng = np.random.default_rng(0)
    truth, error_var = complex_normal(rng, 4, 8, 16), np.zeros((4, 16))
    error_var[0] = np.where(np.arange(16) < 4, two_way_var, 1)
    estimate = np.sqrt(1 - error_var[:, None]) * truth
    truth = estimate + np.sqrt(error_var[:, None]) * complex_normal(rng, 4, 8, 16)
    csi = dsp.ChannelEstimate(estimate, error_var, 0.01)
    alike, weighed = (
        np.log2(1 + dsp.downlink_sinr(truth, rule(csi), 0.01)).mean(axis=1)
        for rule in (leakage_weights, error_aware_weights)
    )
    # Zero forcing on 16 antennas leaves each of the three 13 dimensions, which is 10.3 bit/s/Hz.
    assert weighed[1:].mean() == pytest.approx(10.3, abs=0.5)
    assert weighed.sum() > alike.sum()
    assert weighed[0] > kept * alike[0]


@given(seeds)
def test_a_low_rank_error_and_sounded_beams_enter_as_their_covariance(rng):
    channel, beams = complex_normal(rng, 3, 1, 10), np.linalg.qr(complex_normal(rng, 10, 3))[0]
    variance, basis = rng.uniform(0.01, 1, 10), 0.3 * complex_normal(rng, 2, 10)
    covariance = np.diag(variance) + basis.conj().T @ basis
    report = SoundedBeams(beams.T[:, None], np.full(3, 0.02))
    csi = dsp.ChannelEstimate(channel, np.tile(variance, (3, 1)), 0.05, 0.0, np.tile(basis, (3, 1, 1)), report)
    covariance = after_sounding(covariance, beams, 0.02)
    weights = error_aware_weights(csi)
    assert np.allclose(weights[:, 0], textbook(channel[:, 0], 3 * covariance, 0.05), atol=1e-4)
    assert remaining_error_var(csi, 1) == pytest.approx(np.trace(covariance).real / 10)
    passed, leaked = (
        abs(channel[0, 0] @ weights[:, 0].T) ** 2,
        np.diag(weights[:, 0].conj() @ covariance @ weights[:, 0].T),
    )
    assert dsp.predicted_sinr(csi, weights)[0, 0] == pytest.approx(
        passed[0] / (passed[1:].sum() + leaked[1:].sum().real + 0.05), rel=1e-3
    )


def test_the_predicted_interference_is_the_mean_over_errors():
    rng = np.random.default_rng(1)
    channel, error_var = complex_normal(rng, 4, 1, 16), rng.uniform(0, 0.3, (4, 16))
    weights = dsp.error_aware_precoder(channel, error_var, 0.01)
    truths = channel + np.sqrt(error_var[:, None]) * complex_normal(rng, 4, 5000, 16)
    passed = np.mean(abs(truths @ weights[:, 0].T) ** 2, axis=1)
    expected = abs(np.sum(channel * weights, axis=2)[:, 0]) ** 2 / (passed.sum(axis=1) - np.diag(passed) + 0.01)
    assert dsp.predicted_sinr(dsp.ChannelEstimate(channel, error_var, 0.01), weights)[:, 0] == pytest.approx(
        expected, 0.05
    )


@given(seeds)
def test_sounded_beams_are_orthonormal_and_span_the_channel(rng):
    channel = complex_normal(rng, 4, len(BAND), 12)
    beams = sounding_beams(channel, BAND).transpose(1, 2, 0)
    assert np.allclose(beams.conj().mT @ beams, np.eye(4), atol=1e-4)
    assert np.allclose(channel.swapaxes(0, 1) @ beams @ beams.conj().mT, channel.swapaxes(0, 1), atol=1e-3)


@pytest.mark.parametrize("claimed", [0.1, 1e-5], ids=["an honest estimate", "one that is far too sure"])
def test_reports_restore_the_nulls_whatever_each_users_gain_phase_and_delay(claimed):
    rng, noise_var = np.random.default_rng(2), 1e-3
    estimate = np.repeat(complex_normal(rng, 4, 1, 32), len(BAND), axis=1)
    truth = estimate + 0.1**0.5 * complex_normal(rng, 4, 1, 32)
    beams, reports = sounding_beams(estimate, BAND), {}
    for user, (gain, delay) in enumerate([(30j, 0.11), (-0.02, -0.3), (1, 0)]):
        gains = np.einsum("fm,sfm->fs", truth[user], beams) + noise_var**0.5 * complex_normal(rng, len(BAND), 4)
        own_var = abs(gain) ** 2 * noise_var
        reports[user] = CsiReport(gains * gain * np.exp(-2j * np.pi * delay * BAND)[:, None], own_var, own_var)
    csi = dsp.ChannelEstimate(estimate, np.full((4, 32), claimed), noise_var)
    fused = fuse_beam_gains(csi, beams, reports, BAND)
    before, after = (
        dsp.downlink_sinr(truth, error_aware_weights(each), noise_var).mean(axis=1) for each in (csi, fused)
    )
    assert (after[:3] > 10 * before[:3]).all()
    assert np.array_equal(fused.channel[3], estimate[3].astype(np.complex64))
    assert after[3] > before[3] / 2


@pytest.mark.parametrize("bits", [3, 8, 12])
def test_rounding_has_the_error_and_the_size_that_it_states(bits):
    values = complex_normal(np.random.default_rng(4), 400, 3) * [1, 1e-3, 1e-3]
    rounded = quantise(values, bits)
    assert rounded.error_var == pytest.approx(np.mean(abs(rounded.values - values) ** 2), rel=0.15)
    assert (np.mean(abs(rounded.values - values) ** 2, axis=0) < 10 * 4.0**-bits * np.var(values, axis=0)).all()
    assert max(len(np.unique(column)) for column in rounded.values.real.T) <= 2**bits
    assert rounded.bits == 3 * (400 * 2 * bits + 8)


def test_a_transfer_that_missed_does_not_cost_the_antennas_that_were_heard():
    rng, heard = np.random.default_rng(5), np.arange(32) < 8
    truth = np.repeat(complex_normal(rng, 6, 1, 32), len(BAND), axis=1)
    estimate = truth * heard + 0.1 * ~heard * complex_normal(rng, 6, 1, 32)
    beams = sounding_beams(estimate, BAND)
    gains = np.einsum("kfm,sfm->kfs", truth, beams) + 0.03 * complex_normal(rng, 6, len(BAND), 6)
    csi = dsp.ChannelEstimate(estimate, np.tile(np.where(heard, 1e-5, 0.03), (6, 1)), 0.01)
    fused = fuse_beam_gains(csi, beams, {user: CsiReport(own, 9e-4, 0.01) for user, own in enumerate(gains)}, BAND)
    assert np.median(fused.error_var[:, heard]) < 0.02
    assert np.median(fused.error_var[:, ~heard]) > 0.2


def test_a_learnt_delay_profile_fills_the_gaps_of_a_comb():
    rng, pilots = np.random.default_rng(6), np.setdiff1d(np.arange(-26, 27, 2), [-14, 0, 14])
    wanted, delays = np.arange(-26, 27), np.array([0, 1.3, 9.6, 17.2]) / 64
    truth = (complex_normal(rng, 1, 32, 4) * [1, 0.5, 0.3, 0.1]) @ np.exp(-2j * np.pi * np.outer(delays, wanted))
    noisy = truth[..., pilots + 26] + 0.1 * complex_normal(rng, 1, 32, len(pilots))
    smoothed, error_var = smooth_by_profile(noisy, pilots, np.array([0.01]), wanted, np.arange(-12, 20, 0.5) / 64)
    error = np.mean(abs(smoothed - truth) ** 2)
    assert error < 2 * 0.01 * 4 / len(pilots)  # Twice what knowing the four delays would leave.
    assert error_var[0] == pytest.approx(error, rel=0.6)


def reports_of(truth, beams, rng, noise_var):
    gains = np.einsum("kfm,sfm->kfs", truth, beams)
    gains = gains + noise_var**0.5 * complex_normal(rng, *gains.shape)
    return {user: CsiReport(own, noise_var, noise_var) for user, own in enumerate(gains)}


def test_a_report_ages_by_the_power_at_the_antennas_that_sent_its_beams():
    rng, heard = np.random.default_rng(7), np.arange(16) < 4
    channel = np.repeat(np.exp(2j * np.pi * rng.random((3, 1, 16))), len(BAND), axis=1) * heard
    beams, csi = sounding_beams(channel, BAND), dsp.ChannelEstimate(channel, 0.01 * heard, 1e-6)
    fused = fuse_beam_gains(csi, beams, reports_of(channel, beams, rng, 1e-6), BAND, np.full(3, 0.1))
    assert fused.sounded.error_var == pytest.approx(0.1, rel=0.05)


def test_nulls_do_not_rest_on_a_gain_that_a_flat_channel_leaves_unsure():
    rng, heard, shortfalls = np.random.default_rng(8), np.arange(32) < 8, []
    for _ in range(8):
        estimate = np.repeat(complex_normal(rng, 4, 1, 32), len(BAND), axis=1) * np.where(heard, 1, 0.5**0.5)
        truth = estimate + ~heard * 0.5**0.5 * complex_normal(rng, 4, 1, 32)
        beams, csi = sounding_beams(estimate, BAND), dsp.ChannelEstimate(estimate, np.where(heard, 1e-5, 0.5), 1e-3)
        fused = fuse_beam_gains(csi, beams, reports_of(truth, beams, rng, 1e-3), BAND)
        weights = error_aware_weights(fused)
        shortfalls.append(predicted_sinr(fused, weights) / dsp.downlink_sinr(truth, weights, 1e-3))
    assert np.mean(10 * np.log10(shortfalls)) < 1.5
