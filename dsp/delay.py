"""Delays, as the phase ramps that they leave across subcarriers. A delay is in cycles per subcarrier."""

from functools import lru_cache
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


def bulk_delay(values: np.ndarray, subcarriers: np.ndarray, limit: float = 0.5) -> np.ndarray:
    """(...) the strongest delay, within +-`limit`, that the rows of (..., rows, F) values share."""
    from dsp.delay_peak import climb  # A radio node imports this file, and has no use for the compiler.

    if len(subcarriers) < 2:
        return np.zeros(values.shape[:-2])
    indices, span, padding, size, allowed, candidates, turn = _delay_search(tuple(subcarriers.tolist()), limit)
    # The rows count only through their summed autocorrelation, whose transform is the power at each delay.
    padded = np.zeros((*values.shape[:-1], padding), np.result_type(values, np.complex64))
    padded[..., indices] = values
    parts = scipy.fft.fft(padded, overwrite_x=True).view(padded.real.dtype)
    power = np.einsum("...rf,...rf->...f", parts, parts).astype(float)
    correlation = np.fft.rfft(power[..., ::2] + power[..., 1::2])[..., :span].conj()

    coarse = candidates[np.fft.irfft(correlation, size)[..., allowed].argmax(axis=-1)]
    delay = np.array(coarse, order="C")
    climb(np.ascontiguousarray(correlation).reshape(-1, span), turn, np.pi / size / turn, delay.reshape(-1))
    return delay


def strongest_tap(values: np.ndarray, subcarriers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`bulk_delay` of single (..., F) rows, and the (...) sum of each once that delay is taken out."""
    from dsp.delay_peak import climb_row

    rows = np.ascontiguousarray(values.reshape(-1, values.shape[-1]), complex)
    delay, total = np.zeros(len(rows)), rows[:, 0].copy()
    if len(subcarriers) > 1:
        search = _delay_search(tuple(subcarriers.tolist()), 0.5)
        padded = np.zeros((len(rows), search.size), complex)
        padded[:, search.indices] = rows
        climb_row(rows, np.fft.ifft(padded), subcarriers.astype(float), search.candidates, delay, total)
    return delay.reshape(values.shape[:-1]), total.reshape(values.shape[:-1])


class _DelaySearch(NamedTuple):
    """What `bulk_delay` needs of a set of subcarriers."""

    indices: np.ndarray  # (F,) whole steps from the first
    span: int  # how many lags their autocorrelation has
    padding: int  # the length at which that does not wrap round
    size: int  # of the grid of delays
    allowed: np.ndarray  # the indices of those within the limit
    candidates: np.ndarray  # and their values
    turn: float  # radians from one lag to the next, for each cycle of delay


@lru_cache(maxsize=128)
def _delay_search(subcarriers: tuple[int, ...], limit: float) -> _DelaySearch:
    step = int(np.gcd.reduce(np.diff(subcarriers)))
    indices = (np.array(subcarriers) - subcarriers[0]) // step
    span = int(indices[-1] + 1)
    padding, size = scipy.fft.next_fast_len(2 * span - 1, real=True), scipy.fft.next_fast_len(_OVERSAMPLING * span)
    delays = scipy.fft.fftfreq(size, step)
    allowed = np.flatnonzero(np.abs(delays) <= limit)
    return _DelaySearch(indices, span, padding, size, allowed, delays[allowed], 2 * np.pi * step)


def smooth_band(
    values: np.ndarray, subcarriers: np.ndarray, noise_var: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wiener-filter (B, rows, F) noisy responses onto the `wanted` subcarriers, with no delay spread given.

    Each of the B sets takes the window of delays, around its strongest, that best explains it: from one tap to no
    smoothing at all. `noise_var` is (B,). Returns (B, rows, wanted) responses and the (B,) variance of their error.
    """
    delay = bulk_delay(values, subcarriers)
    centred = values * delay_ramp(-delay, subcarriers)[:, None]
    smooth = _wiener if len(subcarriers) <= _CHUNK else _wiener_in_chunks
    smoothed, error = smooth(centred, subcarriers, noise_var, wanted)
    smoothed *= delay_ramp(delay, wanted)[:, None]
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
    """For each of W widths of a flat window of delays, the eigenvalues and eigenvectors of its (F, F) covariance."""

    strengths: np.ndarray  # (W, F)
    bases: np.ndarray  # (W, F, F)
    outputs: np.ndarray  # (W, F, wanted) their reach to the wanted subcarriers
    ranks: np.ndarray  # (W,) how many eigenvalues, the last, could ever count against the noise
    single_bases: np.ndarray  # (F, W F) in single precision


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
    """The filtered values, and their error summed over the wanted subcarriers."""
    windows = _windows(tuple((subcarriers - subcarriers[0]).tolist()), tuple((wanted - subcarriers[0]).tolist()))
    parts = np.concatenate([values.real, values.imag], axis=1)
    total = np.vecdot(parts, parts).sum(axis=1) / values[0].size + 1e-100
    noise = np.maximum(noise_var, 1e-8 * total)
    power = np.maximum(total - noise, 0.01 * total)
    # Single precision is enough to choose the window, which is most of the work.
    scaled = (parts / np.sqrt(total * values.shape[1])[:, None, None]).astype(np.float32)
    rough = (scaled.reshape(-1, parts.shape[-1]) @ windows.single_bases).reshape(*parts.shape[:2], -1)
    observed = np.einsum("brf,brf->bf", rough, rough).reshape(len(values), *windows.strengths.shape)
    expected = (power[:, None, None] * windows.strengths + noise[:, None, None]) / total[:, None, None]
    best, sets = np.argmin((np.log(expected) + observed / expected).sum(axis=-1), axis=1), np.arange(len(values))
    used = slice(-int(windows.ranks[best].max()), None)
    outputs = windows.outputs[best, used]
    filters = ((power / total)[:, None] / expected[sets, best, used])[..., None] * outputs
    filtered = parts @ windows.bases[best, :, used] @ filters
    unexplained = outputs.shape[-1] - np.vecdot(filters, outputs).sum(axis=1)
    smoothed = np.empty((*values.shape[:2], outputs.shape[-1]), complex)
    smoothed.real, smoothed.imag = filtered[:, : values.shape[1]], filtered[:, values.shape[1] :]
    return smoothed, power * np.maximum(unexplained, 0)


@lru_cache(maxsize=128)
def _windows(pilots: tuple[int, ...], wanted: tuple[int, ...]) -> _Windows:
    widest = 1 / max(1, np.gcd.reduce(np.diff(pilots)))
    halvings = np.arange(np.log2(widest * (pilots[-1] + 1)) + 4)
    widths = np.append(widest / 2**halvings, 0)[:, None, None]
    strengths, bases = np.linalg.eigh(np.sinc(widths * np.subtract.outer(pilots, pilots)))
    outputs, ranks = bases.mT @ np.sinc(widths * np.subtract.outer(pilots, wanted)), np.sum(strengths > 1e-13, axis=1)
    return _Windows(np.maximum(strengths, 0), bases, outputs, ranks, np.hstack(list(bases)).astype(np.float32))
