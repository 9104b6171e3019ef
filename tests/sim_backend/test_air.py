from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_backend.air import Air
from sim_backend.flaws import convert
from testbed import Rays, load_config
from testbed.radios.simulation import build_world


def world(*overrides):
    return build_world(load_config("paper", ["array.antennas=8", "array.receivers=4", "users.count=2", *overrides]))


@given(st.integers(0, 1000), st.integers(-20, 20))
def test_a_tone_meets_the_same_channel_in_both_directions(seed, cycles):
    drawn = world(f"seed={seed}", "sim.channel.delay_spread=200ns")
    air, rays = Air(drawn), drawn.make_channel(drawn).rays(3, 0.0)
    tone = np.exp(2j * np.pi * cycles * np.arange(64) / 64).astype(np.complex64)[None]
    gain = rays.signature[1, :, 5] @ np.exp(-2j * np.pi * rays.delay[1] * cycles * 15.36e6 / 64)
    assert np.allclose(air.uplink(tone, [1], [5], 3, 0.0), gain * tone, atol=1e-4)
    assert np.allclose(air.downlink(tone, [5], [1], 3, 0.0), gain * tone, atol=1e-4)


def test_channels_have_unit_mean_gain_and_the_given_path_powers():
    drawn = world("sim.channel.paths=2", "sim.channel.path_powers=[9,1]")
    channel = drawn.make_channel(drawn)
    power = np.mean([abs(channel.rays(frame, 0.0).signature) ** 2 for frame in range(1500)], axis=(0, 1, 3))
    assert np.allclose(power, [0.9, 0.1], rtol=0.06)


def test_converters_round_and_clip():
    samples, clipped = convert(np.array([[0.3 + 0j, 2 - 2j]]), 12)
    assert samples.tolist() == [[614 / 2048, 2047 / 2048 - 1j]]
    assert clipped.tolist() == [0.5]


@given(st.integers(0, 1000), st.integers(1, 700), st.sampled_from([0.3, 5, 200]), st.sampled_from([0, 1e-6, 1e-4]))
@settings(max_examples=40, derandomize=True)
def test_many_rays_carry_a_burst_as_the_sum_of_each_ray_alone(seed, length, latest, fastest):
    rng, shape = np.random.default_rng(seed), (2, 30)
    signature = rng.standard_normal((*shape, 8, 2)) @ [1, 1j] / 60**0.5
    delay, doppler = rng.uniform(-0.2, 1, shape) * latest, rng.uniform(-1, 1, shape) * fastest
    doppler[0] *= seed % 2  # Or that user stands still.
    model = SimpleNamespace(rays=lambda *_: Rays(signature, delay / 15.36e6, doppler * 15.36e6))
    air = Air(replace(world(), make_channel=lambda _: model))
    sent = rng.standard_normal((3, length, 2)) @ [1, 1j] / 2**0.5
    ramp = np.exp(-2j * np.pi * delay[..., None] * np.fft.fftfreq(length))
    turn = np.exp(2j * np.pi * doppler[..., None] * np.arange(length))
    each = np.fft.ifft(np.fft.fft(sent)[:, None, None] * ramp) * turn  # (sender, user, ray, sample)
    down = np.einsum("upm,mupn->un", signature[..., [1, 4, 6]], each)
    up = np.einsum("upm,uupn->mn", signature[..., [1, 4, 6]], each[:2])
    assert np.allclose(air.downlink(sent, [1, 4, 6], [1, 0], 0, 0.0), down[::-1], atol=4e-4)
    assert np.allclose(air.uplink(sent[:2], [0, 1], [1, 4, 6], 0, 0.0), up, atol=4e-4)


@pytest.mark.parametrize("paths", [1, 20])
def test_the_antennas_own_delays_turn_a_tone_before_it_meets_the_rays(paths):
    air, delays = Air(world(f"sim.channel.paths={paths}", "sim.channel.delay_spread=50ns")), np.array([0.4, -2.5])
    tone = np.tile(np.exp(0.5j * np.pi * np.arange(512)), (2, 1))
    expected = air.downlink(tone * np.exp(-0.5j * np.pi * delays)[:, None], [2, 5], [0, 1], 0, 0.0)
    assert np.allclose(air.downlink(tone, [2, 5], [0, 1], 0, 0.0, delays), expected, atol=3e-4)
