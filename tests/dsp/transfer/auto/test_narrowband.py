import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.channels import clustered, unit_power
from dsp.array.geometry import ArrayGeometry
from dsp.transfer.api import explain_transfer, transfer_channel
from dsp.transfer.auto import distrust
from tests.dsp.transfer.auto.scenes import LINE, error_db, few_paths, observe, rebuild
from tests.dsp.transfer.plain_numpy import complex_normal


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize(
    ("geometry", "receivers", "unknowns"),
    [
        (LINE, 32, 4.5),
        (LINE, 16, 4.5),
        (ArrayGeometry(64, spacing=0.9), 24, 4.5),
        (ArrayGeometry(12, 8, 0.5, 0.7), 32, 6),
        (ArrayGeometry(1024), 100, 4.5),
    ],
)
def test_error_is_the_noise_in_the_unknowns(rng, geometry, receivers, unknowns):
    """Least squares leaves the noise of each complex unknown; a sparse selection costs up to about 1.5 dB more."""
    receive, truth = rng.choice(geometry.antennas, receivers, replace=False), few_paths(rng, geometry)
    result = explain_transfer(observe(rng, truth, receive, 1e-3), receive, geometry, 1e-3)
    error = error_db(result.channel, truth)
    assert -0.5 < error - 10 * np.log10(1e-3 * unknowns / receivers) < 2.2
    assert 10 * np.log10(result.expected_nmse.mean()) == pytest.approx(error, abs=1.5)
    assert np.mean(result.paths.count == 3) > 0.85
    assert error_db(rebuild(result.paths, geometry), truth) < error + 1


@pytest.mark.parametrize(("stated", "loss_db"), [(0.5, 0.7), (2, 0.5), (0, 1.5)])
def test_a_wrong_noise_variance_costs_little(rng, stated, loss_db):
    receive, truth = rng.choice(128, 32, replace=False), few_paths(rng)
    uplink = observe(rng, truth, receive, 0.01)
    right, wrong = (error_db(transfer_channel(uplink, receive, LINE, 0.01 * k), truth) for k in (1, stated))
    assert wrong < right + loss_db


def test_clean_input_is_recovered_exactly(rng):
    receive, truth = rng.choice(128, 32, replace=False), few_paths(rng, draws=20)
    assert error_db(transfer_channel(truth[:, receive], receive, LINE, 0), truth) < -100


@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-150j])
def test_scale_order_and_company_do_not_matter(rng, scale):
    receive, truth = np.sort(rng.choice(128, 16, replace=False)), few_paths(rng, draws=8)
    uplink, order = observe(rng, truth, receive, 0.01), rng.permutation(16)
    changed = transfer_channel(uplink[3:, order] * scale, receive[order], LINE, 0.01 * abs(scale) ** 2)
    assert error_db(changed / scale, transfer_channel(uplink, receive, LINE, 0.01)[3:]) < -60


def test_rich_scattering_beats_mnomp_and_zero_filling(rng):
    geometry, receive = ArrayGeometry(32), rng.choice(32, 16, replace=False)
    truth = unit_power(np.array([clustered(rng, geometry, np.zeros(1), False)[0] for _ in range(100)]))
    uplink = observe(rng, truth, receive, 0.01)
    auto, mnomp = (error_db(transfer_channel(uplink, receive, 32, 0.01, name), truth) for name in ("auto", "mnomp"))
    assert auto < min(mnomp - 2, -3 - 1)


def test_a_comb_leaves_what_it_cannot_know_at_zero_and_says_so(rng):
    receive, truth = np.arange(1, 128, 4), few_paths(rng, draws=10)
    result = explain_transfer(observe(rng, truth, receive, 1e-3), receive, LINE, 1e-3)
    assert not np.delete(result.channel, receive, axis=1).any()
    assert error_db(result.channel[:, receive], truth[:, receive]) < -35
    np.testing.assert_allclose(result.expected_nmse, 0.75, atol=0.01)


def test_a_chequerboard_reaches_its_own_squares_only(rng):
    geometry = ArrayGeometry(8, 8)
    black = np.flatnonzero(np.indices((8, 8)).sum(axis=0) % 2)
    receive, truth = rng.choice(black, 20, replace=False), few_paths(rng, geometry, 10, 2)
    result = explain_transfer(observe(rng, truth, receive, 1e-4), receive, geometry, 1e-4)
    assert not np.delete(result.channel, black, axis=1).any()
    assert error_db(result.channel[:, black], truth[:, black]) < -35
    assert error_db(rebuild(result.paths, geometry)[:, black], truth[:, black]) < -35


@pytest.mark.parametrize(
    ("receive", "snr", "calibrated", "cause"),
    [
        (None, 100, True, None),
        (None, 0.1, True, "too weak"),
        (None, 100, False, "uncalibrated"),
        (np.arange(0, 128, 4), 100, True, "comb"),
        (np.arange(8), 100, True, "too little of the array"),
    ],
)
def test_expected_error_is_honest_and_distrust_names_the_cause(rng, receive, snr, calibrated, cause):
    receive = rng.choice(128, 32, replace=False) if receive is None else receive
    truth = few_paths(rng, draws=30) * (1 if calibrated else np.exp(2j * np.pi * rng.random(128)))
    result = explain_transfer(observe(rng, truth, receive, 1 / snr), receive, LINE, 1 / snr)
    expected = result.expected_nmse.mean()
    assert 10 * np.log10(expected) == pytest.approx(error_db(result.channel, truth), abs=3)
    warning = distrust(expected, snr, receive, LINE)
    assert warning is None if cause is None else cause in warning


@pytest.mark.parametrize(
    ("receive", "geometry", "cause"),
    [
        ([5], 16, "one receiver cannot tell angles apart"),
        ([2, 9], 16, "two receivers that are not neighbours"),
        ([4, 5, 7], ArrayGeometry(4, 4), "one row or column"),
        ([0, 1, 5], ArrayGeometry(8, polarisations=2), "polarisations has no receiver"),
        ([3, 12], ArrayGeometry(8, polarisations=2), "one receiver of each polarisation"),
    ],
)
def test_too_few_receivers_are_not_blamed_on_a_comb(receive, geometry, cause):
    assert cause in distrust(0.9, 100, receive, geometry)


def test_nothing_in_is_nothing_out():
    result = explain_transfer(np.zeros((2, 4)), [0, 1, 4, 6], 8, [0, 1])
    assert not result.channel.any()
    assert result.paths.count.tolist() == [0, 0]
    assert result.expected_nmse.tolist() == [1, 1]


@given(st.integers(1, 9), st.integers(1, 3), st.sampled_from([0, 1e-4, 1, 1e9]), st.integers(0, 1000))
def test_any_input_gives_a_bounded_answer_and_clean_receivers_keep_their_values(columns, rows, noise_var, seed):
    rng, geometry = np.random.default_rng(seed), ArrayGeometry(columns, rows)
    receive = rng.choice(geometry.antennas, rng.integers(geometry.antennas) + 1, replace=False)
    uplink = complex_normal(rng, 2, len(receive))
    result = explain_transfer(uplink, receive, geometry, noise_var)
    assert abs(result.channel).max() < 10 * abs(uplink).max()
    assert ((result.expected_nmse >= 0) & (result.expected_nmse <= 1)).all()
    if noise_var == 0:
        assert error_db(result.channel[:, receive] + 1e-15, uplink) < -20
