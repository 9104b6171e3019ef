"""The error to expect of any transfer method, found with no truth at hand."""

from collections.abc import Callable

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.modem.sequences import known_symbols
from dsp.transfer.auto.lattice import antenna_lattice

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
    """(B,) linear NMSE to expect of (B, M) `channel`, which is `predict(uplink, receive, noise_var)`.

    Held-out receivers show a model that does not fit, but say nothing of antennas far from any receiver. Those show in
    how far fresh noise moves the result; and antennas off the receivers' comb, if they form one, cannot be known.
    """
    missed, fixed = np.zeros(len(uplink)), False
    folds = min(_FOLDS, len(receive))
    try:
        for fold in range(folds if folds > 1 else 0):
            held = np.arange(len(receive)) % folds == fold
            guess = predict(np.ascontiguousarray(uplink[:, ~held]), receive[~held], noise_var)
            missed += np.sum(abs(guess[:, receive[held]] - uplink[:, held]) ** 2, axis=-1) / len(receive)
    except Exception:  # A method of fixed size, such as a network, takes no fewer receivers: only its misfit shows.
        missed, fixed = np.mean(abs(channel[:, receive] - uplink) ** 2, axis=-1), True
    moved = np.zeros(len(uplink))
    for draw in known_symbols("fresh noise", (_NOISE_DRAWS, len(receive))):
        shaken = predict(uplink + np.sqrt(noise_var)[:, None] * draw, receive, 2 * noise_var)
        moved += np.mean(abs(shaken - channel) ** 2, axis=-1) / _NOISE_DRAWS

    power = np.maximum(np.mean(abs(uplink) ** 2, axis=-1) - noise_var, noise_var / np.sqrt(len(receive)) + 1e-300)
    # A method of fixed size was made for these receivers, and may know more than their comb can show.
    unknowable = 1 - antenna_lattice(receive, geometry).reached.mean() if geometry.is_grid and not fixed else 0.0
    # The noisier run has twice the error, and shares little of it with the first.
    return np.maximum(np.maximum(missed - noise_var, moved / 2) / power, unknowable)
