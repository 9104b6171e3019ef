"""The regularised channel inverse, which both detection and precoding rest on."""

import numpy as np

_LEAST_LOADING = 1e-6


def inverse_rows(channel: np.ndarray, loading: float) -> np.ndarray:
    """Channel (K, F, antennas) -> the rows of conj((H H^H + loading I)^-1 H), each of unit norm or zero."""
    rows = channel.astype(np.complex128).transpose(1, 0, 2)
    gram = rows @ rows.conj().transpose(0, 2, 1)
    diagonal = np.einsum("fkk->fk", gram)
    diagonal += np.where(diagonal.real > 0, np.maximum(_LEAST_LOADING * diagonal.real, loading), 1)
    return unit_rows(np.linalg.solve(gram, rows).conj().transpose(1, 0, 2))


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale to unit norm along the last axis; zero stays zero."""
    norm = np.linalg.norm(rows.astype(np.complex128), axis=-1, keepdims=True)
    return (rows / np.where(norm > 0, norm, 1)).astype(np.complex64, order="C")
