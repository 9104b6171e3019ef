import numpy as np
import pytest

from dsp.interference.spurs import cancel_spurs, find_spurs
from dsp.modem.ofdm import Ofdm

OFDM, NOISE = Ofdm(64, 16, 52), 10 ** (-25 / 20)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def bursts(rng, tones=(), receivers=1, noise=NOISE, repeated=False):
    """Six captures with tones of (frequency, dB against the signal), and the same without them."""
    clean, heard = [], []
    for number, symbols in enumerate((7, 14, 32) * 2):
        grid = normal(rng, receivers, 1 if repeated and number % 3 == 2 else symbols, 52) * np.ones((symbols, 1))
        samples = np.pad(OFDM.modulate(grid), ((0, 0), (64, 224)))
        clean.append(samples + noise * normal(rng, *samples.shape))
        turns = [f * np.arange(samples.shape[1]) + rng.random((receivers, 1)) for f, _ in tones]
        added = sum(0.9 * 10 ** (db / 20) * np.exp(2j * np.pi * t) for t, (_, db) in zip(turns, tones, strict=True))
        heard.append((clean[-1] + added + 0.1).astype(np.complex64))
    return heard, clean


def worst_subcarrier(heard, clean, spurs):
    """What cancelling leaves on the subcarrier that it serves worst, over the noise."""
    errors = [cancel_spurs(a, [spur.frequency for spur in spurs]) - b for a, b in zip(heard, clean, strict=True)]
    grid = np.concatenate([OFDM.demodulate(error[:, 64:-224]) for error in errors], axis=1)
    return np.mean(np.abs(grid) ** 2, axis=(0, 1)).max() / NOISE**2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level_db", [-30, -15, 10])
def test_a_tone_anywhere_is_found_and_leaves_less_than_the_noise(seed, level_db):
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(0.03, 0.4) * rng.choice([-1, 1])
    heard, clean = bursts(rng, [(frequency, level_db)])
    spurs = find_spurs(heard)
    assert [spur.frequency for spur in spurs] == pytest.approx([frequency], abs=5e-5)
    assert 10 * np.log10(spurs[0].level) == pytest.approx(level_db + 24.1, abs=2.5)
    assert worst_subcarrier(heard, clean, spurs) < 1


@pytest.mark.parametrize("seed", range(8))
def test_the_leaks_of_several_users_are_cancelled_together_with_a_tone(seed):
    rng = np.random.default_rng(seed)
    tones = [(frequency, -11) for frequency in rng.uniform(-0.008, 0.008, 1 + seed)] + [(0.2, -15)]
    heard, clean = bursts(rng, tones, receivers=4)
    reported = [frequency + 2e-5 * rng.normal() for frequency, _ in tones[:-1]]  # As from a beacon at 5 dB.
    assert worst_subcarrier(heard, clean, find_spurs(heard, [*reported, 0.012])) < 1.5


@pytest.mark.parametrize("snr_db", [-10, 0, 10, 25, 80])
def test_noise_data_and_repeated_pilots_hold_no_tone(snr_db):
    for seed in range(6):
        heard, _ = bursts(np.random.default_rng(seed), (), 1 + seed % 2 * 3, 10 ** (-snr_db / 20), repeated=True)
        assert not find_spurs(heard[: (6, 6, 3, 3, 2, 2)[seed]], likely=[0.001, 1 / 64])


@pytest.mark.parametrize("width", [0.005, 0.02, 0.1])
def test_a_band_of_noise_is_no_tone(width):
    for seed in range(4):
        heard, _ = bursts(rng := np.random.default_rng(seed))
        for capture in heard:
            band = np.abs(np.fft.fftfreq(8192) - 0.2) < width / 2
            capture += 0.2 * np.fft.ifft(normal(rng, 8192) * band, norm="ortho")[: capture.shape[1]] / width**0.5
        assert not find_spurs(heard)


def test_silence_is_left_as_it_is():
    silence = np.zeros((2, 100), np.complex64)
    assert not find_spurs([silence] * 3, likely=[0.1])
    assert not cancel_spurs(silence, [0.1]).any()
