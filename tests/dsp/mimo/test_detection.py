import numpy as np
import pytest

from dsp.mimo.detection import detect

METHODS = ["mrc", "zf", "lmmse"]


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_symbols_and_variance_match_the_textbook(method, scale):
    channel, grid = gaussian(0, 5, 1, 12), gaussian(1, 12, 7, 1)
    h = channel[:, 0].T
    lmmse = h.conj().T @ np.linalg.inv(h @ h.conj().T + 0.3 * np.eye(12))
    weights = {"mrc": h.conj().T, "zf": np.linalg.pinv(h), "lmmse": lmmse}[method]
    weights = weights / np.diag(weights @ h)[:, None]
    symbols, error_var = detect(scale * grid, scale * channel, 0.3 * scale**2, method)
    np.testing.assert_allclose(symbols[..., 0], weights @ grid[..., 0], atol=1e-5)
    expected = (abs(weights @ h - np.eye(5)) ** 2).sum(1) + 0.3 * (abs(weights) ** 2).sum(1)
    np.testing.assert_allclose(error_var[:, 0], expected, rtol=1e-4)


def test_mean_zero_forcing_sinr_in_rayleigh_fading():
    error_var = detect(np.zeros((16, 1, 2000)), gaussian(0, 6, 2000, 16), 0.1, "zf")[1]
    assert np.mean(1 / error_var) == pytest.approx((16 - 6 + 1) / 0.1, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("antennas", [3, 16])
def test_variance_is_true_with_twins_a_silent_user_and_too_few_antennas(method, antennas):
    channel, sent = gaussian(0, 7, 2, antennas), gaussian(1, 7, 8000, 2)
    channel[1], channel[6] = (0.6 + 0.7j) * channel[0], 0
    grid = np.einsum("kfn,ksf->nsf", channel, sent) + 0.1 * gaussian(2, antennas, 8000, 2)
    symbols, error_var = detect(grid, channel, 0.01, method)
    np.testing.assert_allclose(np.mean(abs(symbols - sent)[:6] ** 2, axis=1), error_var[:6], rtol=0.06)
    assert not symbols[6].any()
    assert (error_var[6] > 1e11).all()
    if method == "zf" and antennas == 16:
        np.testing.assert_allclose(error_var[2:6], detect(grid, channel[1:6], 0.01, "zf")[1][1:], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_at_all_stays_finite(method):
    symbols, error_var = detect(np.ones((4, 2, 3)), np.zeros((2, 3, 4)), 0, method)
    assert not symbols.any()
    assert np.isfinite(error_var).all()


@pytest.mark.parametrize(
    ("channel", "noise_var", "method", "cause"),
    [
        (np.ones((2, 4, 3)), 1, "zf", "does not fit"),
        (np.full((2, 3, 4), np.nan), 1, "zf", "NaN"),
        (np.ones((2, 3, 4)), [1, 2], "zf", "one number"),
        (np.ones((2, 3, 4)), 1, "ml", "mrc, zf or lmmse"),
    ],
)
def test_bad_input_is_named(channel, noise_var, method, cause):
    with pytest.raises(ValueError, match=cause):
        detect(np.ones((4, 2, 3)), channel, noise_var, method)
