"""The transfer on an array of crossed pairs, against theory and against one transfer for each polarisation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsp
from benchmarks.channels import over_band
from tests.dsp.transfer.auto.scenes import BAND, error_db, observe
from tests.dsp.transfer.plain_numpy import complex_normal

PAIRS = dsp.ArrayGeometry(32, polarisations=2)


def waves(rng, geometry, paths, ports=None):
    """(P, M) responses of unit power in all, with a gain of their own in each polarisation."""
    ports = np.exp(2j * np.pi * rng.random((paths, 2))) * rng.uniform(0.5, 1.4, (paths, 2)) if ports is None else ports
    steering = geometry.panel.steering(*rng.uniform(-1, 1, (2, paths)) * [[1], [geometry.rows > 1]])
    return np.hstack([ports[:, :1] * steering, ports[:, 1:] * steering]) / np.sqrt(paths)


def band(rng, geometry=PAIRS, paths=3, ports=None):
    return over_band(waves(rng, geometry, paths, ports), np.ones(paths), rng.uniform(0, 0.1, paths), BAND)


def apart(transfer, uplink, receive, geometry, *arguments, **settings):
    side, place = np.divmod(receive, geometry.antennas // 2)
    halves = [
        transfer(uplink[..., side == own], place[side == own], geometry.panel, *arguments, **settings) for own in (0, 1)
    ]
    return np.concatenate(halves, axis=-1)


def rebuilt(paths, geometry):
    """By the formula that `Paths` documents."""
    side, row, column = np.unravel_index(np.arange(geometry.antennas), (2, geometry.rows, geometry.columns))
    responses = np.exp(-2j * np.pi * paths.frequency @ [column, row]) * paths.polarisation[:, side]
    return paths.gain @ responses if paths.delay is None else over_band(responses, paths.gain, paths.delay, BAND)


@pytest.mark.parametrize(("geometry", "unknowns"), [(PAIRS, 3), (dsp.ArrayGeometry(8, 4, polarisations=2), 3.5)])
def test_a_path_has_one_direction_one_delay_and_two_gains(geometry, unknowns):
    rng = np.random.default_rng(1)
    receive, truth = dsp.select_receivers(geometry, 16, "designed"), np.array([band(rng, geometry) for _ in range(10)])
    uplink = observe(rng, truth, receive, 0.01)
    found = dsp.explain_wideband(uplink, receive, geometry, 0.01, subcarriers=BAND)
    error = error_db(found.channel, truth)
    assert error == pytest.approx(10 * np.log10(0.01 * 3 * unknowns / (52 * 16)), abs=1.5)
    assert 10 * np.log10(found.expected_nmse.mean()) == pytest.approx(error, abs=1.5)
    assert error < error_db(apart(dsp.transfer_wideband, uplink, receive, geometry, 0.01, subcarriers=BAND), truth) - 1
    assert error_db(rebuilt(found.paths[0], geometry), found.channel[0]) < -80


def test_one_subcarrier_is_near_the_bound():
    rng, receive, azimuth = np.random.default_rng(2), dsp.select_receivers(PAIRS, 32, "random"), [-0.7, 0.1, 0.6]
    gain = np.exp(2j * np.pi * rng.random((100, 3, 2)))
    truth = np.einsum("bps,pm->bsm", gain, PAIRS.panel.steering(azimuth)).reshape(100, -1)
    found = dsp.transfer_channel(observe(rng, truth, receive, 0.01), receive, PAIRS, 0.01)
    bound = dsp.cramer_rao_nmse(azimuth, gain, receive, PAIRS, 0.01).mean()
    assert error_db(found, truth) == pytest.approx(10 * np.log10(bound), abs=0.7)


@pytest.mark.parametrize(
    ("paths", "ports", "least_gain_db"),
    [(60, None, 0), (60, np.tile([1.4, 0.1], (60, 1)), -0.3), (4, np.tile([[1.4, 0], [0, 1.4]], (2, 1)), -0.5)],
    ids=["scattered", "one side weak", "nothing shared"],
)
def test_together_is_no_worse_than_apart(paths, ports, least_gain_db):
    rng, receive = np.random.default_rng(3), dsp.select_receivers(PAIRS, 24, "random")
    truth = np.array([band(rng, paths=paths, ports=ports) for _ in range(4)])
    arguments = observe(rng, truth, receive, 0.01), receive, PAIRS, 0.01
    each, both = (
        apart(dsp.transfer_wideband, *arguments, subcarriers=BAND),
        dsp.transfer_wideband(*arguments, subcarriers=BAND),
    )
    assert error_db(each, truth) - error_db(both, truth) > least_gain_db


@pytest.mark.parametrize("method", ["dft", "mnomp"])
def test_the_papers_methods_take_each_polarisation_on_its_own(method):
    rng = np.random.default_rng(4)
    receive, truth = rng.permutation(dsp.select_receivers(PAIRS, 32, "random")), waves(rng, PAIRS, 2).sum(axis=0)
    arguments = observe(rng, truth, receive, 1e-3), receive, PAIRS, 1e-3, method
    found = dsp.explain_transfer(*arguments)
    np.testing.assert_allclose(found.channel, apart(dsp.transfer_channel, *arguments))
    np.testing.assert_allclose(rebuilt(found.paths, PAIRS), found.channel, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "mnomp"])
@pytest.mark.parametrize(
    ("receive", "cause"),
    [([33, 34, 37, 42, 44, 51, 55, 60, 63], "no receiver"), ([*range(0, 32, 2), *range(33, 64, 2)], "comb")],
)
def test_what_cannot_be_known_is_said(method, receive, cause):
    rng = np.random.default_rng(5)
    truth = waves(rng, PAIRS, 1, np.ones((1, 2)))[0]
    found = dsp.explain_transfer(observe(rng, truth, receive, 1e-4), receive, PAIRS, 1e-4, method)
    assert error_db(rebuilt(found.paths, PAIRS)[receive], truth[receive]) < -35
    assert found.expected_nmse == pytest.approx(0.5, abs=0.01)
    assert cause in dsp.distrust(found.expected_nmse, 1e4, receive, PAIRS)


def test_a_path_that_only_a_comb_hears_is_not_guessed():
    rng, receive = np.random.default_rng(7), np.array([0, 2, 8, 18, 20, 22, 24, 28, 33, 34, 37, 45, 50, 52, 58, 60])
    truth = np.array([band(rng, paths=1, ports=np.array([[2**0.5, 0]])) for _ in range(40)])
    found = dsp.explain_wideband(observe(rng, truth, receive, 0.01), receive, PAIRS, 0.01, subcarriers=BAND)
    assert error_db(found.channel, truth) < -1  # Half of the power is unknowable, and a guess would give 0 dB.
    assert found.expected_nmse.mean() > 0.15


@pytest.mark.parametrize("defer", [False, True])
def test_the_tracker_predicts_paths_that_lie_in_either_polarisation(defer):
    rng, receive = np.random.default_rng(6), dsp.select_receivers(PAIRS, 24, "random")
    responses, tracker = waves(rng, PAIRS, 3, np.array([[0, 1.4], [1, 1j], [1.4, 0]])), dsp.Tracker(receive, PAIRS)

    def channel(time):
        return over_band(responses, np.exp(1j * time * np.array([0.3, -0.2, 0])), np.array([0, 0.02, 0.05]), BAND)

    for time in range(5):
        uplink = observe(rng, channel(time), receive, 1e-3)
        found = tracker.update(uplink, 1e-3, time, 0.5, subcarriers=BAND, defer=defer).channel
    assert error_db(found * np.exp(1j * np.angle(np.vdot(found, channel(4.5)))), channel(4.5)) < -40


@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 4), st.sampled_from([0, 1e-4, 1e9]), st.integers(0, 1000))
def test_any_receivers_give_a_bounded_answer(columns, rows, subcarriers, noise_var, seed):
    rng, geometry = np.random.default_rng(seed), dsp.ArrayGeometry(columns, rows, polarisations=2)
    receive = rng.choice(geometry.antennas, rng.integers(geometry.antennas) + 1, replace=False)
    uplink = complex_normal(rng, 2, subcarriers, len(receive)) * [[[1]], [[0]]]
    for explain in (dsp.explain_wideband, dsp.explain_transfer):
        found = explain(uplink, receive, geometry, noise_var)
        assert abs(found.channel[0]).max() < 10 * abs(uplink).max()
        assert not found.channel[1].any()
        assert found.paths.polarisation.shape == (*found.paths.gain.shape, 2)
