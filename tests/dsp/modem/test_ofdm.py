import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.modem.ofdm import Ofdm


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(3, 130), st.data())
def test_samples_are_a_sum_of_tones_and_come_back(size, data):
    prefix = data.draw(st.integers(0, size))
    ofdm = Ofdm(size, prefix, 2 * data.draw(st.integers(1, (size - 1) // 2)))
    grid = np.exp(2j * np.pi * np.random.default_rng(size).random((3, 200, ofdm.used)))
    tones = np.exp(2j * np.pi * np.outer(ofdm.subcarriers, np.arange(-prefix, size)) / size) / size**0.5
    samples = ofdm.modulate(grid)
    assert samples.dtype == np.complex64
    np.testing.assert_allclose(samples, (grid @ tones).reshape(3, -1), atol=1e-5)
    np.testing.assert_allclose(ofdm.demodulate(samples, data.draw(st.integers(0, prefix))), grid, atol=1e-5)


def test_advance_lets_a_signal_arrive_early():
    ofdm = Ofdm(64, 16, 52)
    grid = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 52)))
    early = ofdm.demodulate(np.roll(ofdm.modulate(grid), -3), advance=3)
    np.testing.assert_allclose(early, grid * np.exp(2j * np.pi * 3 * np.r_[-26:0, 1:27] / 64), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Ofdm(64, 16, 51), "even"),
        (lambda: Ofdm(64, -1, 52), "cyclic_prefix"),
        (lambda: Ofdm(64, 16, 52).modulate(np.ones((2, 50))), "52 subcarriers"),
        (lambda: Ofdm(64, 16, 52).modulate(np.full((2, 52), 1e60)), "too large"),
        (lambda: Ofdm(64, 16, 52).demodulate(np.ones(81)), "whole symbols"),
        (lambda: Ofdm(64, 16, 52).demodulate(np.ones(80), 17), "advance"),
        (lambda: Ofdm(64, 16, 52).demodulate(np.full(80, np.nan)), "NaN"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
