import itertools

import numpy as np
import pytest
from scipy.stats import norm

from dsp.modem.ofdm import Ofdm
from dsp.modem.qam import BITS_PER_SYMBOL, map_bits, soft_demap


def noise(rng, shape, variance):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * (variance / 2) ** 0.5


@pytest.mark.parametrize(("width", "snr_db"), [(2, 7), (4, 14), (6, 20), (8, 26)])
def test_uncoded_ber_through_ofdm_matches_theory(width, snr_db):
    rng, ofdm, noise_var = np.random.default_rng(width), Ofdm(64, 16, 52), 10 ** (-snr_db / 10)
    bits = rng.integers(0, 2, (4000, 52 * width))
    samples = ofdm.modulate(map_bits(bits, width))
    llr = soft_demap(ofdm.demodulate(samples + noise(rng, samples.shape, noise_var)), noise_var, width)
    theory = 4 / width * (1 - 2 ** (-width / 2)) * norm.sf((3 / (2**width - 1) / noise_var) ** 0.5)
    assert np.mean((llr < 0) != bits) == pytest.approx(theory, rel=0.04)


@pytest.mark.parametrize("width", BITS_PER_SYMBOL.values())
def test_decisions_match_a_search_of_all_points(width):
    rng = np.random.default_rng(0)
    labels = np.array(list(itertools.product((0, 1), repeat=width)))
    points = map_bits(labels.ravel(), width)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    symbols, error_var = noise(rng, (3, 401), 2), rng.uniform(0.1, 1, (3, 1))
    distance = abs(symbols[..., None] - points) ** 2
    gaps = np.stack([distance[..., bit == 1].min(-1) - distance[..., bit == 0].min(-1) for bit in labels.T], -1)
    np.testing.assert_allclose(soft_demap(symbols, error_var, width), gaps.reshape(3, -1) / error_var, atol=1e-4)
    assert np.isfinite(soft_demap(symbols, 0, width)).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: map_bits([0, 1, 1], 2), "multiple of 2"),
        (lambda: map_bits([0, 2], 2), "0 and 1"),
        (lambda: map_bits([0, 1, 1], 3), "2, 4, 6 or 8"),
        (lambda: soft_demap([np.nan], 1, 2), "NaN"),
        (lambda: soft_demap([1], -10, 2), "not negative"),
        (lambda: soft_demap([1, 1, 1], [1, 1], 2), "fit the shape"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
