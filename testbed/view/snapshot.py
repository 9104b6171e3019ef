"""One frame, boiled down to what its pictures need. Everything is a JSON value, and None stands for "not known"."""

import math
from dataclasses import asdict, replace
from functools import lru_cache
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry
from dsp.metrics import effective_sinr
from testbed.config import Config
from testbed.config.derived import frame_timeline
from testbed.frame.slots import SLOTS
from testbed.metrics.results import BlockMetrics, FrameMetrics, FrameResult
from testbed.metrics.totals import ratio

MAX_USERS = 32
_SYMBOLS = 200
_FLOOR = 1e-12


def frame_snapshot(config: Config, result: FrameResult) -> dict[str, Any]:
    """All that the page draws of one frame, completed or dropped. It stands alone: no config is needed to read it."""
    metrics, geometry = result.metrics, config.geometry
    return {
        "point": frame_point(metrics),
        "array": {
            "columns": geometry.columns,
            "rows": geometry.polarisations * geometry.rows,
            "receive": list(config.receive),
        },
        "room": _room(config, result),
        "user_count": len(config.users.active),
        "schedule": {
            "letters": config.frame.schedule,
            "names": {letter: slot.name for letter, slot in SLOTS.items()},
            "sample_rate": config.radio.sample_rate,
            "bursts": [asdict(burst) for burst in frame_timeline(config).bursts],
        },
        "stage_ms": {stage: round(1e3 * seconds, 2) for stage, seconds in metrics.stage_seconds.items()},
        "warnings": list(metrics.warnings),
        "chains": _chains(result),
        "users": [_user(geometry, result, user) for user in config.users.active[:MAX_USERS]],
    }


def frame_point(metrics: FrameMetrics) -> dict[str, Any]:
    """A frame's place on the charts over time. The NMSE is against the best reference that there is."""
    errors = {"truth": metrics.nmse, "sounding": metrics.measured_nmse, "expected": metrics.expected_nmse}
    basis = next((name for name, nmse in errors.items() if nmse is not None), None)
    return {
        "frame": metrics.frame,
        "method": metrics.method,
        "dropped": metrics.dropped,
        "nmse_db": _level(errors[basis] or 0.0) if basis else None,
        "nmse_basis": basis,
        **_quality("uplink", metrics.uplink),
        **_quality("downlink", metrics.downlink),
    }


def _quality(direction: str, blocks: list[BlockMetrics]) -> dict[str, float | None]:
    predicted = [block.predicted_sinr for block in blocks if block.predicted_sinr is not None]
    rates = [block.grant.mcs.efficiency for block in blocks if block.grant and block.grant.attempt]
    quality = {
        "sinr_db": _mean_sinr_db([block.sinr for block in blocks]),
        "predicted_sinr_db": _mean_sinr_db(predicted),
        "ber": ratio(sum(block.bit_errors for block in blocks), sum(block.bits for block in blocks)),
        "granted_bits": round(fmean(rates), 2) if rates else None,
    }
    return {f"{direction}_{key}": value for key, value in quality.items()}


def _mean_sinr_db(sinrs: list[float]) -> float | None:
    """The SINR that has the blocks' mean spectral efficiency, as in a run's figures."""
    return _level(float(effective_sinr(np.array(sinrs)))) if sinrs else None


def _room(config: Config, result: FrameResult) -> dict[str, Any] | None:
    """The floor plan in metres. Emulated boards keep a clock of their own, so their walkers are shown at the start."""
    if (plan := config.floor_plan()) is None:
        return None
    time = result.bursts[-1][1].time if config.simulated and result.bursts else None
    positions, _ = plan.users(time or 0.0)
    return {
        "size": plan.size[:2].tolist(),
        "time": time,
        "antennas": _rounded(plan.antennas[:, :2], 3),
        "users": [
            {
                "at": _rounded(positions[user, :2], 3),
                "track": _rounded([plan.starts[user, :2], plan.destinations[user, :2]], 3),
            }
            for user in config.users.active[:MAX_USERS]
        ],
    }


def _chains(result: FrameResult) -> dict[str, Any]:
    """Levels in dBFS in each chain's loudest burst, the share of samples clipped, and calibration errors in dB."""
    chains: dict[str, Any] = {}
    if captures := [capture for sent, capture in result.bursts if sent.direction == "uplink"]:
        chains["receive_level"] = _decibels(np.max([_row_power(capture.samples) for capture in captures], axis=0))
        chains["clipped"] = _rounded(np.max([capture.clipped for capture in captures], axis=0), 5)
    # A recording does not keep the samples that were sent.
    if downlink := [sent for sent, _ in result.bursts if sent.direction == "downlink" and sent.samples.size]:
        widest = max(reversed(downlink), key=lambda sent: len(sent.senders))
        levels = _decibels(_row_power(widest.samples))
        chains["transmit_level"] = {str(antenna): level for antenna, level in zip(widest.senders, levels, strict=True)}
    if result.calibration and result.calibration.residual_db is not None:
        chains["transmit_residual"] = _decibels(result.calibration.transmit_error)
        chains["receive_residual"] = _decibels(result.calibration.receive_error)
    return chains


def _user(geometry: ArrayGeometry, result: FrameResult, user: int) -> dict[str, Any]:
    metrics = result.metrics
    picture: dict[str, Any] = {"user": user, "missed": user in metrics.missed}
    for direction in ("uplink", "downlink"):
        own = [block for block in getattr(metrics, direction) if block.user == user]
        picture |= _quality(direction, own)
        if own and (grant := own[-1].grant) and grant.attempt:  # Repeats go first, so the last is the newest choice.
            picture[f"{direction}_scheme"] = f"{grant.mcs.modulation} {grant.mcs.code_rate:.2f}"
    if block := next((block for block in result.downlink_blocks if block.metrics.user == user), None):
        symbols = block.symbols.ravel()[:: max(1, block.symbols.size // _SYMBOLS)][:_SYMBOLS]
        picture["constellation"] = _rounded(np.stack([symbols.real, symbols.imag], axis=-1), 2)
    if result.downlink_channel is None or not result.downlink_channel[user].any():
        return picture

    # Channels and weights are held as the DACs see them; angles mean something only at the antennas.
    middle = result.downlink_channel.shape[1] // 2
    response = result.calibration.chains.transmit[middle] if result.calibration else 1
    channel = result.downlink_channel[user, middle] / response
    picture["spectrum"] = _pattern(geometry, channel.conj())
    if result.weights is not None and result.weights[user].any():
        picture["beam"] = _pattern(geometry, result.weights[user, middle] * response)
    if (paths := result.paths.get(user)) is not None and paths.gain.size:
        power = np.abs(paths.gain) ** 2
        sines = np.clip(paths.frequency[:, 0] / geometry.spacing, -1, 1)
        picture["paths"] = list(zip(_rounded(sines, 4), _decibels(power / max(power.max(), 1e-30)), strict=True))
    for name, reference in (("true", result.true_channel), ("sounded", result.sounded_channel)):
        if reference is not None and reference[user, middle].any():
            return picture | {"reference_name": name} | _overlaid(channel, reference[user, middle] / response)
    return picture | {"channel": _rounded(_unit(channel).real, 2)}


def _pattern(geometry: ArrayGeometry, weights: np.ndarray) -> list[float]:
    """Power in dB below the peak that (M,) weights send towards evenly spaced sines from -1 to 1; rows add in power."""
    power = np.sum(np.abs(weights.reshape(-1, geometry.columns) @ _scan(geometry)) ** 2, axis=0)
    return _decibels(power / max(power.max(), 1e-30))


@lru_cache(maxsize=2)
def _scan(geometry: ArrayGeometry) -> np.ndarray:
    """(columns, directions) steering of one row, with four directions to a beamwidth."""
    sines = np.linspace(-1, 1, int(np.clip(4 * geometry.columns, 256, 1024)) + 1)
    return replace(geometry.panel, rows=1).steering(np.arcsin(sines)).T.astype(np.complex64)


def _overlaid(channel: np.ndarray, reference: np.ndarray) -> dict[str, list[float]]:
    """The real parts of both, once the one complex factor that no precoder cares about is taken out."""
    channel, reference = _unit(channel), _unit(reference)
    return {
        "channel": _rounded((channel * np.vdot(channel, reference) / len(channel)).real, 2),
        "reference": _rounded(reference.real, 2),
    }


def _unit(channel: np.ndarray) -> np.ndarray:
    return channel / max(np.sqrt(np.mean(np.abs(channel) ** 2)), 1e-30)


def _row_power(samples: np.ndarray) -> np.ndarray:
    return np.vecdot(samples, samples).real / max(1, samples.shape[1])


def _level(power: float) -> float | None:
    """One figure in dB, without NumPy's overhead: this runs for every frame."""
    return round(10 * math.log10(max(power, _FLOOR)), 1) if math.isfinite(power) else None


def _decibels(power: ArrayLike) -> Any:
    return _rounded(10 * np.log10(np.maximum(power, _FLOOR)), 1)


def _rounded(values: ArrayLike, digits: int) -> Any:
    return np.nan_to_num(np.asarray(values, float), posinf=999, neginf=-999).round(digits).tolist()
