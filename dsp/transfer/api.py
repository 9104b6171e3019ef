"""The front door of channel transfer: input checks, the choice of method, and users' own methods."""

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import finite_array, per_channel, receive_indices
from dsp.transfer.dft import transfer_dft
from dsp.transfer.held_out import held_out_nmse
from dsp.transfer.mnomp import transfer_mnomp
from dsp.transfer.result import Paths, Transfer

UserMethod = Callable[[np.ndarray, np.ndarray, ArrayGeometry, np.ndarray], ArrayLike]
_Method = Callable[[np.ndarray, np.ndarray, ArrayGeometry, np.ndarray], Transfer]

_Part = TypeVar("_Part")

_SHARE_ROWS = 512  # Small shares stay in the cache, and let a quick thread take over from a slow one.
_BUILT_IN = ("auto", "dft", "mnomp")
_BASELINES = ("none", "feedback")
_COUNT_RANGES = {"oversampling": (1, 1024), "local_refinements": (0, 1000), "cyclic_refinements": (0, 1000)}
_registered: dict[str, UserMethod] = {}


def transfer_channel(
    uplink: ArrayLike,
    receive: ArrayLike,
    antennas: int | ArrayGeometry,
    noise_var: ArrayLike,
    method: str = "auto",
    *,
    workers: int = 1,
    **settings: float | None,
) -> np.ndarray:
    """Infer the channel at all M antennas from the N that receive.

    Args:
        uplink: (..., N) channel estimates, at any scale.
        receive: (N,) the antenna of each entry, counted from 0, in any order.
        antennas: M for a half-wavelength line, or an array geometry.
        noise_var: the error variance of one entry of `uplink`; one number, or any shape that broadcasts to (...).
        method: one of `transfer_methods()`.
        workers: threads that share the batch.
        settings: for the paper's algorithms; other methods ignore them, and None means the paper's value.
            `oversampling` of the angle search (8 for `dft`, 4 for `mnomp`); `threshold`, the residual energy at which
            to stop, as a multiple of `N * noise_var` (1); and for `mnomp`, `local_refinements` and
            `cyclic_refinements` (2 each).

    Returns:
        (..., M) channel: complex64 for single-precision input, and otherwise complex128.
    """
    run = _method(method, settings)
    batch = _Batch(uplink, receive, antennas, noise_var)
    if workers == 1:
        return batch.join([batch.run(run, slice(None)).channel], batch.dtype)
    # Each thread also stores its results, since joining them afterwards would leave the other cores idle.
    channel = np.empty((len(batch.uplink), batch.geometry.antennas), batch.dtype)
    batch.map(lambda rows: np.copyto(channel[rows], batch.run(run, rows).channel), workers)
    return batch.join([channel])


def explain_transfer(
    uplink: ArrayLike,
    receive: ArrayLike,
    antennas: int | ArrayGeometry,
    noise_var: ArrayLike,
    method: str = "auto",
    *,
    confidence: bool = True,
    workers: int = 1,
    **settings: float | None,
) -> Transfer:
    """`transfer_channel`, with the paths that were found and the error to expect.

    `auto` knows its own error. Any other method runs about 20 more times, on fewer receivers and with more noise;
    `confidence=False` saves that, and leaves `expected_nmse` as None.
    """
    run = _method(method, settings)
    batch = _Batch(uplink, receive, antennas, noise_var)
    parts = batch.map(partial(batch.run, partial(_with_confidence, run) if confidence else run), workers)
    expected = [part.expected_nmse for part in parts if part.expected_nmse is not None]
    paths = [part.paths for part in parts if part.paths is not None]
    channel = batch.join([part.channel for part in parts], batch.dtype)
    return Transfer(channel, batch.paths(paths) if paths else None, batch.join(expected) if expected else None)


def register_transfer(name: str, function: UserMethod) -> None:
    """Make `function` a transfer method called `name`, in this process. A name may be registered again.

    `function(uplink, receive, geometry, noise_var)` takes (B, N) complex128 estimates, (N,) antenna indices, an
    `ArrayGeometry` and (B,) variances, and returns the (B, M) channel. The arrays are its own to change.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.-]{0,63}", name, re.ASCII):
        raise ValueError(f"a method's name is a letter, then up to 63 letters, digits or any of _.-; got {name!r}")
    if name.lower() in _BUILT_IN + _BASELINES:
        raise ValueError(f"{name!r} is built in and cannot be replaced; choose another name")
    if not callable(function):
        raise ValueError(f"method {name!r} must be a function (uplink, receive, geometry, noise_var) -> channel")
    _registered[name.lower()] = function


def registered_transfer(name: str) -> UserMethod | None:
    """The function registered under `name`, if there is one."""
    return _registered.get(name.lower())


def transfer_methods() -> tuple[str, ...]:
    """The names that `method` takes, in lower case: the built-in ones, then those registered."""
    return (*_BUILT_IN, *_registered)


class _Batch:
    """Checked input as (B, N) rows, and the way back to the caller's shape."""

    def __init__(
        self, uplink: ArrayLike, receive: ArrayLike, antennas: int | ArrayGeometry, noise_var: ArrayLike
    ) -> None:
        self.geometry = as_geometry(antennas)
        self.receive = receive_indices(receive, self.geometry.antennas)
        uplink = finite_array("uplink", uplink, "..., receivers")
        if uplink.shape[-1] != len(self.receive):
            raise ValueError(
                f"uplink has shape {uplink.shape}, but its last axis must hold the {len(self.receive)} antennas "
                "that receive lists"
            )
        self.shape = uplink.shape[:-1]
        self.dtype = np.complex64 if uplink.dtype in (np.complex64, np.float32) else np.complex128
        self.uplink = np.require(uplink, np.complex128, ["C", "A", "W"]).reshape(-1, len(self.receive))
        self.noise_var = per_channel(noise_var, self.shape).ravel()

    def run(self, method: _Method, rows: slice) -> Transfer:
        """Transfer some of the rows."""
        return method(self.uplink[rows], self.receive, self.geometry, self.noise_var[rows])

    def map(self, work: Callable[[slice], _Part], workers: int) -> list[_Part]:
        """The results of `work` on consecutive shares of the rows."""
        count = len(self.uplink)
        if min(_count("workers", workers, 1, 1024), count) <= 1:
            return [work(slice(None))]
        size = min(_SHARE_ROWS, -(-count // workers))
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(work, (slice(start, start + size) for start in range(0, count, size))))

    def join(self, shares: list[np.ndarray], dtype: type | None = None) -> np.ndarray:
        """Shares of (B, ...) rows as one array with the caller's leading axes."""
        rows = np.asarray(shares[0], dtype) if len(shares) == 1 else np.concatenate(shares, dtype=dtype)
        return rows.reshape(self.shape + rows.shape[1:])

    def paths(self, parts: list[Paths]) -> Paths:
        """The paths of all shares, with as many places as the richest channel needs."""
        count = self.join([part.count for part in parts])
        places = count.max(initial=0)

        def resized(values: np.ndarray) -> np.ndarray:
            result = np.zeros((len(values), places, *values.shape[2:]), values.dtype)
            result[:, : values.shape[1]] = values[:, :places]
            return result

        frequency = self.join([resized(part.frequency) for part in parts])
        return Paths(frequency, self.join([resized(part.gain) for part in parts]), count)


def _method(name: str, settings: dict[str, Any]) -> _Method:
    checked = {key: _setting(key, value) for key, value in settings.items()}
    given = {key: value for key, value in checked.items() if value is not None}
    match str(name).lower():
        case "mnomp":
            return partial(transfer_mnomp, **given)
        case "dft":
            return partial(transfer_dft, **{key: given[key] for key in given.keys() & {"oversampling", "threshold"}})
        case "auto":
            from dsp.transfer.auto import transfer_auto

            return transfer_auto
        case own if own in _registered:
            return partial(_run_registered, own)
    raise ValueError(f"unknown transfer method {name!r}; choose from {', '.join(transfer_methods())}")


def _setting(name: str, value: Any) -> Any:
    if name in _COUNT_RANGES:
        return None if value is None else _count(name, value, *_COUNT_RANGES[name])
    if name != "threshold":
        raise ValueError(f"unknown setting {name!r}; choose from {', '.join(_COUNT_RANGES)}, threshold")
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(f"threshold is a multiple of N * noise_var, finite and not negative; got {value!r}")
    return value


def _count(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}; got {value!r}")
    return int(value)


def _run_registered(
    name: str, uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray
) -> Transfer:
    shape = (len(uplink), geometry.antennas)
    if not len(uplink):
        return Transfer(np.zeros(shape, complex))
    result = _registered[name](uplink.copy(), receive.copy(), geometry, noise_var.copy())
    channel = finite_array(f"the result of method {name!r}", result, "...")
    if channel.shape != shape:
        raise ValueError(f"method {name!r} returned shape {channel.shape}; it must be (channels, antennas) = {shape}")
    return Transfer(channel.astype(complex))


def _with_confidence(
    run: _Method, uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray
) -> Transfer:
    result = run(uplink, receive, geometry, noise_var)
    if result.expected_nmse is not None:
        return result

    def predict(values: np.ndarray, kept: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return run(values, kept, geometry, noise).channel

    expected = held_out_nmse(predict, result.channel, uplink, receive, geometry, noise_var)
    return Transfer(result.channel, result.paths, expected)
