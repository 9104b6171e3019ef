import numpy as np
import pytest

from dsp.modem.tones import extract_data, fit_tones

TONES = np.array([6, 19, 32, 45])


def rescale_by_tones(symbols, error_var, tones, known):
    gain, error_var = fit_tones(symbols, error_var, tones, known)
    return extract_data(symbols.astype(np.complex64), np.arange(52), gain), error_var


def received(gain, noise_var, users=200):
    rng = np.random.default_rng(0)
    sent = np.exp(0.5j * np.pi * rng.integers(0, 4, (users, 48, 52)))
    noise = rng.normal(size=(*sent.shape, 2)).view(complex)[..., 0] * np.sqrt(noise_var / 2)
    return sent, gain * (sent + noise)


@pytest.mark.parametrize("gain", [0.3, 1, 3])
@pytest.mark.parametrize("noise_var", [1e-3, 0.5])
@pytest.mark.parametrize("claimed", [0.5, 2])
def test_the_symbols_get_unit_gain_and_their_true_error(gain, noise_var, claimed):
    sent, symbols = received(gain, noise_var)
    error_var = np.full((len(sent), 52), claimed * gain**2 * noise_var)
    symbols, error_var = rescale_by_tones(symbols, error_var, TONES, sent[..., TONES])
    assert np.mean(np.abs(symbols - sent) ** 2) == pytest.approx(noise_var, rel=0.02)
    assert error_var.mean() == pytest.approx(noise_var, rel=0.06)


@pytest.mark.parametrize("noise_var", [0, 1])
def test_a_block_with_no_signal_shows_a_low_sinr(noise_var):
    sent, symbols = received(1, noise_var)
    symbols, error_var = rescale_by_tones(symbols - sent, np.ones((len(sent), 52)), TONES, sent[..., TONES])
    assert np.isfinite(symbols).all()
    assert error_var.min() > 10
