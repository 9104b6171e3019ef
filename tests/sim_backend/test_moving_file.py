"""Played files that move with the clock, that hold paths, or whose users have several antennas."""

import numpy as np
import pytest

import testbed
from sim_backend.air import Air
from testbed.radios.idle_keys import idle_keys
from testbed.radios.played_file import played_file
from testbed.radios.simulation import build_world

RNG, RATE, STEP = np.random.default_rng(0), 15.36e6, 4e-3
GAINS = RNG.normal(size=(2, 2, 6, 8, 2)) @ [1, 1j]  # (users, their antennas, paths, antennas)
DELAYS, DOPPLER = np.sort(RNG.uniform(0, 3e-7, (2, 6))) * (np.arange(6) > 0), RNG.uniform(-30, 30, (2, 6))
BAND = (np.arange(32) - 15.5) * RATE * 53 / 64 / 32


def gains_at(times):
    return GAINS * np.exp(2j * np.pi * np.multiply.outer(times, DOPPLER))[..., None, :, None]


def response_at(times, band=BAND, delays=DELAYS[:, None, :, None]):
    turns = np.exp(-2j * np.pi * band[:, None, None] * delays[:, :, None])
    return np.sum(gains_at(times)[..., None, :, :] * turns, axis=-2)  # (..., users, their antennas, F, M)


def error(found, expected):
    """After the file's one scale."""
    expected = expected.reshape(found.shape)
    return np.linalg.norm(found / np.linalg.norm(found) - expected / np.linalg.norm(expected))


@pytest.fixture
def config(tmp_path):
    def config(kind="paths", step=STEP, antennas=2, delays=DELAYS[None, :, None], **keys):
        times, path = np.arange(30) * step, tmp_path / f"{kind}.npz"
        if kind == "paths":
            np.savez(path, a=np.einsum("tuapm->uampt", gains_at(times))[None, :, :, None], tau=delays + 2e-6)
        else:
            np.savez(path, h=response_at(times))
            keys = {"time_axis": 0, "subcarrier_axis": 3} | keys
        keys = {f"sim.channel.{key}": value for key, value in ({"file": path, "time_step": step} | keys).items()}
        config = testbed.load_config("paper", {"array.antennas": 8, "array.receivers": 4, "users.count": 2} | keys)
        return config.model_copy(update={"users": config.users.model_copy(update={"antennas": antennas})})

    return config


def channel(config):
    world = build_world(config)
    return world.make_channel(world)


@pytest.mark.parametrize("kind", ["paths", "response"])
def test_a_series_is_followed_between_its_times_and_back_from_its_end(config, kind):
    moving = channel(config(kind))
    for time, then in ((0, 0), (0.0137, 0.0137), (0.1151, 0.1151), (0.130, 0.102), (0.250, 0.018)):
        assert error(moving.rays(5, time).response(BAND), response_at(np.array(then))) < 3e-3


@pytest.mark.parametrize("length", [1000, 60_000])
def test_it_ages_within_a_burst(config, length):
    tone = np.exp(0.5j * np.pi * np.arange(length)).astype(np.complex64)[None]
    heard = Air(build_world(config())).downlink(tone, [3], [0, 1, 2, 3], 0, 0.05)[:, ::250] / tone[:, ::250]
    expected = response_at(0.05 + np.arange(0, length, 250) / RATE, np.array([RATE / 4]))[..., 0, 3]
    assert error(heard.T, expected) < 3e-4 < error(heard.T[[0] * len(expected)], expected) / 5


def test_paths_are_played_as_paths_with_a_mean_gain_of_1(config):
    rays = channel(config(time_step=None, antennas=1)).rays(3, 0.0)
    assert np.allclose(rays.delay, DELAYS, rtol=0, atol=1e-15)
    assert error(rays.signature, gains_at(np.array(3 * STEP))[:, 0]) < 1e-6
    played = channel(config())
    power = np.mean([abs(played.rays(0, time * STEP).response(BAND)) ** 2 for time in range(30)])
    assert power == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("spread", [5e-9, 2e-7])
def test_delays_that_differ_from_antenna_to_antenna_are_kept(config, spread):
    delays = DELAYS[:, None, :, None] + np.random.default_rng(1).uniform(0, spread, GAINS.shape)
    delays -= delays.min(axis=(1, 2, 3), keepdims=True)
    rays = channel(config(delays=delays.mT[None, :, :, None])).rays(0, 0.0)
    assert error(rays.response(BAND), response_at(np.array(0.0), delays=delays)) < 2e-4


def test_an_unnamed_axis_of_two_is_each_users_antennas(config):
    file = played_file(config("response", antennas=1))
    assert error(file.values, response_at(np.arange(30) * STEP)[:, :, 0]) < 1e-6
    assert "Axis 2 is taken as each user's antennas" in file.warnings[0]
    dealt = played_file(config("response", antennas=1, axes="time,user,user,subcarrier,antenna"))
    assert error(dealt.values, response_at(np.arange(30) * STEP)[:, 0]) < 1e-6


def test_a_series_that_is_too_coarse_or_is_none_is_named(config):
    assert not played_file(config()).warnings
    assert "too coarse" in played_file(config(step=4 * STEP)).warnings[0]
    with pytest.raises(testbed.InputError, match="no series in time"):
        played_file(config("response", time_axis=None, axes="0,user,user-antenna,subcarrier,antenna"))


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ({"channel.file": "h.npy", "channel.doppler": 5}, "channel.doppler"),
        ({"channel.file": "h.npy", "channel.time_step": 1, "channel.redraw_every": 4}, "channel.redraw_every"),
        ({"channel.model": "room", "channel.paths": 5}, "channel.paths"),
        ({"channel.model": "room", "cdl.speed": 5}, "cdl.speed"),
        ({"channel.model": "cdl", "channel.delay_spread": 1e-7, "channel.max_angle_deg": 5}, "channel.delay_spread"),
        ({"channel.time_step": 1}, "channel.time_step"),
        ({"room.speed": 1, "channel.doppler": 5}, "room.speed"),
        ({"channel.xpr_db": 3}, "channel.xpr_db"),
    ],
)
def test_a_key_that_has_no_effect_is_named(keys, idle):
    config = testbed.load_config("paper", {"array.antennas": 32} | {f"sim.{key}": value for key, value in keys.items()})
    assert [warning.split(" has no effect")[0] for warning in idle_keys(config)] == [f"sim.{idle}"]


@pytest.mark.parametrize("preset", ["paper", "lab", "impaired", "throughput", "pluto-emulated"])
def test_no_preset_has_one(preset):
    assert not idle_keys(testbed.load_config(preset))


def test_a_users_first_antenna_has_the_same_channel_with_or_without_its_second(config):
    one, two = (channel(config(antennas=count)).rays(0, 0.01).signature for count in (1, 2))
    assert np.allclose(one.sum(axis=1), two[::2].sum(axis=1), atol=1e-3)
