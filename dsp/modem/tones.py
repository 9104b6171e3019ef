"""The known tones among a block's data, and what they show of its true gain and error."""

import numpy as np

from dsp.compiled import kernel

_PILOTS_WORTH = 8
"""How many tones it takes to weigh as much as the error variance that the pilots gave."""
_LEAST_GAIN = 0.05


def fit_tones(
    symbols: np.ndarray, error_var: np.ndarray, tones: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (users,) gain of (users, symbols, F) equalised symbols, and their true (users, F) error variance without it.

    Weak pilots leave both wrong by decibels. The subcarriers at the places `tones` carry `known` (users, symbols,
    tones) symbols of unit power, from which each user's gain is fitted by weighted least squares.
    """
    received = symbols[..., tones]
    weight = np.broadcast_to(1 / np.maximum(error_var[:, None, tones], 1e-15), received.shape)
    total = weight.sum(axis=(1, 2))
    gain = (weight * (received * known.conj()).real).sum(axis=(1, 2)) / total
    residual = (weight * np.abs(received - gain[:, None, None] * known) ** 2).sum(axis=(1, 2))
    misfit = (residual + _PILOTS_WORTH) / (known[0].size - 0.5 + _PILOTS_WORTH)

    # The fit has the variance misfit / (2 total). An offset that is not well above that is noise, and is left alone.
    share = np.maximum(1 - misfit / total / ((gain - 1) ** 2 + 1e-30), 0)
    gain = np.maximum(1 + share * (gain - 1), _LEAST_GAIN).astype(np.float32)
    return gain, error_var * (misfit / gain**2)[:, None]


@kernel
def insert_data(symbols: np.ndarray, data: np.ndarray, known: np.ndarray, grid: np.ndarray) -> None:
    """Fill a (symbols, F) grid: one block's symbols at the places `data` of each row, and `known` ones elsewhere."""
    for row in range(len(grid)):
        line, tones, own = grid[row], known[row], symbols[row * len(data) :]
        for place in range(len(line)):
            line[place] = tones[place]
        for index in range(len(data)):
            line[np.uint64(data[index])] = own[index]


@kernel
def extract_data(grids: np.ndarray, data: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """(users, symbols, F) -> (users, symbols, data), from the places `data` and divided by each user's gain."""
    symbols = np.empty((len(grids), grids.shape[1], len(data)), np.complex64)
    for user in range(len(grids)):
        scale = np.float32(1) / gain[user]
        for row in range(grids.shape[1]):
            line, own = grids[user, row], symbols[user, row]
            for index in range(len(data)):
                value = line[np.uint64(data[index])]
                own[index] = complex(value.real * scale, value.imag * scale)
    return symbols
