"""The delays that a band occupies, and the few rows that hold them. Data are (S, N), of unit power."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from dsp.delay import delay_ramp
from dsp.motion.alignment import mean_power
from dsp.transfer.auto import tuning
from dsp.transfer.auto.band import TAPS_PER_BIN, delay_profile
from dsp.transfer.auto.lattice import Lattice

_PROFILE_STEPS = 5


class DelayRows(NamedTuple):
    """An orthonormal basis of the occupied delays: R rows, ordered by delay, in groups of L."""

    basis: np.ndarray  # (R, S) from subcarriers to rows; rows of zeros may complete the last group
    height: int  # L, a power of two
    mixing: np.ndarray  # (R, T) how each tap enters each row
    to_wanted: np.ndarray  # (wanted, T) and each wanted subcarrier
    profile: np.ndarray  # (T,) power of each tap


def occupied_delays(data: np.ndarray, band: Lattice, noise: float) -> np.ndarray:
    """(T,) taps, in cycles per step, at and around the delays that stand out of the noise."""
    positions = band.observed.sum(axis=1)
    taper = np.sin(np.pi * (positions + 1) / (positions.max() + 2)) ** 2  # Its side lobes die quickly.
    profile = delay_profile(data * taper[:, None], band, TAPS_PER_BIN) * len(data) ** 2 / np.sum(taper**2)
    occupied = profile >= min(noise * (1 + 3 / np.sqrt(data.shape[1])), profile.max())
    taps = np.flatnonzero(_widened(occupied, TAPS_PER_BIN))
    if band.steps.sum() > 1:  # The delays of a comb were centred.
        return fft.fftfreq(len(profile))[taps]
    gaps = taps - np.concatenate([taps[-1:] - len(profile), taps[:-1]])
    first = taps[gaps.argmax()]  # The cycle is cut in its widest gap.
    return (first + (taps - first) % len(profile)) / len(profile)


def _widened(chosen: np.ndarray, reach: int) -> np.ndarray:
    """A mask on a circle, with the neighbours within `reach` chosen too."""
    wide = np.zeros_like(chosen)
    wide[(np.flatnonzero(chosen)[:, None] + np.arange(-reach, reach + 1)) % len(chosen)] = True
    return wide


def delay_rows(data: np.ndarray, band: Lattice, delays: np.ndarray, noise: float) -> DelayRows:
    """Learn the powers of the taps with the receivers as independent looks, and keep the subspace that they fill."""
    steering = delay_ramp(delays, band.axis.observed.sum(axis=0)).T
    # A tall steering matrix is cut down to its own span, in which the work no longer grows with the band.
    span, mixing = np.linalg.qr(steering)
    profile = _tap_powers(span.conj().T @ data, mixing, mean_power(data), noise)
    kept = _widened(profile >= min(0.25 * noise / len(data), profile.max()), 1)
    mixing, delays, profile = mixing[:, kept], delays[kept], profile[kept] + 1e-3 * noise / len(data)
    powers, vectors = np.linalg.eigh((mixing * profile) @ mixing.conj().T)
    filled = max(int(np.count_nonzero(powers > 0.3 * noise)), 1)
    height = 1 << min(max(tuning.GROUP_SIZE // data.shape[1], 1).bit_length() - 1, (filled - 1).bit_length())
    count = -(-filled // height) * height
    vectors = vectors[:, -count:]
    strong = vectors.conj().T @ mixing
    _, by_delay = np.linalg.eigh((strong * delays) @ strong.conj().T)
    basis = np.zeros((count, len(data)), complex)
    basis[: len(by_delay)] = (span @ (vectors @ by_delay)).conj().T
    to_wanted = delay_ramp(delays, band.axis.wanted.sum(axis=0)).T
    return DelayRows(basis, height, basis @ steering[:, kept], to_wanted, profile)


def _tap_powers(rows: np.ndarray, mixing: np.ndarray, power: np.ndarray, noise: float) -> np.ndarray:
    """(T,) by sparse Bayesian learning, from (R, N) rows that mix the taps by (R, T) and have that `power` in all."""
    profile, adjoint = np.full(mixing.shape[1], power / mixing.shape[1]), mixing.conj().T
    loading = (noise + 1e-10) * np.eye(len(rows))
    for _ in range(_PROFILE_STEPS):
        filters = lapack.zposv((mixing * profile) @ adjoint + loading, mixing)[1].T
        outputs = filters.conj() @ rows
        profile *= np.vecdot(outputs, outputs).real / rows.shape[1] / np.vecdot(filters, mixing.T).real
    return profile
