"""Input checks that the modem's functions share."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import finite_array, variance


def broadcast(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a read-only view of `values` in `shape`."""
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"{name} must be one number or fit the shape {shape}; got shape {values.shape}") from None


def one_variance(name: str, value: ArrayLike) -> float:
    """Return `value` as one finite, non-negative number."""
    if isinstance(value, float | int) and 0 <= value < np.inf:
        return float(value)
    array = variance(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number; got shape {array.shape}")
    return float(array.item())


def complex64_array(name: str, values: ArrayLike, axes: str) -> np.ndarray:
    """Return `values` as a finite complex64 array with the named axes."""
    array = finite_array(name, values, axes)
    if array.dtype == np.complex64:
        return array
    try:
        with np.errstate(over="raise"):
            return array.astype(np.complex64)
    except FloatingPointError:
        raise ValueError(f"{name} is too large for single precision; scale it down") from None
