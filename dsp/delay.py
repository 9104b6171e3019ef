"""Delays, as the phase ramps that they leave across subcarriers. A delay is in cycles per subcarrier."""

from functools import cache, lru_cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.fft

_OVERSAMPLING = 4
_PROFILE_STEPS = 8
_CHUNK = 128
"""Pilots smoothed together: more would gain little, and the cost grows as the cube."""


def delay_ramp(delay: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """(..., F) response of (...) delays at (F,) subcarrier indices."""
    return np.exp(-2j * np.pi * delay[..., None] * subcarriers)


class Centred(NamedTuple):
    """Sets of rows, each with its strongest delay taken out."""

    delay: np.ndarray  # (B,)
    ramp: np.ndarray  # (B, F) of that delay
    parts: np.ndarray  # (B, rows, 2, F) real and imaginary


def bulk_delay(values: np.ndarray, subcarriers: np.ndarray, limit: float = 0.5) -> np.ndarray:
    """(...) the strongest delay, within +-`limit`, that the rows of (..., rows, F) values share."""
    return centred(values.reshape(-1, *values.shape[-2:]), subcarriers, limit).delay.reshape(values.shape[:-2])


def centred(values: np.ndarray, subcarriers: np.ndarray, limit: float = 0.5) -> Centred:
    """Take `bulk_delay` out of (B, rows, F) values."""
    indices, grid, positions = _delay_search(subcarriers.astype(np.int64, copy=False).tobytes())
    rows, (sets, count, length) = np.ascontiguousarray(values, complex), values.shape
    taps = np.zeros((sets, count, len(grid)), np.complex64)
    _kernels().spread(rows, indices, taps)
    found = Centred(np.empty(sets), np.empty((sets, length), complex), np.empty((sets, count, 2, length)))
    _kernels().centre(
        rows, scipy.fft.ifft(taps, overwrite_x=True), positions, grid, float(limit), found.ramp, *found[::2]
    )
    return found


@cache
def _kernels() -> ModuleType:
    return import_module("dsp.delay_kernels")  # A radio node imports this file, and has no use for the compiler.


@lru_cache(maxsize=128)
def _delay_search(key: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a set of subcarriers: their whole steps from the first, the delays of their FFT, and they as floats."""
    subcarriers = np.frombuffer(key, np.int64)
    step = max(int(np.gcd.reduce(np.diff(subcarriers))), 1)
    indices = (subcarriers - subcarriers[0]) // step
    size = scipy.fft.next_fast_len(_OVERSAMPLING * int(indices[-1]) + 1, real=True)
    return indices, scipy.fft.fftfreq(size, step), subcarriers.astype(float)


def smooth_band(
    values: np.ndarray, subcarriers: np.ndarray, noise_var: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wiener-filter (B, rows, F) noisy responses onto the `wanted` subcarriers, with no delay spread given.

    Each of the B sets takes the window of delays, around its strongest, that best explains it: from one tap to no
    smoothing at all. `noise_var` is (B,). Returns (B, rows, wanted) responses and the (B,) variance of their error.
    """
    delay, ramp, parts = centred(values, subcarriers)
    smooth = _wiener if len(subcarriers) <= _CHUNK else _wiener_in_chunks
    smoothed, error = smooth(parts, subcarriers, np.array(noise_var, float), wanted)
    smoothed *= (ramp if wanted.tobytes() == subcarriers.tobytes() else delay_ramp(delay, wanted))[:, None]
    return smoothed, error / len(wanted)


def smooth_by_profile(
    values: np.ndarray, subcarriers: np.ndarray, noise_var: np.ndarray, wanted: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`smooth_band` for sets of many rows, whose power at each of some (G,) delays is learnt from those rows.

    A flat window that holds a long, weak tail is too wide to fill the gaps between pilots; the true profile is not.
    It is found by sparse Bayesian learning (Wipf and Rao, IEEE Trans. Signal Processing, 2007).
    """
    pilots, asked = (delay_ramp(delays, each).T for each in (subcarriers, wanted))
    total = np.mean(np.abs(values) ** 2, axis=(1, 2), dtype=float) + 1e-100
    noise = np.maximum(noise_var, 1e-8 * total)[:, None, None] * np.eye(len(subcarriers))
    observed = values.mT @ values.conj() / values.shape[1]
    profile = np.repeat(total[:, None] / len(delays), len(delays), axis=1)
    for step in range(_PROFILE_STEPS + 1):
        whitened = np.linalg.solve((pilots * profile[:, None]) @ pilots.conj().T + noise, pilots)
        if step < _PROFILE_STEPS:
            found, expected = np.vecdot(whitened.mT, (observed @ whitened).mT), np.vecdot(pilots.T, whitened.mT)
            profile = profile * np.maximum(found.real / expected.real, 1e-3)
    cross = (asked * profile[:, None]) @ pilots.conj().T
    filters = (asked * profile[:, None]) @ whitened.conj().mT
    error_var = profile.sum(axis=1) - np.vecdot(cross, filters).real.mean(axis=1)
    return values @ filters.mT, np.maximum(error_var, 0)


class _Windows(NamedTuple):
    """Flat windows of delays, of W widths: the E eigenvectors of their covariances that could count against noise."""

    strengths: np.ndarray  # (E,) eigenvalues
    starts: np.ndarray  # (W + 1,) where each window's begin
    outputs: np.ndarray  # (E, wanted) their reach to the wanted subcarriers
    bases: np.ndarray  # (F, E)


def _wiener_in_chunks(
    values: np.ndarray, subcarriers: np.ndarray, noise_var: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    smoothed, summed_error = np.empty((*values.shape[:2], len(wanted)), complex), np.zeros(len(values))
    chunks = np.array_split(np.arange(len(subcarriers)), -(-len(subcarriers) // _CHUNK))
    owner = np.searchsorted([subcarriers[chunk[0]] for chunk in chunks[1:]], wanted, side="right")
    for number, chunk in enumerate(chunks):
        own = owner == number
        smoothed[..., own], error = _wiener(values[..., chunk], subcarriers[chunk], noise_var, wanted[own])
        summed_error += error
    return smoothed, summed_error


def _wiener(
    values: np.ndarray, subcarriers: np.ndarray, noise_var: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (B, rows, 2, F) parts: the filtered values, and their error summed over the wanted subcarriers."""
    windows = _windows(*((each - subcarriers[0]).astype(np.int64).tobytes() for each in (subcarriers, wanted)))
    (sets, rows, _, pilots), flat = values.shape, values.reshape(len(values), -1)
    projected = (values.reshape(-1, pilots) @ windows.bases).reshape(sets, rows, 2, -1)
    smoothed, error = np.zeros((sets, rows, len(wanted)), complex), np.empty(sets)
    total = np.vecdot(flat, flat) / (rows * pilots) + 1e-100
    _kernels().filter_by_best_window(projected, total, noise_var, pilots, *windows[:3], smoothed, error)
    return smoothed, error


@lru_cache(maxsize=128)
def _windows(pilots_key: bytes, wanted_key: bytes) -> _Windows:
    pilots, wanted = np.frombuffer(pilots_key, np.int64), np.frombuffer(wanted_key, np.int64)
    widest = 1 / max(1, np.gcd.reduce(np.diff(pilots)))
    halvings = np.arange(np.log2(widest * (pilots[-1] + 1)) + 4)
    widths = np.append(widest / 2**halvings, 0)[:, None, None]
    strengths, bases = np.linalg.eigh(np.sinc(widths * np.subtract.outer(pilots, pilots)))
    outputs, kept = bases.mT @ np.sinc(widths * np.subtract.outer(pilots, wanted)), strengths > 1e-11
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    return _Windows(strengths[kept], starts, outputs[kept], np.ascontiguousarray(bases.mT[kept].T))
