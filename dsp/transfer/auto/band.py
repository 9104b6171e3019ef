"""What the subcarriers of one channel say before any angle is looked at. Data are (S, N), of unit power."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from dsp.transfer.auto.blend import LEAST_NOISE, mean_power
from dsp.transfer.auto.lattice import Lattice

_TAPS_PER_BIN = 2
_GROUP_SIZE = 64  # Rows times receivers that the dense account treats jointly.
_LEAST_FLOOR = 32  # Entries that it takes to recognise noise that was not stated.


class DelayRows(NamedTuple):
    """The data in an orthonormal basis of the occupied delays, ordered by delay and cut into groups."""

    rows: np.ndarray  # (groups, L, N)
    mixing: np.ndarray  # (groups, L, T) how each tap enters each row
    delays: np.ndarray  # (T,) cycles per step
    profile: np.ndarray  # (T,) power of each tap


def delay_waves(places: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """(S, T) waves of (T,) delays at the (1, S) places of a band; a band of one subcarrier has (0, S)."""
    return np.exp(-2j * np.pi * np.outer(places.sum(axis=0), delays))


def delay_profile(data: np.ndarray, band: Lattice, oversampling: int) -> np.ndarray:
    """The mean power per receiver at evenly spaced delays from 0 to 1 cycle per step."""
    places = band.seen.sum(axis=1)
    filled = np.zeros((data.shape[1], fft.next_fast_len(oversampling * int(places.max() + 1))), np.complex64)
    filled[:, places] = data.T
    spectrum = fft.ifft(filled, norm="forward", overwrite_x=True)
    return np.mean(spectrum.real**2 + spectrum.imag**2, axis=0, dtype=float) / len(data) ** 2


def middle_delay(data: np.ndarray, band: Lattice) -> float:
    """The middle of the cycle of delays that is cut where it is emptiest, and has its strongest delay nearest zero."""
    profile = delay_profile(data, band, _TAPS_PER_BIN)
    delays = fft.fftfreq(len(profile))
    nearness = 1 / (1 + (delays / 0.05) ** 2)
    crowding = fft.irfft(
        fft.rfft(np.sqrt(np.maximum(profile - np.median(profile), 0))) * fft.rfft(nearness), len(delays)
    )
    strongest = delays[profile.argmax()]
    return strongest + (delays[crowding.argmin()] - strongest) % 1 - 0.5


def strong_shapes(data: np.ndarray, stated: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The (D, S) singular vectors that stand out of the noise, their (D,) power per receiver, and the noise variance.

    The other singular values measure the noise. It may exceed the `stated` one by 3 dB, or freely if that is zero.
    """
    subcarriers, receivers = data.shape
    tall = subcarriers >= receivers
    energies, vectors = np.linalg.eigh(data.conj().T @ data if tall else data @ data.conj().T)
    energies, vectors = np.maximum(energies[::-1], 0), vectors[:, ::-1]
    known = stated > LEAST_NOISE
    for count in range(len(energies) + 1):
        size = (subcarriers - count) * (receivers - count)
        noise = (energies[count:].sum() + 4 * stated) / (size + 4) if size > 4 else stated
        noise = max(min(noise, 2 * stated) if known else noise, LEAST_NOISE)
        edge = (np.sqrt(subcarriers - count) + np.sqrt(receivers - count) + 1) ** 2 * noise  # Marchenko and Pastur's.
        if count == len(energies) or energies[count] < edge:
            break
    if not known and noise > LEAST_NOISE and (count == 0 or size < _LEAST_FLOOR):
        return strong_shapes(data, 2 * LEAST_NOISE)  # No floor shows, so the data are taken to be exact.
    shapes = data @ vectors[:, :count] / np.sqrt(energies[:count]) if tall else vectors[:, :count]
    return np.ascontiguousarray(shapes.T), energies[:count] / receivers, noise


def occupied_delays(data: np.ndarray, band: Lattice, noise: float) -> np.ndarray:
    """(T,) taps, in cycles per step, at and around the delays that stand out of the noise."""
    places = band.seen.sum(axis=1)
    taper = np.sin(np.pi * (places + 1) / (places.max() + 2)) ** 2  # Its side lobes die quickly.
    profile = delay_profile(data * taper[:, None], band, _TAPS_PER_BIN) * len(data) ** 2 / np.sum(taper**2)
    occupied = profile >= min(noise * (1 + 3 / np.sqrt(data.shape[1])), profile.max())
    return fft.fftfreq(len(profile))[maximum_filter1d(occupied, 2 * _TAPS_PER_BIN + 1, mode="wrap")]


def delay_rows(data: np.ndarray, band: Lattice, delays: np.ndarray, noise: float) -> DelayRows:
    """Learn the powers of the taps with the receivers as independent looks, and keep the subspace that they fill."""
    waves, receivers = delay_waves(band.axis.seen, delays), data.shape[1]
    basis, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    mixing, rows = basis.conj().T @ waves, basis.conj().T @ data
    profile = np.full(len(delays), mean_power(data) / len(delays))
    for _ in range(6):
        covariance = (mixing * profile) @ mixing.conj().T
        filters = np.linalg.solve(covariance + (noise + 1e-10) * np.eye(len(rows)), mixing).conj()
        profile *= np.mean(abs(filters.T @ rows) ** 2, axis=1) / np.sum(filters * mixing, axis=0).real
    kept = maximum_filter1d(profile >= min(0.25 * noise / len(data), profile.max()), 3, mode="wrap")
    mixing, delays, profile = mixing[:, kept], delays[kept], profile[kept] + 1e-3 * noise / len(data)
    powers, vectors = np.linalg.eigh((mixing * profile) @ mixing.conj().T)
    filled = max(int(np.count_nonzero(powers > 0.3 * noise)), 1)
    groups = -(-filled // max(_GROUP_SIZE // receivers, 1))
    height = -(-filled // groups)
    vectors = vectors[:, -groups * height :]
    mixing, rows = vectors.conj().T @ mixing, vectors.conj().T @ rows
    _, by_delay = np.linalg.eigh((mixing * delays) @ mixing.conj().T)
    spare = ((0, groups * height - len(rows)), (0, 0))  # Rows of zeros complete the last group.
    mixing, rows = (np.pad(by_delay.conj().T @ each, spare).reshape(groups, height, -1) for each in (mixing, rows))
    return DelayRows(rows, mixing, delays, profile)
