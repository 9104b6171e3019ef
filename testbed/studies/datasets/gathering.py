"""A set of pairs in one call, whole or in batches."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from testbed import plugins
from testbed.config import Config, load_config
from testbed.config.loading import Overrides, parse_overrides, preset_names
from testbed.config.parts import check_parts
from testbed.errors import InputError
from testbed.recording import Recording
from testbed.recording.layout import HEADER
from testbed.runs.memory import free_memory
from testbed.studies.datasets.drawn import drawn_pairs
from testbed.studies.datasets.pairs import BY_PAIR, Dataset, in_batches, joined
from testbed.studies.datasets.recorded import recorded_pairs
from testbed.studies.datasets.saved import ENDINGS, saved_pairs

Source = str | os.PathLike[str] | Config | Recording
_MOST_STEPS = 10_000


def dataset(
    config: Source = "paper",
    count: int | None = None,
    overrides: Overrides = (),
    *,
    steps: int | None = None,
    interval: float | None = None,
) -> Dataset:
    """Pairs of noisy pilots and whole channels, to train a transfer or a predictor on.

    The same seed gives the same pairs, and a larger count only adds to them.

    Args:
        config: a preset's name, a TOML file or a `Config`, whose channel is drawn; a recording, whose soundings are
            taken; or a file that `testbed dataset` saved.
        count: how many; all that a recording or a file holds when left out.
        overrides: config keys to change, such as `{"sim.snr_db": 10}`.
        steps: make each pair a sequence of so many looks at one user, on a second axis.
        interval: seconds from one step to the next; `sim.frame_interval`, or a file's time step, when left out.
    """
    parts = _parts(config, count, overrides, steps, interval)
    if count is None:
        return joined(list(parts))
    first = next(parts)
    shapes = {name: ((count, *getattr(first, name).shape[1:]), getattr(first, name).dtype) for name in BY_PAIR}
    if sum(math.prod(shape) * dtype.itemsize for shape, dtype in shapes.values()) > free_memory():
        raise InputError(f"{count:,} pairs do not fit in memory; use testbed.dataset_batches, or `testbed dataset`")
    arrays: dict[str, Any] = {name: np.empty(*each) for name, each in shapes.items()}
    filled = 0
    for part in itertools.chain([first], parts):
        for name, values in arrays.items():
            values[filled : filled + len(part)] = getattr(part, name)
        filled += len(part)
    return replace(first, **arrays)


def dataset_batches(
    config: Source = "paper",
    count: int | None = None,
    overrides: Overrides = (),
    *,
    size: int = 1024,
    steps: int | None = None,
    interval: float | None = None,
) -> Iterator[Dataset]:
    """The very pairs of `dataset`, `size` at a time, for a set that is larger than memory."""
    _check_count("size", size)
    return in_batches(_parts(config, count, overrides, steps, interval), size)


def open_source(source: Source, overrides: Overrides = ()) -> Config | Recording | Path:
    """The config, the recording or the saved set that a name stands for."""
    found: Config | Recording | Path
    if isinstance(source, Config):
        return load_config(source, overrides)
    if isinstance(source, Recording):
        found = source
    elif (Path(source) / HEADER).exists() or (Path(source).is_dir() and str(source) not in preset_names()):
        found = Recording(source)
    elif Path(source).suffix.casefold() in ENDINGS:
        found = Path(source)
    else:
        return load_config(source, overrides)
    if parse_overrides(overrides):
        raise InputError("no key can change what a recording or a saved set holds; leave the overrides out")
    return found


def _parts(
    config: Source, count: int | None, overrides: Overrides, steps: int | None, interval: float | None
) -> Iterator[Dataset]:
    """Checks the arguments at once, and then gives parts that are never empty."""
    _check_count("count", count)
    _check_count("steps", steps, _MOST_STEPS)
    if interval is not None and not (steps and isinstance(interval, Real) and 0 < float(interval) < math.inf):
        raise InputError(f"the interval is the seconds between steps: give steps, and more than 0; got {interval!r}")
    source = open_source(config, overrides)
    if isinstance(source, Path):
        if steps:
            raise InputError("a saved set keeps the steps that it was drawn with; leave them out")
        return _counted(saved_pairs(source), count)
    if isinstance(source, Recording):
        if interval:
            raise InputError("a recording's steps are its soundings, which have their own times; give no interval")
        parts = recorded_pairs(source, steps or 1)
    else:
        if count is None and source.sim.channel.file is None:
            raise InputError("a model has no end of channels; give a count, such as 10000")
        plugins.expire_plugins()
        check_parts(source, ("channel",))
        parts = drawn_pairs(source, steps or 1, interval)
    return _counted(parts if steps else map(_without_steps, parts), count)


def _counted(parts: Iterator[Dataset], count: int | None) -> Iterator[Dataset]:
    given = 0
    for part in filter(len, parts):
        yield part if count is None else part[: count - given]
        given += len(part)
        if count is not None and given >= count:
            return
    if count or not given:
        fix = "lower the count, or leave it out" if given else "lower the steps"
        raise InputError(f"there are only {given:,} pairs or sequences to be had; {fix}")


def _without_steps(part: Dataset) -> Dataset:
    return replace(part, pilots=part.pilots[:, 0], channel=part.channel[:, 0], time=part.time[:, 0])


def _check_count(name: str, value: int | None, most: float = math.inf) -> None:
    if value is not None and not (isinstance(value, Integral) and 1 <= value <= most):
        limit = "1 or more" if most == math.inf else f"from 1 to {most:,}"
        raise InputError(f"{name} must be a whole number, {limit}; got {value!r}")
