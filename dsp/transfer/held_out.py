"""The error to expect of any transfer method, found with no truth at hand."""

from collections.abc import Callable

import numpy as np

from dsp.geometry import ArrayGeometry

_FOLDS = 16
_NOISE_DRAWS = 4


def held_out_nmse(
    predict: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    channel: np.ndarray,
    uplink: np.ndarray,
    receive: np.ndarray,
    geometry: ArrayGeometry,
    noise_var: np.ndarray,
) -> np.ndarray:
    """(B,) linear NMSE to expect of (B, M) `channel`, which is `predict(uplink, receive, noise_var)`."""
    power = np.mean(abs(uplink) ** 2, axis=-1)
    missed = np.zeros(len(uplink))
    folds = min(_FOLDS, len(receive))
    for fold in range(folds if folds > 1 else 0):
        held = np.arange(len(receive)) % folds == fold
        guess = predict(np.ascontiguousarray(uplink[:, ~held]), receive[~held], noise_var)
        missed += np.sum(abs(guess[:, receive[held]] - uplink[:, held]) ** 2, axis=-1) / len(receive)
    error = np.maximum(missed - noise_var, 0.2 * noise_var)
    return error / np.maximum(power - noise_var, noise_var / np.sqrt(len(receive)) + 1e-300)
