import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsp
from tests.dsp.transfer import plain_numpy


def mean_nmse_db(method, receivers, snr_db, selection="random", draws=1500):
    rng, noise_var, errors = np.random.default_rng(1), 10 ** (-snr_db / 10), []
    for channel in plain_numpy.draw_channels(rng, draws, 128)[0].reshape(-1, 5, 128):
        receive = dsp.select_receivers(128, receivers, selection, seed=rng)
        uplink = channel[:, receive] + noise_var**0.5 * plain_numpy.complex_normal(rng, 5, receivers)
        errors.append(plain_numpy.nmse(dsp.transfer_channel(uplink, receive, 128, noise_var, method), channel))
    return 10 * np.log10(np.mean(errors))


# From an independent NumPy reading of the paper: good to 1 dB, or 2 dB where rare misses dominate.
@pytest.mark.parametrize(
    ("method", "receivers", "snr_db", "selection", "expected", "margin"),
    [
        ("dft", 32, 10, "random", -5.8, 1),
        ("dft", 32, 20, "random", -6.8, 1),
        ("dft", 32, 30, "random", -6.9, 1),
        ("dft", 16, 20, "random", -2.9, 2),
        ("mnomp", 32, 10, "random", -12.7, 1),
        ("mnomp", 32, 20, "random", -23.1, 1),
        ("mnomp", 32, 30, "random", -31.1, 1),
        ("mnomp", 16, 20, "successive", -2.0, 2),
        ("mnomp", 16, 20, "comb", 2.5, 2),
    ],
)
def test_nmse_matches_the_reference_values(method, receivers, snr_db, selection, expected, margin):
    assert mean_nmse_db(method, receivers, snr_db, selection) == pytest.approx(expected, abs=margin)


def test_sixteen_random_receivers_are_no_worse_than_the_reference_and_no_better_than_the_bound():
    # Rare misses set this mean. Ours comes out about 2 dB under the reference's -10.8; the bound is -22.3.
    assert -22.3 < mean_nmse_db("mnomp", 16, 20) < -10.8


@pytest.mark.parametrize("method", ["dft", "mnomp"])
@pytest.mark.parametrize(("shape", "geometry"), [((128,), 128), ((8, 16), dsp.ArrayGeometry(16, 8))])
def test_kernel_agrees_with_plain_numpy(method, shape, geometry):
    rng, receive = np.random.default_rng(2), dsp.select_receivers(128, 32, "random")
    uplink = plain_numpy.draw_channels(rng, 40, geometry)[0][:, receive] + 0.1 * plain_numpy.complex_normal(rng, 40, 32)
    expected = np.array([getattr(plain_numpy, method)(row, receive, shape, 0.01) for row in uplink])
    assert plain_numpy.nmse(dsp.transfer_channel(uplink, receive, geometry, 0.01, method), expected).max() < 1e-6


@given(st.floats(-1.4, 1.4), st.integers(-9, 9))
def test_one_clean_path_is_found_at_any_angle_and_scale(azimuth, exponent):
    receive, gain = dsp.select_receivers(64, 16, "random"), (3 - 4j) * 10.0**exponent
    uplink = gain * np.exp(-1j * np.pi * receive * np.sin(azimuth))
    paths = dsp.explain_transfer(uplink, receive, 64, 1e-3 * abs(gain) ** 2, "mnomp").paths
    assert paths.count == 1
    assert paths.angles(64)[0, 0] == pytest.approx(azimuth, abs=1e-2)
    assert paths.gain[0] / gain == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("method", ["dft", "mnomp", "auto"])
def test_zero_channel_and_bad_input(method):
    assert not dsp.transfer_channel(np.zeros((2, 3)), [0, 1, 5], 8, 0.0, method).any()
    for uplink, receive, words in [([1, np.nan], [0, 1], "NaN"), ([1], [0, 1], "last axis"), ([1, 1], [2, 2], "once")]:
        with pytest.raises(ValueError, match=words):
            dsp.transfer_channel(uplink, receive, 8, 0.1, method)


def test_bound_for_a_full_array_is_the_unknowns_share_of_the_noise():
    # One path has three real unknowns, and each takes half a noise variance.
    assert dsp.cramer_rao_nmse([0.3], [1.0], np.arange(16), 16, 0.1) == pytest.approx(1.5 * 0.1 / 16)


@pytest.mark.parametrize("selection", ["random", "successive", "comb"])
@pytest.mark.parametrize("method", ["dft", "mnomp"])
def test_expected_error_is_near_the_true_one_on_every_layout(method, selection):
    rng, receive = np.random.default_rng(3), dsp.select_receivers(128, 32, selection)
    channel = plain_numpy.draw_channels(rng, 200, 128)[0]
    uplink = channel[:, receive] + 0.1 * plain_numpy.complex_normal(rng, 200, 32)
    found = dsp.explain_transfer(uplink, receive, 128, 0.01, method)
    assert abs(np.median(10 * np.log10(found.expected_nmse / plain_numpy.nmse(found.channel, channel)))) < 6


def test_threads_give_the_same_channels_over_many_shares():
    rng = np.random.default_rng(5)
    uplink = plain_numpy.complex_normal(rng, 3, 400, 6).astype(np.complex64)
    alone, shared = (
        dsp.transfer_channel(uplink, [0, 1, 4, 9, 11, 15], 16, 0.1, "mnomp", workers=count) for count in (1, 2)
    )
    assert shared.dtype == np.complex64
    np.testing.assert_array_equal(shared, alone)


def test_mnomp_finds_more_paths_than_it_first_has_room_for():
    rng = np.random.default_rng(6)
    receive = np.sort(rng.choice(256, 160, replace=False))
    waves = np.exp(-2j * np.pi * np.outer(np.linspace(-0.45, 0.45, 24), np.arange(256)))
    channel = np.exp(2j * np.pi * rng.random(24)) @ waves
    np.testing.assert_allclose(dsp.transfer_channel(channel[receive], receive, 256, 1e-4, "mnomp"), channel, atol=0.1)
