"""The filters against Gaussian conditioning, written out with whole matrices."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from benchmarks.channels import clustered, unit_power
from dsp.array.geometry import ArrayGeometry
from dsp.transfer.auto import transfer_wideband
from dsp.transfer.auto.diffuse import joint_wiener
from dsp.transfer.auto.diffuse.angle_grid import AngleGrid
from dsp.transfer.auto.diffuse.block_wiener import BlockWiener
from dsp.transfer.auto.diffuse.joint_wiener import JointWiener
from dsp.transfer.auto.lattice import antenna_lattice
from tests.dsp.transfer.auto.scenes import error_db, observe
from tests.dsp.transfer.plain_numpy import complex_normal

ROWS, TAPS, NOISE = 8, 5, 0.03
RECEIVE = np.array([0, 1, 2, 4, 6, 7, 10, 11, 13, 14])


@pytest.mark.parametrize("height", [1, 2, 4])  # The last is large enough for LAPACK.
@pytest.mark.parametrize("geometry", [ArrayGeometry(15), ArrayGeometry(5, 3)], ids=["line", "plane"])
def test_the_filters_condition_a_gaussian_field(geometry, height, monkeypatch):
    rng, lattice = np.random.default_rng(height), antenna_lattice(RECEIVE, geometry)
    grid = AngleGrid(lattice, 2)
    frequencies = np.indices(grid.shape).reshape(len(grid.shape), -1) / np.array(grid.shape)[:, None]
    steering = np.exp(-2j * np.pi * lattice.wanted @ frequencies)
    mixing, power = complex_normal(rng, ROWS, TAPS), rng.exponential(size=(TAPS, grid.size)) ** 3 / grid.size
    rows = complex_normal(rng, ROWS, len(RECEIVE))
    atoms = np.kron(mixing, steering[RECEIVE])
    joint = (atoms * power.ravel()) @ atoms.conj().T + NOISE * np.eye(rows.size)

    def within_groups(matrix):
        return matrix * block_diag(*np.ones((ROWS // height, *(np.array(matrix.shape) * height // ROWS))))

    inverse, groups = (
        np.linalg.inv(within_groups(joint)),
        BlockWiener(rows[None], mixing, np.full(1, NOISE), grid, height),
    )
    whitened = inverse @ rows.ravel()
    found, expected = groups.power_found_and_expected(power[None]).reshape(2, -1)
    for ours, matrix in ((found, within_groups(np.outer(whitened, whitened.conj()))), (expected, inverse)):
        np.testing.assert_allclose(ours, np.sum(atoms.conj() * (matrix @ atoms), axis=0).real, rtol=1e-6)

    posterior = groups.posterior(power[None])
    likelihood = np.vdot(rows, whitened).real - np.linalg.slogdet(inverse)[1]
    assert posterior.neg_log_likelihood[0] == pytest.approx(likelihood)
    everywhere = np.kron(mixing, steering)
    cross = within_groups((everywhere * power.ravel()) @ atoms.conj().T)
    variance = np.sum(abs(everywhere) ** 2 * power.ravel()) - np.trace(cross @ inverse @ cross.conj().T).real
    assert posterior.variance[0] == pytest.approx(variance / geometry.antennas, rel=1e-6)

    monkeypatch.setattr("dsp.transfer.auto.diffuse.joint_wiener._TOLERANCE", 1e-12)
    monkeypatch.setattr("dsp.transfer.auto.diffuse.joint_wiener._NEGLIGIBLE", 0)
    taps, signal = JointWiener(mixing, power, NOISE, posterior.inverse[0], grid).apply(rows)
    spectrum = power * (atoms.conj().T @ np.linalg.solve(joint, rows.ravel())).reshape(power.shape)
    np.testing.assert_allclose(taps, spectrum @ steering.T, atol=1e-5)
    np.testing.assert_allclose(signal, mixing @ spectrum @ steering[RECEIVE].T, atol=1e-5)


def error_at_the_receivers_db(noise_var):
    rng = np.random.default_rng(0)
    receive, truth = rng.choice(64, 16, replace=False), clustered(rng, ArrayGeometry(64), np.arange(64) * 12e4, False)
    truth = unit_power(truth[None])[0]
    found = transfer_wideband(observe(rng, truth, receive, noise_var), receive, 64, noise_var)
    return error_db(found[:, receive], truth[:, receive])


@pytest.mark.parametrize("snr_db", [40, 70])
def test_at_a_high_snr_the_filter_converges_and_so_beats_the_pilots(snr_db, caplog):
    assert error_at_the_receivers_db(10 ** (-snr_db / 10)) < -snr_db
    assert "converge" not in caplog.text


def test_a_filter_that_does_not_converge_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(joint_wiener, "_MOST_STEPS", 5)
    joint_wiener._warn_once.cache_clear()
    assert min(error_at_the_receivers_db(1e-4) for _ in range(2)) > -40
    assert caplog.text.count("did not converge") == 1
