"""`auto` across a band: one set of angles and delays for all the subcarriers."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import finite_array, per_channel, receive_indices
from dsp.transfer.auto.lattice import Band, Lattice, antenna_lattice, subcarrier_lattice
from dsp.transfer.auto.one_band import BandFit, fit_band
from dsp.transfer.result import Paths, Transfer, joined

_LARGEST_INDEX = 1 << 15


def transfer_wideband(
    uplink: ArrayLike,
    receive: ArrayLike,
    antennas: int | ArrayGeometry,
    noise_var: ArrayLike,
    *,
    subcarriers: ArrayLike | None = None,
    wanted: ArrayLike | None = None,
) -> np.ndarray:
    """Infer the channel at all M antennas across a band, from angles and delays that its subcarriers share.

    The channel at subcarrier k and antenna m, at column x and row y of the array, is modelled as

        h[k, m] = sum_p gain_p exp(-2j pi (x_m u_p + y_m v_p + k delay_p)) + diffuse[k, m].

    The diffuse part is Gaussian, with a power spectrum over angle and delay that is learnt from `uplink`. The result
    is the posterior mean of h, averaged over the models with and without each part by their Bayesian evidence. Two
    polarisations share the angles, the delays and that spectrum, and a path has a gain in each.

    Args:
        uplink: (..., S, N) channel estimates, at any scale and timing offset. A row of zeros is an unused subcarrier.
        receive: (N,) the antenna of each entry, counted from 0, in any order.
        antennas: M for a half-wavelength line, or an array geometry.
        noise_var: the error variance of one entry of `uplink`; one number, or any shape that broadcasts to (...).
        subcarriers: (S,) the signed index of each row; by default 0 to S - 1. They may form a comb, and have gaps.
        wanted: the indices at which to return the channel; by default the rows, of which unused ones stay zero.

    Returns:
        (..., wanted, M) channel: complex64 for single-precision input, and otherwise complex128.

    Source: the paths follow Yang, Jin, Li and Li, "Asymmetrical uplink and downlink transceivers in massive MIMO
    systems". The spectrum is found by sparse Bayesian learning (Tipping, 2001), with MacKay's fixed-point step.

    Example:
        >>> receive = [0, 1, 4, 9, 11, 15]
        >>> channel = np.exp(-2j * np.pi * np.add.outer(0.02 * np.arange(32), 0.2 * np.arange(16)))
        >>> np.allclose(transfer_wideband(channel[:, receive], receive, 16, noise_var=1e-6), channel, atol=1e-3)
        True
    """
    return explain_wideband(uplink, receive, antennas, noise_var, subcarriers=subcarriers, wanted=wanted).channel


def explain_wideband(
    uplink: ArrayLike,
    receive: ArrayLike,
    antennas: int | ArrayGeometry,
    noise_var: ArrayLike,
    *,
    subcarriers: ArrayLike | None = None,
    wanted: ArrayLike | None = None,
) -> Transfer:
    """`transfer_wideband`, with the (..., P) paths that were found and the (...) error to expect.

    A path's gain is at subcarrier 0, and subcarrier k turns it by `exp(-2j pi k delay)`. The expected NMSE is
    `e / (e + mean |channel|^2)`, with e the posterior variance of one entry plus what the models disagree on.

    Example:
        >>> receive = [0, 1, 4, 9, 11, 15]
        >>> channel = np.exp(-2j * np.pi * np.add.outer(0.02 * np.arange(32), 0.2 * np.arange(16)))
        >>> paths = explain_wideband(channel[:, receive], receive, 16, noise_var=1e-6).paths
        >>> print(paths.frequency[:, 0].round(3), paths.delay.round(3))
        [0.2] [0.02]
    """
    geometry = as_geometry(antennas)
    array = antenna_lattice(receive_indices(receive, geometry.antennas), geometry)
    uplink = finite_array("uplink", uplink, "..., subcarriers, receivers")
    return transfer_bands(uplink, array, noise_var, subcarriers, wanted, fit_band)


def transfer_bands(
    uplink: np.ndarray,
    array: Lattice,
    noise_var: ArrayLike,
    subcarriers: ArrayLike | None,
    wanted: ArrayLike | None,
    fit: Callable[[np.ndarray, float, Band], BandFit],
) -> Transfer:
    """`explain_wideband` of a finite `uplink`, with each channel's (S, N) pilots given to `fit`."""
    shape, (rows, receivers) = uplink.shape[:-2], uplink.shape[-2:]
    if receivers != len(array.observed) or not rows:
        raise ValueError(
            f"uplink has shape {uplink.shape}, but its last axes must hold one or more subcarriers, "
            f"then the {len(array.observed)} antennas that receive lists"
        )
    subcarriers = np.arange(rows, dtype=np.int64) if subcarriers is None else _indices("subcarriers", subcarriers)
    if len(subcarriers) != rows or len(set(subcarriers.tolist())) < rows:
        raise ValueError(f"subcarriers must give each of the {rows} rows of uplink an index of its own")
    asked, order = subcarriers if wanted is None else _indices("wanted", wanted), subcarriers.argsort()
    found = []
    for pilots, variance in zip(uplink.reshape(-1, rows, receivers), per_channel(noise_var, shape).flat, strict=True):
        used = np.asarray(pilots.any(axis=1))
        if not (kept := order[used[order]]).size:
            found.append(_nothing(1, len(asked), array))
            continue
        found.append(fit(pilots[kept], variance, _band(array, subcarriers[kept].tobytes(), asked.tobytes())).result())
        if wanted is None:
            found[-1].channel[0, ~used] = 0
    dtype = np.complex64 if uplink.dtype in (np.complex64, np.float32) else np.complex128
    return joined(found or [_nothing(0, len(asked), array)], shape, dtype)


def _nothing(count: int, subcarriers: int, array: Lattice) -> Transfer:
    ports = np.zeros((count, 0, 2), complex) if len(array.first) == 3 else None
    paths = Paths(
        np.zeros((count, 0, 2)), np.zeros((count, 0), complex), np.zeros(count, int), np.zeros((count, 0)), ports
    )
    return Transfer(np.zeros((count, subcarriers, len(array.reached))), paths, np.ones(count))


@lru_cache(maxsize=64)
def _band(array: Lattice, packed_pilots: bytes, packed_wanted: bytes) -> Band:
    pilots, wanted = np.frombuffer(packed_pilots, np.int64), np.frombuffer(packed_wanted, np.int64)
    return Band(array, pilots, wanted, subcarrier_lattice(pilots, wanted))


def _indices(name: str, values: ArrayLike) -> np.ndarray:
    indices = np.asarray(values)
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a list of one or more whole subcarrier indices")
    listed = indices.tolist()
    if max(max(listed), -min(listed)) > _LARGEST_INDEX:
        raise ValueError(f"{name} holds indices, not frequencies; they must lie within {_LARGEST_INDEX} of zero")
    return indices.astype(np.int64)
