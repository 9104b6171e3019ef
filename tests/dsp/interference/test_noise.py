import numpy as np
import pytest

from dsp.interference.noise import NoiseProfile, noise_floor, pilot_noise

SUBCARRIERS, WINDOW = np.r_[-26:0, 1:27], (-6 / 64, 10 / 64)


def normal(rng, *shape):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64)


def channels(rng, count):
    delays = rng.uniform(*WINDOW, (count, 4, 1))
    return np.sum(normal(rng, count, 4, 1) / 2 * np.exp(-2j * np.pi * delays * SUBCARRIERS), axis=1)


def learnt(rng, shape, bursts=40):
    profile = NoiseProfile(SUBCARRIERS, WINDOW)
    for _ in range(bursts):
        profile.learn(normal(rng, 2, 52) * np.sqrt(shape))
    return profile


def test_white_noise_stays_white_at_any_level_from_the_first_burst_on():
    rng, coloured = np.random.default_rng(0), 0
    for _ in range(20):
        profile = NoiseProfile(SUBCARRIERS, WINDOW)
        for _ in range(40):
            profile.learn(normal(rng, 2, 52) * rng.choice([0, 1e-3, 1, 30]))
            coloured += profile.shape is not None
    assert coloured <= 2


@pytest.mark.parametrize("noisy", [[30], range(10, 16), range(30)])
def test_the_noisy_subcarriers_and_the_floor_are_found(noisy):
    rng, shape = np.random.default_rng(1), np.ones(52)
    shape[list(noisy)] = 100
    profile = learnt(rng, shape)
    assert np.flatnonzero(profile.shape > 1).tolist() == list(noisy)
    assert np.abs(10 * np.log10(profile.shape / shape)).max() < 2.5
    assert noise_floor(3 * normal(rng, 50, 52) * np.sqrt(shape), profile) == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize(("noisy", "most"), [([30], 1.1), (range(10, 14), 20)])
def test_noisy_pilots_are_mended_from_their_neighbours_with_an_honest_error(noisy, most):
    rng, shape = np.random.default_rng(2), np.ones(52)
    shape[list(noisy)] = 1000
    true = channels(rng, 2000)
    mended, left = learnt(rng, shape).mended(true + 0.03 * normal(rng, 2000, 52) * np.sqrt(shape), np.arange(52))
    error = np.mean(np.abs(mended - true) ** 2, axis=0) / 0.03**2
    assert error.max() < most
    assert error == pytest.approx(left, rel=0.3)


def test_a_burst_on_one_users_pilots_shows_in_its_error_alone():
    rng = np.random.default_rng(3)
    true, noise_var = channels(rng, 8 * 16).reshape(8, 16, 52).mT, np.full(8, 1e-5)
    hit = np.where(np.arange(8) == 5, 0.5, noise_var)
    heard = true + normal(rng, *true.shape) * np.sqrt(hit)[:, None, None]
    assert pilot_noise(heard, SUBCARRIERS, WINDOW, noise_var) == pytest.approx(hit, rel=0.3)
    assert pilot_noise(true[:, ::4], SUBCARRIERS[::4], WINDOW, noise_var) == pytest.approx(noise_var)
