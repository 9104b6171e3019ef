"""Input checks that the public functions share."""

import numpy as np
from numpy.typing import ArrayLike


def finite_array(name: str, values: ArrayLike, axes: str) -> np.ndarray:
    """Return `values` as an array of finite numbers with the named axes, such as "users, ..., antennas"."""
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    names = [axis.strip() for axis in axes.split(",")]
    named = sum(axis != "..." for axis in names)
    if array.ndim < named or (array.ndim > named and "..." not in names):
        raise ValueError(f"{name} must have the axes ({axes}); got shape {array.shape}")
    # One dot product is far quicker than a test of every entry, which only a suspect array then needs.
    flat = array.ravel(order="K")
    if not np.isfinite(np.vdot(flat, flat)) and not np.isfinite(flat).all():
        raise ValueError(f"{name} holds NaN or infinity; remove or mend those entries")
    return array


def variance(name: str, values: ArrayLike) -> np.ndarray:
    """Return `values` as an array of finite, non-negative variances."""
    array = finite_array(name, values, "...")
    if array.dtype.kind == "c" or (array < 0).any():
        raise ValueError(f"{name} is a variance, so it must be real and not negative (and not in dB)")
    return array


def receive_indices(receive: ArrayLike, antennas: int) -> np.ndarray:
    """Return `receive` as (N,) distinct antenna indices in 0..antennas-1, in the caller's order."""
    indices = np.asarray(receive)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError("receive must be a list of one or more whole antenna indices")
    listed = indices.tolist()
    if min(listed) < 0 or max(listed) >= antennas:
        stray = next(index for index in listed if not 0 <= index < antennas)
        raise ValueError(f"receive index {stray} is outside the array; antennas count from 0 to {antennas - 1}")
    if len(set(listed)) < len(listed):
        repeated = next(index for index in listed if listed.count(index) > 1)
        raise ValueError(f"receive lists antenna {repeated} more than once; each antenna has one receiver")
    return indices.astype(np.int64, copy=False)
