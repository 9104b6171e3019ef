"""The Wiener filter of a power spectrum over T delay taps and G angles, for all R rows of one channel together."""

import logging
from functools import cache

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from dsp.transfer.auto.diffuse.angle_grid import AngleGrid

_PATIENCE, _MOST_STEPS = 80, 1000  # So many steps cost as much as the factor; and so many are too long to wait for.
# Unknowns up to which a factor pays in one solve, pays in later solves, and is worth its memory.
_QUICKLY_FACTORED, _WORTH_FACTORING, _MOST_FACTORED = 192, 768, 2048
_LEAST_SINGLE_NOISE = 1e-6  # Of the strongest row's power. Below it, single precision is not enough.
_TOLERANCE = 0.02  # The power that the solver may leave unexplained, as a share of the noise.
_NEGLIGIBLE = 1e-8  # Or as a share of the data.


class JointWiener:
    """Solves by conjugate gradients, led by the (groups, L N, L N) `inverse` covariances of small groups of rows.

    At a high SNR those lead poorly, and the factor of the whole covariance takes over.
    """

    def __init__(
        self, mixing: np.ndarray, power: np.ndarray, noise: float, inverse: np.ndarray, grid: AngleGrid
    ) -> None:
        self._mixing, self._adjoint = mixing, np.ascontiguousarray(mixing.conj().T)
        self._power, self._noise, self._inverse, self._grid = power, noise, inverse, grid
        self.antennas = len(grid.wanted)
        self._factor: np.ndarray | None = None
        single = noise > _LEAST_SINGLE_NOISE * np.max(abs(mixing) ** 2 @ power.sum(axis=1))
        self._dtype = np.complex64 if single else np.complex128
        correlation = grid.to_lags(power.astype(float))
        self._by_tap = np.concatenate([correlation, correlation.conj()], axis=1).take(grid.lags, axis=1)
        self.prepare(_QUICKLY_FACTORED)

    def prepare(self, most_unknowns: int = _WORTH_FACTORING) -> None:
        """Factorise the whole covariance, unless it is larger than that. An `apply` then needs a single step."""
        (rows, taps), receivers = self._mixing.shape, self._by_tap.shape[1]
        if self._factor is None and len(self._inverse) > 1 and rows * receivers <= most_unknowns:
            pairs = (self._mixing[:, None] * self._mixing.conj()).reshape(-1, taps).astype(self._dtype)
            blocks = pairs @ self._by_tap.reshape(taps, -1).astype(self._dtype)
            covariance = blocks.reshape(rows, rows, receivers, receivers).transpose(1, 3, 0, 2).copy()
            covariance.ravel()[:: rows * receivers + 1] += self._noise
            cholesky = get_lapack_funcs("potrf", dtype=self._dtype)
            factor, failed = cholesky(covariance.reshape(rows * receivers, -1).T, clean=False, overwrite_a=True)
            self._factor = None if failed else factor

    def _guess(self, rows: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return (self._inverse @ rows.reshape(len(self._inverse), -1, 1)).reshape(rows.shape)
        solve = get_blas_funcs("trsv", dtype=self._dtype)
        return solve(self._factor, solve(self._factor, rows.ravel(), trans=2), overwrite_x=True).reshape(rows.shape)

    def apply(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (T, antennas) posterior mean of the taps given (R, N) rows, and the (R, N) signal in those."""
        whitened, left = np.zeros_like(rows), rows.copy()
        direction, last = np.zeros_like(rows), 1.0
        enough = max(_TOLERANCE * self._noise * rows.size, _NEGLIGIBLE * np.vdot(rows, rows).real)
        for step in range(_MOST_STEPS):
            if step == _PATIENCE:
                self.prepare(_MOST_FACTORED)
                direction *= self._factor is None
            guess = self._guess(left)
            size = np.vdot(left, guess).real
            if not size > 0:
                break
            direction = guess + size / last * direction
            image = self._mixing @ (self._by_tap @ (self._adjoint @ direction)[..., None])[..., 0]
            image += self._noise * direction
            length, last = size / max(np.vdot(direction, image).real, 1e-3 * size), size
            whitened += length * direction
            left -= length * image
            if np.vdot(left, left).real < enough:
                break
        else:
            _warn_once()
        by_tap = (self._adjoint @ whitened).astype(self._dtype)
        return self._grid.spread(by_tap, self._power), rows - left - self._noise * whitened


@cache
def _warn_once() -> None:
    logging.getLogger("dsp").warning(
        "The transfer's Wiener filter did not converge, so its error is larger than it expects. This takes a very "
        "high SNR on many receivers and subcarriers; state a larger noise variance, or transfer part of the band."
    )
