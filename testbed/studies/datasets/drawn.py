"""Pairs straight from a config's channel model, with no link and no samples."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sim_backend.noise import complex_normal
from testbed.config import Config, change_config
from testbed.errors import InputError
from testbed.radios.idle_keys import idle_keys
from testbed.radios.played_file import check_played_file
from testbed.radios.simulation import build_world
from testbed.studies.datasets.pairs import Dataset, centring, nominal_noise_var

_ENTRIES_AT_ONCE = 2**18
"""Of the channels that are drawn together. It fixes the random streams, so that they are the same in any batches."""
_SQUARE = 0.5
"""Metres. A room's places are squares of its floor, several wavelengths across."""
_STRETCHES = 20
"""A file's places are that many stretches of its entries, since neighbours were usually measured side by side."""
_log = logging.getLogger("testbed")


class _Block(NamedTuple):
    """Some users' sequences."""

    channel: np.ndarray  # (users x ports, steps, F, M)
    user: np.ndarray  # (users,)
    place: np.ndarray  # (users,)


def drawn_pairs(config: Config, steps: int, interval: float | None) -> Iterator[Dataset]:
    """Sequences of `steps` pairs, `interval` seconds apart or as the config's frames are. Only a file's ever end."""
    if config.radio.backend == "boards":
        raise InputError("boards have no channel model to draw from; record a run with a C slot, and name its folder")
    if config.calibration.method == "none" and config.sim.chains != type(config.sim.chains)():
        _log.warning("The pairs leave sim.chains out, so what learns from them needs calibration.method = probe.")
    for warning in idle_keys(config):
        _log.warning("%s", warning)
    times = np.arange(steps) * _step(config, interval)
    frequencies = config.ofdm.subcarriers * config.radio.sample_rate / config.frame.fft_size
    at_once = max(1, _ENTRIES_AT_ONCE // (steps * len(frequencies) * config.array.antennas))
    draw = _in_the_room if config.sim.channel.model == "room" else _frame_by_frame
    noise_var, receive, rng = nominal_noise_var(config), np.array(config.receive), build_world(config).rng
    for number, (channel, user, place) in enumerate(draw(config, times, frequencies, at_once)):
        if not number and steps > 1 and np.array_equal(channel[:, 0], channel[:, -1]):
            _log.warning("Nothing moves in these sequences. Give the config's channel a speed or a Doppler shift.")
        channel = channel.astype(np.complex64) * centring(channel, config)
        pilots = channel[..., receive]
        pilots += np.float32(noise_var**0.5) * complex_normal(rng("dataset noise", number), pilots.shape)
        labels = (np.repeat(each, config.users.antennas) for each in (user, place))
        time = np.tile(times, (len(channel), 1))
        pairs = Dataset(pilots, channel, noise_var, receive, config.ofdm.subcarriers, time, *labels)
        yield pairs[channel.any(axis=(2, 3)).all(axis=1)] if config.sim.channel.file else pairs  # Some may be blocked.


def _step(config: Config, interval: float | None) -> float:
    own = config.sim.channel.time_step
    if interval and config.sim.channel.file and not own:
        raise InputError("a file's entries have no times, so an interval has no effect; set sim.channel.time_step")
    return interval or own or config.sim.frame_interval


def _in_the_room(config: Config, times: np.ndarray, frequencies: np.ndarray, at_once: int) -> Iterator[_Block]:
    """The room of a run with this seed. Each user is new, and walks straight on from a random place."""
    world, settings = build_world(config), config.sim.room
    room: Any = world.make_channel(world)
    speed = 0.0 if settings.walkers == () else settings.speed
    if settings.user_positions or (settings.destinations and len(times) > 1):
        _log.warning("The pairs are from random places at sim.room.user_distances, not from those that are listed.")
    for number in itertools.count():
        rng = world.rng("dataset places", number)
        starts, heading = room.plan.places(rng, at_once), rng.uniform(0, 2 * np.pi, at_once)
        velocity = speed * np.stack([np.cos(heading), np.sin(heading), 0 * heading], axis=1)
        size = np.array(settings.size)
        walks = (size - abs((starts + velocity * time) % (2 * size) - size) for time in times)  # Walls turn them back.
        channel = np.stack([room.at(places).response(frequencies) for places in walks], axis=1)
        squares = (starts[:, :2] // _SQUARE).astype(int) @ [int(size[1] // _SQUARE) + 1, 1]
        yield _Block(channel, number * at_once + np.arange(at_once), squares)


def _frame_by_frame(config: Config, times: np.ndarray, frequencies: np.ndarray, at_once: int) -> Iterator[_Block]:
    """One fresh draw of all the config's users after another. A run with this seed meets none of a model's."""
    world = build_world(change_config(config, {"sim.channel.redraw_every": None}))
    model = world.make_channel(replace(world, seed=int(world.rng("dataset").integers(2**63))))
    ports = config.users.antennas
    users, steps, file = np.arange(config.users.count), len(times), check_played_file(config)
    entries, rows = (len(file.values), file.values.shape[1] // ports) if file else (1, 0)
    period = steps * (times[1] if steps > 1 else _step(config, None))
    draws: Iterator[int] = itertools.count()
    if entries > 1:
        step = config.sim.channel.time_step
        count = int(((entries - 1) * step - times[-1]) / period + 1 + 1e-9) if step else entries // steps
        draws = iter(range(count))
    elif file:
        draws = iter(range(-(-rows // len(users))))

    def block(draw: int) -> _Block:
        frames = draw * steps + np.arange(steps) if entries > 1 else np.full(steps, draw)
        rays = (model.rays(int(frame), draw * period + time, 0.0) for frame, time in zip(frames, times, strict=True))
        channel, row = np.stack([each.response(frequencies) for each in rays], axis=1), draw * len(users) + users
        if entries > 1:
            return _Block(channel, users, users * _STRETCHES + draw * _STRETCHES // count)
        if file:  # The last draw starts on the file again.
            row = row[row < rows]
            return _Block(channel[: len(row) * ports], row, row * _STRETCHES // rows)
        return _Block(channel, users, row)

    while blocks := list(map(block, itertools.islice(draws, -(-at_once // len(users))))):
        yield _Block(*map(np.concatenate, zip(*blocks, strict=True)))
