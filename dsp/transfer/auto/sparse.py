"""The sparse account of a channel: a few plane waves."""

from typing import NamedTuple

import numpy as np

from dsp.compiled import kernel
from dsp.transfer.auto.blend import Account
from dsp.transfer.auto.evidence import Observation
from dsp.transfer.auto.lattice import Axis, Lattice
from dsp.transfer.auto.search import Candidate, average, search
from dsp.transfer.result import Paths

_MOST_PATHS = 32
_WIDE_BEAM = 6


class SparseFit(NamedTuple):
    """The results for B channels."""

    channel: np.ndarray  # (B, wanted subcarriers, wanted antennas) posterior mean
    error: np.ndarray  # (B,) its expected error energy, without the stray share
    cost: np.ndarray  # (B,) negative log evidence
    noise: np.ndarray  # (B,)
    stray: np.ndarray  # (B,)
    paths: np.ndarray  # (B, most, 2 + K) the best set
    count: np.ndarray  # (B,)
    settled: np.ndarray  # (B,) whether so few paths leave so little that no other account is worth trying

    def account(self) -> Account:
        """The estimate, with the stray share counted as error."""
        return Account(self.channel, self.error / np.prod(self.channel.shape[1:]) + self.stray, self.cost)

    def public_paths(self, array: Lattice, band: Lattice, scale: np.ndarray) -> Paths:
        """The best sets, strongest path first, with gains at antenna 0 and subcarrier 0, times (B,) `scale`."""
        paths = self.paths[:, : self.count.max(initial=0)]
        order = np.argsort(-np.hypot(paths[..., 0], paths[..., 1]), axis=1, kind="stable")
        paths = np.take_along_axis(paths, order[..., None], axis=1)
        split = 2 + len(array.steps)
        frequency, delay = array.frequency((paths[..., 2:split] + 0.5) % 1 - 0.5), band.frequency(paths[..., split:])
        # The kernels' phases are at the centroids, whence a wave runs to the first measured place and on to zero.
        turns = frequency @ array.first - paths[..., 2:split] @ array.axis.seen[:, 0]
        turns += delay @ band.first - paths[..., split:] @ band.axis.seen[:, 0]
        gain = (paths[..., 0] + 1j * paths[..., 1]) * np.exp(2j * np.pi * turns) * scale[:, None]
        return Paths((frequency + 0.5) % 1 - 0.5, gain, self.count * (scale > 0), delay[..., 0])


def fit_sparse(
    data: np.ndarray,
    noise: np.ndarray,
    array: Axis,
    band: Axis,
    shapes: np.ndarray,
    strengths: np.ndarray,
    start: np.ndarray | None = None,
) -> SparseFit:
    """Fit (B, S, N) data of unit power with (B,) noise variances. The other arguments hold for the whole batch."""
    batch, columns = len(data), 2 + len(array.seen) + len(band.seen)
    most = int(np.clip((2 * data.shape[1] * data.shape[2] - 1) // (columns + 1), 1, _MOST_PATHS))
    fit = SparseFit(
        np.zeros((batch, band.wanted.shape[1], array.wanted.shape[1]), complex),
        *np.empty((4, batch)),
        np.zeros((batch, most, columns)),
        np.empty(batch, np.int64),
        np.empty(batch, bool),
    )
    start = np.empty((0, columns)) if start is None else np.ascontiguousarray(start[:most])
    _fit_batch(data, noise, array, band, shapes, strengths, start, fit)
    return fit


@kernel
def _fit_batch(
    data: np.ndarray,
    noise: np.ndarray,
    array: Axis,
    band: Axis,
    shapes: np.ndarray,
    strengths: np.ndarray,
    start: np.ndarray,
    fit: SparseFit,
) -> None:
    most, receivers = fit.paths.shape[1], data.shape[2]
    for b in range(len(data)):
        seen = Observation(data[b], noise[b], shapes, strengths)
        pool = [Candidate(np.inf, noise[b], 0.0, start[:0], data[b], start[:0])]
        for width in (1, _WIDE_BEAM):
            search(pool, seen, array, band, start if width == 1 else start[:0], most, width)
            best = pool[0]
            left = best.noise / data.shape[1] + best.stray
            fit.settled[b] = receivers - 3 * len(best.paths) >= 12 and left < 0.05
            if fit.settled[b]:
                break
        fit.error[b], fit.cost[b] = average(pool, array, band, fit.channel[b])
        fit.noise[b], fit.stray[b], fit.count[b] = best.noise, best.stray, len(best.paths)
        for p in range(len(best.paths)):
            for c in range(start.shape[1]):
                fit.paths[b, p, c] = best.paths[p, c]
