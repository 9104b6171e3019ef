"""From `KEY=a,b,c` texts to the checked configs of a grid."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from testbed.config import Config, load_config
from testbed.config.loading import Overrides, parse_overrides
from testbed.config.parts import check_parts
from testbed.config.stored import settings_of
from testbed.errors import InputError
from testbed.radios.played_file import check_played_file
from testbed.runs.memory import check_memory

_MAX_POINTS = 10_000
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\]|[^{]*})")
_NUMBER = r"\s*[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?\s*"
_RANGE = re.compile(rf"{_NUMBER}(?::{_NUMBER}){{1,2}}")
_AT_CHANNEL_LEVEL = (
    *("seed", "array.", "users.count", "processing.", "sim.snr_db", "sim.channel.", "radio.sample_rate"),
    *("frame.fft_size", "frame.subcarriers", "sim.frame_interval", "sim.burst_interval"),
    *("sim.room.", "sim.cdl.", "radio.carrier", "power."),
)
_UNUSED = ("boards", "control.", "emulator.", "require.", "payload.received", "processing.overlap")


@dataclass(frozen=True)
class Point:
    """One place in the grid."""

    values: dict[str, str]
    """The varied keys, as the user wrote them."""
    config: Config


def build_grid(
    source: str | os.PathLike[str] | Config,
    overrides: Overrides,
    varied: Mapping[str, Iterable[Any]] | Iterable[str],
    level: str,
) -> list[Point]:
    """Every combination, the last key changing fastest. All are checked before any runs."""
    axes, fixed = _axes(varied), parse_overrides(overrides)
    if (size := math.prod(map(len, axes.values()))) > _MAX_POINTS:
        raise InputError(f"the grid has {size:,} points; the limit is {_MAX_POINTS:,}. Vary fewer values.")
    points = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        settings = [f"{key}={value}" for key, value in values.items()]
        try:
            config = load_config(source, fixed | parse_overrides(settings))
            _check_sweepable(config)
            if level == "channel":
                _check_channel_level(config, list(axes))
            else:
                check_memory(config)
        except InputError as error:
            raise InputError(f"at {describe(values)}: {error}") from None
        points.append(Point(values, config))
    return points


def references(points: list[Point], against: Overrides) -> tuple[dict[str, str], list[int]]:
    """The values that `against` names, and where each point's reference is: the point with those values and its own."""
    reference = {}
    for key, value in parse_overrides(against).items():
        if key not in points[0].values:
            raise InputError(f"--against names {key}, which is not varied; choose from {', '.join(points[0].values)}")
        texts = list(dict.fromkeys(point.values[key] for point in points))
        meant = (text for text in texts if _folded(parse_overrides(f"{key}={text}")[key]) == _folded(value))
        if (text := next(meant, None)) is None:
            raise InputError(f"--against {key}={value} is not in the grid; choose from {', '.join(texts)}")
        reference[key] = text
    places = {tuple(point.values.values()): at for at, point in enumerate(points)}
    return reference, [places[tuple((point.values | reference).values())] for point in points if reference]


def describe(values: Mapping[str, str]) -> str:
    """Such as "sim.snr_db=10, processing.transfer=auto"."""
    return ", ".join(f"{key}={value}" for key, value in values.items())


def _folded(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return str(value).casefold()
    return [_folded(item) for item in value] if isinstance(value, Iterable) and not isinstance(value, dict) else value


def _axes(varied: Mapping[str, Iterable[Any]] | Iterable[str]) -> dict[str, list[str]]:
    if isinstance(varied, Mapping):
        varied = [f"{key}={_listed(key, values)}" for key, values in varied.items()]
    axes: dict[str, list[str]] = {}
    for text in [varied] if isinstance(varied, str) else varied:
        key, _, listed = (part.strip() for part in text.partition("="))
        values = [value for item in _COMMA_OUTSIDE_BRACKETS.split(listed) for value in _expanded(item.strip())]
        if not key or not all(values):
            raise InputError(f"cannot read --vary {text!r}; write KEY=a,b,c, such as sim.snr_db=0,10,20")
        if key in axes or len(set(values)) < len(values):
            raise InputError(f"--vary repeats {key} or one of its values; give each once")
        if key.startswith(_UNUSED):
            raise InputError(f"{key} has no effect on a sweep; vary another key")
        axes[key] = values
    if not axes:
        raise InputError("nothing is varied; name a key and its values, such as sim.snr_db=0,10,20")
    return axes


def _listed(key: str, values: Iterable[Any]) -> str:
    """Python's values as the command line has them, so that either can resume the other's sweep."""
    if isinstance(values, str):
        return values
    try:
        return ",".join(
            str(value)
            if isinstance(value, str | os.PathLike)
            else json.dumps(value, separators=(",", "="), default=lambda array: array.tolist())
            for value in values
        )
    except (TypeError, AttributeError):
        raise InputError(f"vary {key} over a list of numbers, texts or lists; got {values!r:.60}") from None


def _expanded(item: str) -> list[str]:
    """The values of FIRST:LAST:STEP, whose step may be left at 1, or else the item alone."""
    if not _RANGE.fullmatch(item):
        return [item]
    first, last, step = map(Decimal, [*item.split(":"), "1"][:3])
    steps = (last - first) / step if step else Decimal(-1)
    if not 0 <= steps < _MAX_POINTS or steps != int(steps):
        raise InputError(
            f"cannot read the range {item}; write FIRST:LAST:STEP, such as 0:30:5, "
            f"with fewer than {_MAX_POINTS:,} steps that end on LAST"
        )
    return [f"{(first + at * step).normalize():f}" for at in range(int(steps) + 1)]


def _check_sweepable(config: Config) -> None:
    if not config.simulated:
        raise InputError("a sweep needs radio.backend = sim; for boards, queue a plan with `testbed schedule`")
    if config.calibration.method == "file":
        raise InputError("each trial draws new chains, which no saved calibration fits; set calibration.method=probe")
    if len(config.processing.transfer) > 1:
        raise InputError("a point takes one method; compare them with --vary processing.transfer=mnomp,auto")
    if len(config.processing.precoders) > 1:
        raise InputError("a point takes one precoder; compare them with --vary processing.precoder=zf,auto")
    if config.traffic.live:
        raise InputError("UDP ports and TUN devices are for `testbed run` or `up`; sweep a traffic.model instead")
    check_parts(config)
    check_played_file(config)


def _check_channel_level(config: Config, varied: list[str]) -> None:
    now, default = settings_of(config), settings_of(Config())
    changed = (key for key in now if now[key] != default.get(key))
    ignored = [key for key in changed if not key.startswith(_AT_CHANNEL_LEVEL + _UNUSED)]
    ignored += [key for key in varied if not key.startswith(_AT_CHANNEL_LEVEL)]
    if config.processing.transfer in (("feedback",), ("fused",)):
        ignored.append(f"processing.transfer={config.processing.transfer[0]}")
    if config.sim.burst_interval == "host":
        ignored.append("sim.burst_interval=host")
    if ignored:
        raise InputError(f"the channel level does not model {', '.join(dict.fromkeys(ignored))}; use --level link")
