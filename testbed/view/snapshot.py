"""One frame, boiled down to what its pictures need. Everything is a JSON value, and None stands for "not known"."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from dsp.array.geometry import ArrayGeometry
from testbed.config import Config
from testbed.config.derived import frame_timeline
from testbed.frame.slots import SLOTS
from testbed.metrics.results import Block, FrameResult
from testbed.view.history import frame_point, quality, shown_users
from testbed.view.rounding import in_decibels, rounded
from testbed.view.signals import channel_picture, first_port, receiver_pictures
from testbed.view.symbols import constellations

RADIOS = {"sim": "simulated radios", "emulated": "emulated boards", "boards": "real boards"}


def frame_snapshot(config: Config, result: FrameResult, earlier: Iterable[list[Block]] = ()) -> dict[str, Any]:
    """All that the page draws of one frame, completed or dropped. It stands alone: no config is needed to read it.

    Args:
        earlier: the downlink blocks of each of this method's frames before it, newest first.
    """
    metrics, geometry, users = result.metrics, config.geometry, shown_users(config)
    symbols = constellations(users, chain([result.downlink_blocks], earlier))
    rows = geometry.polarisations * geometry.rows
    return {
        "point": frame_point(config, metrics),
        "radios": RADIOS[config.radio.backend],
        "array": {"columns": geometry.columns, "rows": rows, "receive": list(config.receive)},
        "has_angles": _has_angles(config, result),
        "room": _room(config, result),
        "user_count": len(config.users.active),
        "user_antennas": config.users.antennas,
        "schedule": {
            "letters": config.frame.schedule,
            "names": {letter: slot.name for letter, slot in SLOTS.items()},
            "sample_rate": config.radio.sample_rate,
            "bursts": [asdict(burst) for burst in frame_timeline(config).bursts],
        },
        "stage_ms": {stage: round(1e3 * seconds, 2) for stage, seconds in metrics.stage_seconds.items()},
        "warnings": list(metrics.warnings),
        "chains": _chains(result),
        "receivers": receiver_pictures(config, result),
        "users": [
            _user(config, result, user) | channel_picture(config, result, user) | symbols.get(user, {})
            for user in users
        ],
    }


def _has_angles(config: Config, result: FrameResult) -> bool:
    """Whether the chains' phases are known. If not, the pattern of a channel or a beam points nowhere."""
    if result.calibration is not None:
        return True
    return config.simulated and not (config.sim.chains.random_phase or config.sim.chains.delay_spread)


def _room(config: Config, result: FrameResult) -> dict[str, Any] | None:
    """The floor plan in metres. Emulated boards keep a clock of their own, so their walkers are shown at the start."""
    if (plan := config.floor_plan()) is None:
        return None
    time = result.bursts[-1][1].time if config.simulated and result.bursts else None
    positions, _ = plan.users(time or 0.0)
    return {
        "size": plan.size[:2].tolist(),
        "time": time,
        "antennas": rounded(plan.antennas[:, :2], 3),
        "users": [
            {
                "at": rounded(positions[user, :2], 3),
                "track": rounded([plan.starts[user, :2], plan.destinations[user, :2]], 3),
            }
            for user in shown_users(config)
        ],
    }


def _chains(result: FrameResult) -> dict[str, Any]:
    """Levels in dBFS in each chain's loudest burst, the share of samples clipped, and calibration errors in dB."""
    chains: dict[str, Any] = {}
    if captures := [capture for sent, capture in result.bursts if sent.direction == "uplink"]:
        chains["receive_level"] = in_decibels(np.max([_row_power(capture.samples) for capture in captures], axis=0))
        chains["clipped"] = rounded(np.max([capture.clipped for capture in captures], axis=0), 5)
    # A recording does not keep the samples that were sent.
    if downlink := [sent for sent, _ in result.bursts if sent.direction == "downlink" and sent.samples.size]:
        widest = max(reversed(downlink), key=lambda sent: len(sent.senders))
        levels = in_decibels(_row_power(widest.samples))
        chains["transmit_level"] = {str(antenna): level for antenna, level in zip(widest.senders, levels, strict=True)}
    if result.calibration and result.calibration.residual_db is not None:
        chains["transmit_residual"] = in_decibels(result.calibration.transmit_error)
        chains["receive_residual"] = in_decibels(result.calibration.receive_error)
    return chains


def _user(config: Config, result: FrameResult, user: int) -> dict[str, Any]:
    """A user with several antennas is drawn by its first, and by its first stream."""
    metrics, geometry, rows = result.metrics, config.geometry, config.users.rows
    port, stream = first_port(config, user), rows.streams_of([user])[0]
    picture: dict[str, Any] = {"user": user, "missed": user in metrics.missed}
    for direction in ("uplink", "downlink"):
        own = [block for block in getattr(metrics, direction) if block.user == user]
        picture |= quality(direction, own)
        if own and (grant := own[-1].grant) and grant.attempt:  # Repeats go first, so the last is the newest choice.
            picture[f"{direction}_scheme"] = f"{grant.mcs.modulation} {grant.mcs.code_rate:.2f}"
            picture[f"{direction}_streams"] = grant.mcs.rank
    if result.downlink_channel is None or not result.downlink_channel[port].any():
        return picture

    # Channels and weights are held as the DACs see them; angles mean something only at the antennas.
    middle = result.downlink_channel.shape[1] // 2
    response = result.calibration.chains.transmit[middle] if result.calibration else 1
    channel = result.downlink_channel[port, middle] / response
    picture["spectrum"] = _pattern(geometry, channel.conj())
    if result.weights is not None and result.weights[stream].any():
        picture["beam"] = _pattern(geometry, result.weights[stream, middle] * response)
    if (paths := result.paths.get(port)) is not None and paths.gain.size:
        power = np.abs(paths.gain) ** 2
        sines = np.clip(paths.frequency[:, 0] / geometry.spacing, -1, 1)
        picture["paths"] = list(zip(rounded(sines, 4), in_decibels(power / max(power.max(), 1e-30)), strict=True))
    for name, reference in (("true", result.true_channel), ("sounded", result.sounded_channel)):
        if reference is not None and reference[port, middle].any():
            return picture | {"reference_name": name} | _overlaid(channel, reference[port, middle] / response)
    return picture | {"channel": rounded(_unit(channel).real, 2)}


def _pattern(geometry: ArrayGeometry, weights: np.ndarray) -> list[float]:
    """Power in dB below the peak that (M,) weights send towards evenly spaced sines from -1 to 1; rows add in power."""
    power = np.sum(np.abs(weights.reshape(-1, geometry.columns) @ _scan(geometry)) ** 2, axis=0)
    return in_decibels(power / max(power.max(), 1e-30))


@lru_cache(maxsize=2)
def _scan(geometry: ArrayGeometry) -> np.ndarray:
    """(columns, directions) steering of one row, with four directions to a beamwidth."""
    sines = np.linspace(-1, 1, int(np.clip(4 * geometry.columns, 256, 1024)) + 1)
    return replace(geometry.panel, rows=1).steering(np.arcsin(sines)).T.astype(np.complex64)


def _overlaid(channel: np.ndarray, reference: np.ndarray) -> dict[str, list[float]]:
    """The real parts of both, once the one complex factor that no precoder cares about is taken out."""
    channel, reference = _unit(channel), _unit(reference)
    return {
        "channel": rounded((channel * np.vdot(channel, reference) / len(channel)).real, 2),
        "reference": rounded(reference.real, 2),
    }


def _unit(channel: np.ndarray) -> np.ndarray:
    return channel / max(np.sqrt(np.mean(np.abs(channel) ** 2)), 1e-30)


def _row_power(samples: np.ndarray) -> np.ndarray:
    return np.vecdot(samples, samples).real / max(1, samples.shape[1])
