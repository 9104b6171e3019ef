"""From `KEY=a,b,c` texts to the checked configs of a grid."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from testbed.config import Config, load_config
from testbed.config.keys import all_keys
from testbed.errors import InputError
from testbed.link.transfer import check_methods

_MAX_POINTS = 10_000
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
_AT_CHANNEL_LEVEL = (
    *("seed", "array.", "users.count", "processing.", "sim.snr_db", "sim.channel.", "radio.sample_rate"),
    *("frame.fft_size", "frame.subcarriers", "sim.frame_interval", "sim.burst_interval"),
)
_UNUSED = ("boards", "control.", "emulator.", "require.", "payload.received")


@dataclass(frozen=True)
class Point:
    """One place in the grid."""

    values: dict[str, str]
    """The varied keys, as the user wrote them."""
    config: Config


def build_grid(source: str, overrides: Sequence[str], varied: Sequence[str], level: str) -> list[Point]:
    """Every combination, the last key changing fastest. All are checked before any runs."""
    axes = _axes(varied)
    if (size := math.prod(map(len, axes.values()))) > _MAX_POINTS:
        raise InputError(f"the grid has {size:,} points; the limit is {_MAX_POINTS:,}. Vary fewer values.")
    points = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        settings = [f"{key}={value}" for key, value in values.items()]
        try:
            config = load_config(source, [*overrides, *settings])
            _check_sweepable(config)
            if level == "channel":
                _check_channel_level(config, list(axes))
        except InputError as error:
            raise InputError(f"at {', '.join(settings)}: {error}") from None
        points.append(Point(values, config))
    return points


def _axes(varied: Sequence[str]) -> dict[str, list[str]]:
    axes: dict[str, list[str]] = {}
    for text in varied:
        key, _, listed = (part.strip() for part in text.partition("="))
        values = [value.strip() for value in _COMMA_OUTSIDE_BRACKETS.split(listed)]
        if not key or not all(values):
            raise InputError(f"cannot read --vary {text!r}; write KEY=a,b,c, such as sim.snr_db=0,10,20")
        if key in axes or len(set(values)) < len(values):
            raise InputError(f"--vary repeats {key} or one of its values; give each once")
        if key.startswith(_UNUSED):
            raise InputError(f"{key} has no effect on a sweep; vary another key")
        axes[key] = values
    return axes


def _check_sweepable(config: Config) -> None:
    if not config.simulated:
        raise InputError("a sweep needs radio.backend = sim; for boards, queue a plan with `testbed schedule`")
    if config.calibration.method == "file":
        raise InputError("each trial draws new chains, which no saved calibration fits; set calibration.method=probe")
    if len(config.processing.transfer) > 1:
        raise InputError("a point takes one method; compare them with --vary processing.transfer=mnomp,auto")
    check_methods(config)


def _check_channel_level(config: Config, varied: list[str]) -> None:
    default = Config()

    def changed(key: str) -> bool:
        return reduce(getattr, key.split("."), config) != reduce(getattr, key.split("."), default)

    ignored = [key for key in all_keys() if not key.startswith(_AT_CHANNEL_LEVEL + _UNUSED) and changed(key)]
    ignored += [key for key in varied if not key.startswith(_AT_CHANNEL_LEVEL)]
    if config.processing.transfer == ("feedback",):
        ignored.append("processing.transfer=feedback")
    if ignored:
        raise InputError(f"the channel level does not model {', '.join(dict.fromkeys(ignored))}; use --level link")
