"""Numbers as short, finite JSON values."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

FLOOR = 1e-12
"""The least power that is shown: -120 dB."""


def in_decibels(power: ArrayLike) -> Any:
    """Powers in dB, to one decimal."""
    return rounded(10 * np.log10(np.maximum(power, FLOOR)), 1)


def rounded(values: ArrayLike, digits: int) -> Any:
    """A number, or nested lists of them."""
    return np.nan_to_num(np.asarray(values, float), posinf=999, neginf=-999).round(digits).tolist()
