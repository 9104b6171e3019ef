"""A frame's place on the charts over time. This runs for every frame, so it avoids NumPy's overhead."""

import math
from statistics import fmean
from typing import Any

from testbed.config import Config
from testbed.frame.slots import DATA_SLOTS
from testbed.metrics.results import BlockMetrics, FrameMetrics
from testbed.metrics.summary import is_ceiling, link_of
from testbed.metrics.totals import ratio
from testbed.view.rounding import FLOOR

MAX_USERS = 32


def shown_users(config: Config) -> list[int]:
    """The users that get pictures of their own."""
    return config.users.active[:MAX_USERS]


def frame_point(config: Config, metrics: FrameMetrics) -> dict[str, Any]:
    """The NMSE is against the best reference that there is. Each list has an entry for each of the shown users."""
    errors = {"truth": metrics.nmse, "sounding": metrics.measured_nmse, "expected": metrics.expected_nmse}
    basis = next((name for name, nmse in errors.items() if nmse is not None and not is_ceiling(metrics.method)), None)
    point = {
        "frame": metrics.frame,
        "method": link_of(config, metrics),
        "dropped": metrics.dropped,
        "nmse_db": _level(errors[basis] or 0.0) if basis else None,
        "nmse_basis": basis,
    }
    for direction, letter in DATA_SLOTS.items():
        blocks = getattr(metrics, direction)
        sum_se = ratio(sum(block.spectral_efficiency for block in blocks), config.frame.schedule.count(letter))
        by_user: dict[int, list[float]] = {user: [] for user in shown_users(config)}
        for block in blocks:
            by_user.get(block.user, []).append(block.sinr)
        point |= quality(direction, blocks)
        point[f"{direction}_sum_se"] = round(sum_se, 2) if blocks and sum_se is not None else None
        point[f"{direction}_users_sinr_db"] = [_mean_sinr_db(sinrs) for sinrs in by_user.values()]
    return point


def quality(direction: str, blocks: list[BlockMetrics]) -> dict[str, float | None]:
    """How some blocks went, under keys that begin with their direction."""
    predicted = [block.predicted_sinr for block in blocks if block.predicted_sinr is not None]
    rates = [block.grant.mcs.efficiency for block in blocks if block.grant and block.grant.attempt]
    figures = {
        "sinr_db": _mean_sinr_db([block.sinr for block in blocks]),
        "predicted_sinr_db": _mean_sinr_db(predicted),
        "ber": ratio(sum(block.bit_errors for block in blocks), sum(block.bits for block in blocks)),
        "granted_bits": round(fmean(rates), 2) if rates else None,
    }
    return {f"{direction}_{key}": value for key, value in figures.items()}


def _mean_sinr_db(sinrs: list[float]) -> float | None:
    """The SINR that has the blocks' mean spectral efficiency, as in a run's figures."""
    return _level(math.expm1(fmean(map(math.log1p, sinrs)))) if sinrs else None


def _level(power: float) -> float | None:
    return round(10 * math.log10(max(power, FLOOR)), 1) if math.isfinite(power) else None
