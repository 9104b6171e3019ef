import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_backend.air import Air
from sim_backend.room.paths import Room
from sim_backend.room.settings import RoomSettings
from testbed import load_config
from testbed.errors import InputError
from testbed.radios.simulation import build_world

C = 299_792_458
CARRIER, RATE = 2.45e9, 15.36e6
WAVELENGTH = C / CARRIER
STILL = np.zeros(3)
FREE_SPACE = {"sim.room.reflections": 0, "sim.room.scattering": 0}
ONE_USER = {"users.count": 1, "array.antennas": 8, "array.selection": "comb"}


def channel(overrides):
    world = build_world(load_config("lab", overrides))
    return world.make_channel(world)


def room(antennas, seed=0, **keys):
    return Room(RoomSettings(**keys), np.array(antennas, float), CARRIER, np.random.default_rng(seed))


@pytest.mark.parametrize("distance", [0.6, 3.0, 6.0])
def test_free_space_is_a_spherical_wave_that_loses_6_db_when_the_distance_doubles(distance):
    user = np.array([4.0, 0.5 + distance, 1.5])
    rays = channel(FREE_SPACE | ONE_USER | {"sim.room.user_positions": [user.tolist()], "sim.room.speed": 0}).rays(0, 0)
    antennas = np.array([[4 + (m - 3.5) * WAVELENGTH / 2, 0.5, 1.5] for m in range(8)])
    length, offsets = np.linalg.norm(antennas - user, axis=1), np.array([-7e6, 0, 7e6])
    friis = 3 / length * np.exp(-2j * np.pi * (CARRIER + offsets[:, None]) * length / C)
    assert np.allclose(rays.response(offsets)[0], friis, rtol=3e-4)


def test_a_far_user_gives_the_plane_wave_of_the_conventions():
    far = {"sim.room.size": [100, 100, 3], "sim.room.user_positions": [[50 - 40, 0.5 + 40 * 3**0.5, 1.5]]}
    heard = channel(FREE_SPACE | ONE_USER | far).rays(0, 0).response(np.zeros(1))[0, 0]
    assert np.allclose(heard / heard[0], np.exp(-1j * np.pi * np.arange(8) * np.sin(np.radians(30))), atol=0.03)


def test_the_first_reflections_come_from_the_antennas_six_mirror_images():
    user, images = np.array([6, 4, 1]), [[-1, 2, 2], [15, 2, 2], [1, -2, 2], [1, 12, 2], [1, 2, -2], [1, 2, 4]]
    paths = room([[1, 2, 2]], size=(8, 7, 3), reflections=1, scattering=0).paths(user, STILL)
    assert np.allclose(np.sort(paths.delay[1:, 0]) * C, np.sort(np.linalg.norm(images - user, axis=1)))


@pytest.mark.parametrize("seed", range(3))
def test_mirror_paths_have_the_delays_and_losses_of_pyroomacoustics_images(seed):
    pra = pytest.importorskip("pyroomacoustics")
    rng = np.random.default_rng(seed)
    size = rng.uniform(3, 9, 3)
    user, antenna = rng.uniform(0.1, 0.9, (2, 3)) * size
    losses = dict.fromkeys(("east", "west", "north", "south"), 5) | {"floor": 8, "ceiling": 13}
    materials = {side: pra.Material(1 - 10 ** (-loss / 10)) for side, loss in losses.items()}
    oracle = pra.ShoeBox(size, materials=materials, max_order=3).add_source(user).add_microphone(antenna)
    oracle.image_source_model()
    source = oracle.sources[0]
    length = np.linalg.norm(source.images.T - antenna, axis=1)

    keys = {"wall_loss_db": 5, "floor_loss_db": 8, "ceiling_loss_db": 13, "scattering": 0, "reference_distance": 1}
    paths = room([antenna], size=tuple(size), **keys).paths(user, STILL)
    ours, theirs = np.argsort(paths.delay[:, 0]), np.argsort(length)
    assert np.allclose(paths.delay[ours, 0] * C, length[theirs], atol=1e-4)
    expected = (-1.0) ** source.orders * source.damping[0] / length * np.exp(-2j * np.pi * length / WAVELENGTH)
    assert np.allclose(paths.gain[ours, 0], expected[theirs], rtol=2e-3)


@pytest.mark.parametrize("heading_deg", [0, 60, 90, 180])
def test_a_tone_from_a_walking_user_is_shifted_by_v_cos_over_lambda(heading_deg):
    speed, heading = 1.5, np.radians(heading_deg)
    walk = {
        "sim.room.user_positions": [[4, 4, 1.5]],
        "sim.room.destinations": [[4 + np.sin(heading), 4 - np.cos(heading), 1.5]],
        "sim.room.speed": speed,
    }
    one_antenna = {"users.count": 1, "array.antennas": 1, "array.receivers": 1}
    air, tone = Air(build_world(load_config("lab", FREE_SPACE | walk | one_antenna))), np.ones((1, 4096), np.complex64)
    first, later = (air.uplink(tone, [0], [0], 0, time)[0] for time in (0.0, 0.01))
    expected = pytest.approx(speed * np.cos(heading) / WAVELENGTH, abs=0.05)
    assert np.angle(first[-1] / first[0]) / (2 * np.pi * 4095 / RATE) == expected  # Within a burst.
    assert np.angle(later[0] / first[0]) / (2 * np.pi * 0.01) == expected  # And from one to the next.


def test_the_doppler_of_every_path_carries_a_burst_to_where_the_user_is_at_its_end():
    walking, offsets = channel({"sim.room.speed": 2}), np.linspace(-6e6, 6e6, 5)
    start, end = walking.rays(0, 0.1), walking.rays(0, 0.1004).response(offsets)
    assert (
        np.abs(start.after(0.0004).response(offsets) - end).max()
        < 1e-3
        < np.abs(start.response(offsets) - end).max() / 20
    )
    assert np.array_equal(start.response(offsets)[1:], end[1:])  # Only user 0 walks.


@given(st.integers(0, 1000))
@settings(max_examples=20)
def test_swapping_the_antenna_and_the_user_leaves_every_path_as_it_is(seed):
    here, there = np.random.default_rng(seed).uniform(0, 1, (2, 3)) * [8, 7, 3]
    paths = [room([a], seed).paths(b, STILL) for a, b in ((here, there), (there, here))]
    out, back = (np.exp(-2j * np.pi * np.outer([-5e6, 0, 3e6], p.delay)) @ p.gain for p in paths)
    assert np.allclose(out, back)


def test_a_burst_meets_the_same_room_in_both_directions():
    air = Air(build_world(load_config("lab")))
    burst = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 256))).astype(np.complex64)
    assert np.allclose(air.uplink(burst, [0], [5], 2, 0.7), air.downlink(burst, [5], [0], 2, 0.7), atol=1e-4)


@pytest.mark.parametrize("rate", [1e6, 15.36e6, 61.44e6])
def test_the_few_rays_give_the_sum_of_all_paths_across_the_band(rate):
    config = load_config("lab", {"radio.sample_rate": rate})
    world, plan, offsets = build_world(config), config.floor_plan(), np.linspace(-rate / 2, rate / 2, 31)
    paths = Room(config.sim.room, plan.antennas, CARRIER, world.rng("scatterers")).paths(plan.starts[0], STILL)
    exact = np.sum(paths.gain * np.exp(-2j * np.pi * offsets[:, None, None] * paths.delay), axis=1)
    rays = world.make_channel(world).rays(0, 0.0)
    assert np.abs(rays.response(offsets)[0] - exact).max() < 2e-4


def test_a_wholly_diffuse_room_has_sabines_level_everywhere():
    keys = dict.fromkeys(("wall_loss_db", "floor_loss_db", "ceiling_loss_db"), 3.0103)
    diffuse = room([[4, 1, 1.5]], scattering=1, reference_distance=1, **keys)
    places = np.random.default_rng(1).uniform(0, 1, (1000, 3)) * [8, 7, 3]
    power = np.mean([abs(diffuse.paths(place, STILL).gain[1:].sum()) ** 2 for place in places])
    room_constant = 202 * 0.5 / (1 - 0.5)  # S alpha / (1 - alpha), with half of the power absorbed.
    assert power == pytest.approx(16 * np.pi / room_constant, rel=0.12)


@given(st.integers(0, 2**62), st.floats(0, 1e4))
@settings(max_examples=25)
def test_drawn_users_start_2_to_6_m_away_and_a_walker_keeps_its_speed_inside_the_room(seed, time):
    plan = load_config("lab", {"seed": seed}).floor_plan()
    distance = np.linalg.norm(plan.starts[:, :2] - [4, 0.5], axis=1)
    assert ((distance >= 2) & (distance <= 6)).all()
    assert np.linalg.norm(plan.destinations[0] - plan.starts[0]) >= 1.5
    positions, velocities = plan.users(time)
    assert ((positions > 0) & (positions < [8, 7, 3])).all()
    assert np.allclose(np.linalg.norm(velocities, axis=1), [0.5, 0, 0, 0])


def test_a_walker_paces_between_its_start_and_its_destination():
    walk = {"sim.room.user_positions": [[1, 2]], "sim.room.destinations": [["400 cm", 6]], "sim.room.speed": "1 m/s"}
    plan = load_config("lab", ONE_USER | walk).floor_plan()
    for time, place, velocity in ((0, [1, 2], 1), (2.5, [2.5, 4], 1), (6, [3.4, 5.2], -1), (11, [1.6, 2.8], 1)):
        assert np.allclose(plan.users(time), [[[*place, 1]], [[0.6 * velocity, 0.8 * velocity, 0]]])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"array.spacing": 5}, r"antenna 0, at .* is outside the room of 8 x 7 x 3 m"),
        ({"sim.room.user_positions": [[1, 2]]}, "lists 1 of 4 places"),
        ({"sim.room.user_positions": [[1, 2], [2, 2], [3, 9], [4, 2]]}, r"user 2, at \(3, 9, 1\), is outside"),
        ({"sim.room.user_positions": [1, 2]}, r"a place is \[x, y\]"),
        ({"sim.room.walkers": 4}, "names user 4"),
        ({"sim.room.user_distances": [20, 30]}, "no place at sim.room.user_distances"),
        ({"sim.room.user_distances": [6, 2]}, "swap the two"),
    ],
)
def test_what_does_not_fit_the_room_is_named(overrides, message):
    with pytest.raises(InputError, match=message):
        load_config("lab", overrides)


def test_many_places_at_once_give_what_a_user_at_each_would_meet():
    room_channel, offsets = channel({}), np.linspace(-6e6, 6e6, 5)
    places = room_channel.plan.places(np.random.default_rng(0), 700)
    across, ahead = (places[:, :2] - [4, 0.5]).T
    assert (np.abs(np.hypot(across, ahead) - 4) <= 2).all()
    assert (np.abs(across) <= 3**0.5 * ahead).all()
    picked = places[[0, 8, 9, 699]]
    alone = channel({"sim.room.user_positions": picked, "sim.room.speed": 0}).rays(0, 0).response(offsets)
    assert np.allclose(room_channel.at(places).response(offsets)[[0, 8, 9, 699]], alone, atol=2e-4)


def test_a_long_burst_follows_a_quick_walker_to_its_end():
    overrides, length = {"sim.room.speed": 10}, 40_000
    tone = np.exp(2j * np.pi * 0.25 * np.arange(length)).astype(np.complex64)[None]
    heard = Air(build_world(load_config("lab", overrides))).downlink(tone, [3], [0], 0, 0.0)[0] / tone[0]
    there = [channel(overrides).rays(0, n / RATE).response(np.array([RATE / 4]))[0, 0, 3] for n in (0, 20_000, 39_999)]
    assert np.allclose(heard[[0, 20_000, 39_999]], there, atol=0.03)  # Over 26 mm, each path bends by 0.006 rad.
    assert abs(there[0] - there[2]) > 0.2
