import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.mimo.precoding import downlink_sinr, limit_peak, maximum_ratio, precode, regularised_zero_forcing, zero_forcing
from tests.dsp.mimo.test_detection import gaussian

PRECODERS = [maximum_ratio, zero_forcing, lambda channel: regularised_zero_forcing(channel, 0.1)]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(8, 100), st.sampled_from([1e-20, 1e-9, 1, 1e9]))
def test_zero_forcing_is_the_pseudo_inverse_whatever_each_users_power(users, spare, scale):
    channel = gaussian(users, users, users + spare)
    weights = zero_forcing(channel * scale * np.logspace(0, 4, users)[:, None])
    expected = np.linalg.pinv(channel).T
    np.testing.assert_allclose(weights, expected / np.linalg.norm(expected, axis=1, keepdims=True), atol=1e-5)
    assert downlink_sinr(channel, weights, 0).min() > 1e9


def test_mean_sinr_in_rayleigh_fading():
    channel = gaussian(0, 6, 40, 50, 16)
    assert downlink_sinr(channel, zero_forcing(channel), 0.1).mean() == pytest.approx((16 - 6 + 1) / 0.1, rel=0.02)
    assert downlink_sinr(channel, maximum_ratio(channel), 1e4).mean() == pytest.approx(16 / 1e4, rel=0.02)


def test_regularisation_gives_the_best_signal_to_expected_leakage_and_noise():
    channel, error_var = gaussian(0, 4, 6), np.array([0.1, 0.5, 0, 0.2])
    others = channel[1:]
    best = np.linalg.solve(others.conj().T @ others + (0.3 + 0.8) * np.eye(6), channel[0].conj())
    weights = regularised_zero_forcing(1e-9 * channel, 0.3e-18, 1e-18 * error_var)
    np.testing.assert_allclose(weights[0], best / np.linalg.norm(best), atol=1e-5)


def test_twins_and_a_silent_user_do_not_harm_the_rest():
    channel = gaussian(0, 6, 20, 32)
    channel[0], channel[5] = (0.6 + 0.7j) * channel[1], 0
    sinr = downlink_sinr(channel, zero_forcing(channel), 1e-6)
    np.testing.assert_allclose(sinr[2:5], downlink_sinr(channel[1:5], zero_forcing(channel[1:5]), 1e-6)[1:], rtol=1e-3)
    np.testing.assert_allclose(sinr[:2], 1, rtol=0.05)
    assert not sinr[5].any()


@pytest.mark.parametrize("precoder", PRECODERS)
def test_awkward_channels(precoder):
    assert not precoder(np.zeros((3, 2, 8))).any()
    assert precoder(np.zeros((0, 2, 8))).shape == (0, 2, 8)
    np.testing.assert_allclose(np.linalg.norm(precoder(gaussian(0, 9, 5, 4)), axis=-1), 1, rtol=1e-4)
    with pytest.raises(ValueError, match="NaN"):
        precoder(np.full((2, 4), np.nan))
    with pytest.raises(ValueError, match="axes"):
        precoder(np.ones(4))


def test_precode_sums_the_streams():
    symbols, weights = gaussian(0, 3, 5, 70), gaussian(1, 3, 70, 8)
    np.testing.assert_allclose(precode(symbols, weights), np.einsum("ksf,kfm->msf", symbols, weights), atol=1e-5)
    with pytest.raises(ValueError, match="do not fit"):
        precode(symbols, weights[:2])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.01, 1000))
def test_one_scale_holds_the_peak_and_never_amplifies(seed, level):
    samples = level * gaussian(seed, 4, 50)
    limited, scale = limit_peak(samples)
    assert scale == pytest.approx(min(1, 0.98 / abs(samples.view(float)).max()))
    assert float(abs(limited.view(np.float32)).max()) <= 0.98
    np.testing.assert_allclose(limited, scale * samples, rtol=1e-6)


@pytest.mark.parametrize("noise_var", [1e6, 1e30])
def test_under_overwhelming_noise_the_regularised_beams_are_matched_ones(noise_var):
    channel = 1e-3 * gaussian(0, 5, 3, 8)
    matched = channel.conj() / np.linalg.norm(channel, axis=-1, keepdims=True)
    np.testing.assert_allclose(regularised_zero_forcing(channel, noise_var), matched, atol=1e-6)
