"""Many frames stacked into arrays with named axes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.config import Config
from testbed.errors import InputError
from testbed.frame.slots import DIRECTIONS
from testbed.metrics.results import FrameResult
from testbed.recording.contents import AXES, coordinates

_SAMPLES = {"uplink_samples": ("receiver", "sample"), "downlink_samples": ("terminal", "sample")}
_METRICS = ("nmse", "measured_nmse", "sounding_nmse", "expected_nmse")
_ALL = AXES | dict.fromkeys(_METRICS, ()) | {"uplink_sinr": ("user",), "downlink_sinr": ("user",)} | _SAMPLES


@dataclass(frozen=True)
class NamedArray:
    """Values with a name for each axis, and for each axis what its places stand for. NaN marks what a frame lacks."""

    values: np.ndarray
    axes: tuple[str, ...]
    coords: dict[str, np.ndarray]


def gather(config: Config, results: Iterable[FrameResult], count: int, names: Sequence[str]) -> dict[str, NamedArray]:
    """Stack some arrays of `count` results along a first axis, `frame`."""
    if unknown := [name for name in names if name not in _ALL]:
        raise InputError(f"there is no array called {unknown[0]!r}. Choose from {', '.join(_ALL)}.")
    coords_by_axis = coordinates(config) | {"frame": np.zeros(count, np.int64)}
    stacks: dict[str, np.ndarray] = {}
    for row, result in enumerate(results):
        coords_by_axis["frame"][row] = result.metrics.frame
        for name in names or [name for name in _ALL if name not in _SAMPLES]:
            if (value := _value(result, name, coords_by_axis)) is not None:
                stacks[name] = _with_room(stacks.get(name), count, value)
                stacks[name][row, ...][tuple(slice(size) for size in value.shape)] = value
    if absent := [name for name in names if name not in stacks]:
        raise InputError(f"none of these frames has {absent[0]}; leave it out")
    arrays = {}
    renamed = {"port": "user", "stream": "user"} if config.users.antennas == 1 else {}
    for name, values in stacks.items():
        axes = ("frame", *(renamed.get(axis, axis) for axis in _ALL[name]))
        coords = {
            axis: coords_by_axis.get(axis, np.arange(size)) for axis, size in zip(axes, values.shape, strict=True)
        }
        arrays[name] = NamedArray(values, axes, coords)
    return arrays


def _with_room(stack: np.ndarray | None, count: int, value: np.ndarray) -> np.ndarray:
    """Frames differ in their number of samples, so the last axis may have to grow."""
    try:
        if stack is None:
            return np.full((count, *value.shape), np.nan, value.dtype)
        if value.ndim and (more := value.shape[-1] - stack.shape[-1]) > 0:
            return np.pad(stack, [(0, 0)] * value.ndim + [(0, more)], constant_values=np.nan)
    except MemoryError:
        raise InputError("these arrays do not fit in memory; ask for fewer frames or fewer arrays") from None
    return stack


def _value(result: FrameResult, name: str, coords_by_axis: dict[str, np.ndarray]) -> np.ndarray | None:
    direction, _, kind = name.partition("_")
    if name in _SAMPLES:
        return _samples(result, direction, coords_by_axis[_SAMPLES[name][0]])
    if direction in DIRECTIONS and kind == "sinr":
        blocks = getattr(result.metrics, direction)
        by_user = ([block.sinr for block in blocks if block.user == user] for user in coords_by_axis["user"])
        return np.array([np.mean(own) if own else np.nan for own in by_user]) if blocks else None
    value = getattr(result.metrics if name in _METRICS else result, name)
    return None if value is None else np.asarray(value)


def _samples(result: FrameResult, direction: str, listeners: np.ndarray) -> np.ndarray | None:
    """(listeners, samples): one direction's bursts end to end."""
    pieces = []
    for sent, capture in result.bursts:
        if sent.direction == direction:
            pieces.append(np.full((len(listeners), capture.samples.shape[1]), np.nan, np.complex64))
            pieces[-1][np.isin(listeners, sent.listeners)] = capture.samples[np.argsort(sent.listeners)]
    return np.concatenate(pieces, axis=1) if pieces else None
