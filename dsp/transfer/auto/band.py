"""What the subcarriers of one channel say before any angle is looked at. Data are (S, N), of unit power."""

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from dsp.transfer.auto.blend import LEAST_NOISE
from dsp.transfer.auto.lattice import Lattice

TAPS_PER_BIN = 2
_LEAST_FLOOR = 32  # Entries that it takes to recognise noise that was not stated.


def delay_profile(data: np.ndarray, band: Lattice, oversampling: int) -> np.ndarray:
    """The mean power per receiver at evenly spaced delays from 0 to 1 cycle per step."""
    positions = band.observed.sum(axis=1)
    filled = np.zeros((data.shape[1], fft.next_fast_len(oversampling * int(positions.max() + 1))), np.complex64)
    filled[:, positions] = data.T
    spectrum = fft.ifft(filled, norm="forward", overwrite_x=True)
    return (spectrum.real**2 + spectrum.imag**2).sum(axis=0, dtype=float) / (data.size * len(data))


def middle_delay(data: np.ndarray, band: Lattice) -> float:
    """The middle of the cycle of delays that is cut where it is emptiest, and has its strongest delay nearest zero."""
    profile = delay_profile(data, band, TAPS_PER_BIN)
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
    gram = data.conj().T @ data if tall else data @ data.conj().T
    energies = np.maximum(lapack.zheev(gram, compute_v=False)[0][::-1], 0)
    stated_known = stated > LEAST_NOISE
    for count in range(len(energies) + 1):
        size = (subcarriers - count) * (receivers - count)
        noise = (energies[count:].sum() + 4 * stated) / (size + 4) if size > 4 else stated
        noise = max(min(noise, 2 * stated) if stated_known else noise, LEAST_NOISE)
        edge = (np.sqrt(subcarriers - count) + np.sqrt(receivers - count) + 1) ** 2 * noise  # Marchenko and Pastur's.
        if count == len(energies) or energies[count] < edge:
            break
    if not stated_known and noise > LEAST_NOISE and (count == 0 or size < _LEAST_FLOOR):
        return strong_shapes(data, 2 * LEAST_NOISE)  # No floor shows, so the data are taken to be exact.
    vectors = _leading_vectors(gram, energies, count)
    shapes = data @ vectors / np.sqrt(energies[:count]) if tall else vectors
    return np.ascontiguousarray(shapes.T), energies[:count] / receivers, noise


def _leading_vectors(gram: np.ndarray, energies: np.ndarray, count: int) -> np.ndarray:
    """(n, count) eigenvectors of the largest eigenvalues, given all of those in falling order."""
    if count == 1 and energies[1:2].sum() < 0.01 * energies[0]:  # Each product gains a factor of a hundred.
        vector = gram @ (gram @ (gram @ (gram @ gram[:, gram.diagonal().real.argmax(), None])))
        return vector / np.sqrt(np.vdot(vector, vector).real)
    return np.linalg.eigh(gram)[1][:, : -count - 1 : -1]
