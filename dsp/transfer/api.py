"""The front door of channel transfer: the choice of method, its settings, and users' own methods."""

import re
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import finite_array, whole_number
from dsp.transfer.batch import Batch, Method
from dsp.transfer.dft import transfer_dft
from dsp.transfer.held_out import held_out_nmse
from dsp.transfer.mnomp import transfer_mnomp
from dsp.transfer.result import Paths, Transfer, joined

UserMethod = Callable[[np.ndarray, np.ndarray, ArrayGeometry, np.ndarray], ArrayLike]

_BUILT_IN = ("auto", "dft", "mnomp")
_RESERVED = ("none", "feedback", "fused", "perfect")  # The methods that only a running link has.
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

    The channel at antenna m, at column x and row y of the array, is a sum of plane waves,

        h[m] = sum_p gain_p exp(-2j pi (x_m u_p + y_m v_p)),    uplink = h[receive] + noise.

    A method finds the gains and the spatial frequencies u and v from `uplink`, and evaluates the sum at every antenna.
    With two polarisations a path has a gain in each; `auto` finds its angle from both, and the paper's methods do not.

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

    Source: Yang, Jin, Li and Li, "Asymmetrical uplink and downlink transceivers in massive MIMO systems", whose
    Algorithm 1 is `dft` and Algorithm 2 is `mnomp`. `auto` is `transfer_wideband`'s estimator on one subcarrier.

    Example:
        >>> receive, channel = [0, 1, 4, 9, 11, 15], np.exp(-2j * np.pi * 0.2 * np.arange(16))
        >>> np.allclose(transfer_channel(channel[receive], receive, 16, noise_var=1e-6), channel, atol=1e-3)
        True
    """
    run = _method(method, settings)
    batch = Batch(uplink, receive, _array_for(method, antennas), noise_var, workers)
    if batch.workers == 1:
        channel = batch.run(run, slice(None)).channel.astype(batch.dtype, copy=False)
    else:  # Each thread also stores its results, since joining them afterwards would leave the other cores idle.
        channel = np.empty((len(batch.uplink), batch.geometry.antennas), batch.dtype)
        batch.map(lambda rows: np.copyto(channel[rows], batch.run(run, rows).channel))
    return channel.reshape(*batch.shape, batch.geometry.antennas)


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
    `confidence=False` saves that, and leaves `expected_nmse` as None. The NMSE is `|estimate - h|^2 / |h|^2`.

    Example:
        >>> receive, channel = [0, 1, 4, 9, 11, 15], np.exp(-2j * np.pi * 0.2 * np.arange(16))
        >>> result = explain_transfer(channel[receive], receive, 16, noise_var=1e-6)
        >>> print(np.degrees(result.paths.angles(16)[:, 0]).round(1), result.expected_nmse < 1e-3)
        [23.6] True
    """
    run = _method(method, settings)
    batch = Batch(uplink, receive, _array_for(method, antennas), noise_var, workers)
    parts = batch.map(partial(batch.run, partial(_with_confidence, run) if confidence else run))
    return joined(parts, batch.shape, batch.dtype)


def register_transfer(name: str, function: UserMethod) -> None:
    """Make `function` a transfer method called `name`, in this process. A name may be registered again.

    `function(uplink, receive, geometry, noise_var)` takes (B, N) complex128 estimates, (N,) antenna indices, an
    `ArrayGeometry` and (B,) variances, and returns the (B, M) channel. The arrays are its own to change.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.-]{0,63}", name, re.ASCII):
        raise ValueError(f"a method's name is a letter, then up to 63 letters, digits or any of _.-; got {name!r}")
    if name.lower() in _BUILT_IN + _RESERVED:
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


def _array_for(method: str, antennas: int | ArrayGeometry) -> ArrayGeometry:
    """The built-in methods need a grid. One's own is handed any array."""
    return as_geometry(antennas, any_shape=method.lower() in _registered)


def _method(name: str, settings: dict[str, Any]) -> Method:
    checked = {key: _setting(key, value) for key, value in settings.items()}
    given = {key: value for key, value in checked.items() if value is not None}
    match str(name).lower():
        case "mnomp":
            return partial(_apart, partial(transfer_mnomp, **given))
        case "dft":
            own_settings = {key: given[key] for key in given.keys() & {"oversampling", "threshold"}}
            return partial(_apart, partial(transfer_dft, **own_settings))
        case "auto":
            from dsp.transfer.auto import transfer_auto

            return transfer_auto
        case own if own in _registered:
            return partial(_run_registered, own)
    raise ValueError(f"unknown transfer method {name!r}; choose from {', '.join(transfer_methods())}")


def _setting(name: str, value: Any) -> Any:
    if name in _COUNT_RANGES:
        return None if value is None else whole_number(name, value, *_COUNT_RANGES[name])
    if name != "threshold":
        raise ValueError(f"unknown setting {name!r}; choose from {', '.join(_COUNT_RANGES)}, threshold")
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(f"threshold is a multiple of N * noise_var, finite and not negative; got {value!r}")
    return value


def _apart(
    run: Method, uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray
) -> Transfer:
    """The paper's algorithms know one polarisation, so each is transferred on its own."""
    if geometry.polarisations == 1:
        return run(uplink, receive, geometry, noise_var)
    side, place = np.divmod(receive, geometry.panel.antennas)
    halves = [
        run(uplink.compress(side == own, axis=1), place[side == own], geometry.panel, noise_var) for own in (0, 1)
    ]
    found = [half.paths for half in halves if half.paths]
    gain, frequency = np.hstack([each.gain for each in found]), np.hstack([each.frequency for each in found])
    order = np.argsort(gain == 0, axis=1, kind="stable")  # The places in use come first.
    rows, ports = np.arange(len(order))[:, None], np.eye(2, dtype=complex)[np.sort(side)[order]]
    paths = Paths(frequency[rows, order], gain[rows, order], found[0].count + found[1].count, polarisation=ports)
    return Transfer(np.hstack([half.channel for half in halves]), paths)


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
    run: Method, uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray
) -> Transfer:
    result = run(uplink, receive, geometry, noise_var)
    if result.expected_nmse is not None:
        return result

    def predict(values: np.ndarray, kept: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return run(values, kept, geometry, noise).channel

    expected = held_out_nmse(predict, result.channel, uplink, receive, geometry, noise_var)
    return Transfer(result.channel, result.paths, expected)
