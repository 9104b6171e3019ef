"""The dense account of a channel: a Gaussian field whose power spectrum over delay and angle is learned.

Sparse Bayesian learning alone gathers the power into a few points and overfits. Blurring the spectrum at every step
keeps it as broad as clusters of scatterers are. The Wiener filter of that spectrum then shrinks toward zero whatever the
receivers cannot know.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

from dsp.transfer.auto.blend import Account
from dsp.transfer.auto.lattice import Lattice

_STEPS = 10
_SOLVER_STEPS = 25
_TINY = 1e-30


class Prior(NamedTuple):
    """What the spectrum is drawn toward at each step."""

    blur: float  # the share of it that is spread to nearby angles
    pooling: float  # the share that is replaced by the mean angular spectrum of all delays
    oversampling: int  # grid points per beam width


CLUSTERED = Prior(blur=0.6, pooling=0.03, oversampling=2)
SHARED_ANGLES = Prior(blur=0.0, pooling=1.0, oversampling=4)


class _Angles:
    """A grid of G spatial frequencies, and the transforms between it and the antennas."""

    def __init__(self, lattice: Lattice, oversampling: int) -> None:
        places = np.concatenate([lattice.seen, lattice.wanted])
        if not places.shape[1]:
            places = np.zeros((len(places), 1), int)
        self.shape = tuple(fft.next_fast_len(int(oversampling * span)) for span in np.ptp(places, axis=0) + 1)
        self.size, self.axes = int(np.prod(self.shape)), tuple(range(-len(self.shape), 0))
        seen, wanted = np.split(places, [len(lattice.seen)])
        self.seen, self.wanted = self._index(seen), self._index(wanted)
        self.lags, self.cross_lags = self._index(seen[:, None] - seen), self._index(wanted[:, None] - seen)
        pairs = np.arange(self.lags.size)
        self.by_lag = sparse.csr_array((np.ones(len(pairs)), (self.lags.ravel(), pairs)), (self.size, len(pairs)))
        beams = np.meshgrid(*(fft.fftfreq(size, oversampling / size) for size in self.shape), indexing="ij")
        bell = (1 + sum(beam**2 for beam in beams) / 1.5**2) ** -(1 + len(beams) / 2)
        self.blur = fft.rfftn(bell / bell.sum()).real

    def _index(self, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.shape, mode="wrap")

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self.shape)

    def to_places(self, spectrum: np.ndarray) -> np.ndarray:
        """(..., G) waves summed at every place."""
        return fft.fftn(self._on_grid(spectrum), axes=self.axes).reshape(spectrum.shape)

    def to_angles(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `to_places`."""
        return fft.ifftn(self._on_grid(values), axes=self.axes, norm="forward").reshape(values.shape)

    def match(self, values: np.ndarray) -> np.ndarray:
        """(..., G) correlations of (..., N) values at the receivers with every wave."""
        filled = np.zeros((*values.shape[:-1], self.size), complex)
        filled[..., self.seen] = values
        return self.to_angles(filled)

    def blurred(self, power: np.ndarray) -> np.ndarray:
        """Amplitudes are blurred, so that a lone sharp path sheds less of its power than a cluster does."""
        spread = fft.rfftn(self._on_grid(np.sqrt(power)), axes=self.axes) * self.blur
        return fft.irfftn(spread, self.shape, axes=self.axes).reshape(power.shape) ** 2


def fit_dense(
    rows: np.ndarray, mixing: np.ndarray, profile: np.ndarray, noise: np.ndarray, lattice: Lattice, prior: Prior
) -> Account:
    """Fit (B, groups, L, N) rows, each a mixture (groups, L, T) of T delay taps plus noise of variance (B,).

    `profile` (B, T) is the first guess of the taps' powers. While the spectrum is learned the groups count as independent,
    which keeps the matrices at L N by L N.

    The account's channel is the (B, T, antennas) taps, and its error is summed over the rows.
    """
    angles = _Angles(lattice, prior.oversampling)
    batch, groups, height, receivers = rows.shape
    flat = mixing.reshape(groups * height, -1)
    pairs = (mixing[:, :, None] * mixing[:, None].conj()).reshape(groups * height**2, -1)
    stacked, diagonal = rows.reshape(batch, groups, -1, 1), np.arange(height * receivers)
    power = np.repeat(profile[..., None] / angles.size + _TINY, angles.size, axis=2)
    for step in range(_STEPS + 1):
        correlation = (pairs @ angles.to_places(power)).reshape(batch, groups, height, height, -1)
        covariance = _blocks(correlation, angles.lags)
        covariance[..., diagonal, diagonal] += noise[:, None, None] + 1e-12 * covariance[..., :1, 0].real
        inverse = np.linalg.inv(covariance)
        whitened = (inverse @ stacked).reshape(rows.shape)
        if step == _STEPS:
            break
        found = (abs(mixing.conj().mT @ angles.match(whitened)) ** 2).sum(axis=1)
        blocks = inverse.reshape(batch, groups, height, receivers, height, receivers).transpose(3, 5, 0, 1, 2, 4)
        by_lag = (angles.by_lag @ blocks.reshape(receivers**2, -1)).T.reshape(batch, len(pairs), -1)
        expected = np.maximum(angles.to_angles(pairs.conj().T @ by_lag).real, _TINY)
        power = _next_spectrum(power, found, expected, angles, prior)

    cross = _blocks(correlation, angles.cross_lags)
    known = np.einsum("bgij,bgij->b", cross @ inverse, cross.conj()).real
    error = np.einsum("bgii->b", correlation[..., 0].real) * len(angles.wanted) - known
    cost = np.einsum("bgln,bgln->b", rows.conj(), whitened).real + np.linalg.slogdet(covariance)[1].sum(axis=1)
    freedom = rows[0].size - noise * np.einsum("bgii->b", inverse).real
    if groups > 1:
        whitened = np.array([_solve(*each, flat, angles) for each in zip(rows, power, noise, inverse, strict=True)])
    taps = angles.to_places(power * angles.match(flat.conj().T @ whitened.reshape(batch, -1, receivers)))
    # The spectrum was fitted to the data that it is judged on, the more freely the more angles each receiver stands for.
    overfit = freedom * np.log(1 + len(angles.wanted) / receivers)
    return Account(taps[..., angles.wanted], np.maximum(error, 0) / len(angles.wanted), cost + overfit, freedom)


def _blocks(correlation: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(B, groups, L m, L n) covariances between rows at (m, n) pairs of places."""
    batch, groups, height = correlation.shape[:3]
    return correlation[..., lags].swapaxes(3, 4).reshape(batch, groups, height * len(lags), -1)


def _next_spectrum(
    power: np.ndarray, found: np.ndarray, expected: np.ndarray, angles: _Angles, prior: Prior
) -> np.ndarray:
    """MacKay's step, by the ratio of the whitened power that is found to what is expected; then the prior's pull."""
    updated = power * found / expected
    if prior.pooling and power.shape[1] > 1:
        weight = power * expected
        pooled = (weight * updated / power.sum(axis=2, keepdims=True)).sum(axis=1) / (weight.sum(axis=1) + _TINY)
        pooled /= pooled.sum(axis=1, keepdims=True) + _TINY
        updated += prior.pooling * (updated.sum(axis=2, keepdims=True) * pooled[:, None] - updated)
    if prior.blur:
        updated += prior.blur * (angles.blurred(updated) - updated)
    return np.maximum(updated, _TINY)


def _solve(
    rows: np.ndarray, power: np.ndarray, noise: float, inverse: np.ndarray, mixing: np.ndarray, angles: _Angles
) -> np.ndarray:
    """The rows whitened by their joint covariance: conjugate gradients, led by the groups' own inverses."""

    def covariance(values: np.ndarray) -> np.ndarray:
        spectrum = power * angles.match(mixing.conj().T @ values.reshape(len(mixing), -1))
        return (mixing @ angles.to_places(spectrum)[:, angles.seen]).ravel() + noise * values

    def guess(values: np.ndarray) -> np.ndarray:
        return (inverse @ values.reshape(len(inverse), -1, 1)).ravel()

    joint, rough = (LinearOperator((rows.size, rows.size), each, dtype=complex) for each in (covariance, guess))
    return cg(joint, rows.ravel(), rtol=0, atol=0.1 * np.sqrt(noise * rows.size), maxiter=_SOLVER_STEPS, M=rough)[0]
