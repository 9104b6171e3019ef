"""The dense account of a channel: a Gaussian field whose power spectrum over delay and angle is learned.

Sparse Bayesian learning alone gathers the power into a few points and overfits. Blurring the spectrum at every step
keeps it as broad as clusters of scatterers are. The Wiener filter of that spectrum then shrinks toward zero whatever
the receivers cannot know.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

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
    chance: float  # how much of the allowance for overfitting white data can reach


CLUSTERED = Prior(blur=0.6, pooling=0.03, oversampling=2, chance=0.7)
SHARED_ANGLES = Prior(blur=0.0, pooling=1.0, oversampling=4, chance=1.1)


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


class _Wiener:
    """The Wiener filter of one spectrum (B, T, G). Groups count as independent, which keeps its matrices small."""

    def __init__(
        self, rows: np.ndarray, pairs: np.ndarray, power: np.ndarray, noise: np.ndarray, angles: _Angles
    ) -> None:
        batch, groups, height, receivers = rows.shape
        self.rows, self.pairs, self.angles = rows, pairs, angles
        self.correlation = (pairs @ angles.to_places(power)).reshape(batch, groups, height, height, -1)
        self.covariance, diagonal = self._between(angles.lags), np.arange(height * receivers)
        self.covariance[..., diagonal, diagonal] += noise[:, None, None] + 1e-12 * self.covariance[..., :1, 0].real
        self.inverse = np.linalg.inv(self.covariance)
        self.whitened = (self.inverse @ rows.reshape(batch, groups, -1, 1)).reshape(rows.shape)

    def _between(self, lags: np.ndarray) -> np.ndarray:
        """(B, groups, L m, L n) covariances between the rows at (m, n) pairs of places."""
        batch, groups, height = self.correlation.shape[:3]
        return self.correlation[..., lags].swapaxes(3, 4).reshape(batch, groups, height * len(lags), -1)

    def expected(self) -> np.ndarray:
        """(B, T, G) power that the whitened rows would have in each wave, were the spectrum right."""
        batch, groups, height, receivers = self.rows.shape
        blocks = self.inverse.reshape(batch, groups, height, receivers, height, receivers).transpose(3, 5, 0, 1, 2, 4)
        by_lag = (self.angles.by_lag @ blocks.reshape(receivers**2, -1)).T.reshape(batch, len(self.pairs), -1)
        return np.maximum(self.angles.to_angles(self.pairs.conj().T @ by_lag).real, _TINY)

    def cost(self) -> np.ndarray:
        """(B,) negative log likelihood."""
        misfit = np.einsum("bgln,bgln->b", self.rows.conj(), self.whitened).real
        return misfit + np.linalg.slogdet(self.covariance)[1].sum(axis=1)

    def error(self) -> np.ndarray:
        """(B,) posterior variance at one antenna, summed over the rows."""
        cross = self._between(self.angles.cross_lags)
        known = np.einsum("bgij,bgij->b", cross @ self.inverse, cross.conj()).real / len(self.angles.wanted)
        return np.maximum(np.einsum("bgii->b", self.correlation[..., 0].real) - known, 0)


def fit_dense(
    rows: np.ndarray, mixing: np.ndarray, profile: np.ndarray, noise: np.ndarray, lattice: Lattice, prior: Prior
) -> Account:
    """Fit (B, groups, L, N) rows, each a mixture (groups, L, T) of T delay taps plus noise of variance (B,).

    `profile` (B, T) is the first guess of the taps' powers. The account's channel is the (B, T, antennas) taps, and
    its error is summed over the rows.
    """
    angles = _Angles(lattice, prior.oversampling)
    batch, groups, height, receivers = rows.shape
    pairs = (mixing[:, :, None] * mixing[:, None].conj()).reshape(groups * height**2, -1)
    power = np.repeat(profile[..., None] / angles.size + _TINY, angles.size, axis=2)
    wiener = _Wiener(rows, pairs, power, noise, angles)
    flat_cost = wiener.cost()
    for _ in range(_STEPS):
        found = (abs(mixing.conj().mT @ angles.match(wiener.whitened)) ** 2).sum(axis=1)
        power = _next_spectrum(power, found, wiener.expected(), angles, prior)
        wiener = _Wiener(rows, pairs, power, noise, angles)
    mixing, whitened = mixing.reshape(groups * height, -1), wiener.whitened
    if groups > 1:
        channels = zip(rows, power, noise, wiener.inverse, strict=True)
        whitened = np.array([_solve(*channel, mixing, angles) for channel in channels])
    taps = angles.to_places(power * angles.match(mixing.conj().T @ whitened.reshape(batch, -1, receivers)))

    # The spectrum was fitted to the data that judge it, the more freely the more angles each receiver stands for.
    cost, freedom = wiener.cost(), rows[0].size - noise * np.einsum("bgii->b", wiener.inverse).real
    overfit = np.maximum(freedom, 1e-9) * np.log(1 + len(angles.wanted) / receivers)
    # If it beats a flat spectrum by no more than it would on white data, it says nothing of the other antennas.
    belief = expit(2 * (flat_cost - cost - prior.chance * overfit) / np.sqrt(overfit))
    return Account(taps[..., angles.wanted], wiener.error(), cost + overfit, freedom, belief)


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
