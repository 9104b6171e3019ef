"""Shape checks that the modem's functions share."""

import numpy as np


def broadcast(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a read-only view of `values` in `shape`."""
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        wanted = f"one number or fit the shape {shape}" if shape else "one number"
        raise ValueError(f"{name} must be {wanted}; got shape {values.shape}") from None
