"""The sparse account of a channel: a few plane waves."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dsp.compiled import kernel
from dsp.transfer.auto.average import average
from dsp.transfer.auto.blend import LEAST_NOISE, Account, mean_power
from dsp.transfer.auto.evidence import Observation, as_noise
from dsp.transfer.auto.lattice import Axis, Lattice
from dsp.transfer.auto.search import CALIBRATION_ERROR, Candidate, search
from dsp.transfer.result import Paths

_MOST_PATHS = 32
_WIDE_BEAM = 6
_SPARE_RECEIVERS = 12
_LOW_NOISE = 0.05  # Of the power.


class SparseFit(NamedTuple):
    """The results for B channels."""

    channel: np.ndarray  # (B, wanted subcarriers, wanted antennas) posterior mean
    error: np.ndarray  # (B,) expected squared error of one entry, without the stray share
    cost: np.ndarray  # (B,) negative log evidence
    empty_cost: np.ndarray  # (B,) the same for nothing but noise
    own_cost: np.ndarray  # (B,) the best set's part of `cost`
    stray: np.ndarray  # (B,)
    paths: np.ndarray  # (B, most, 2 + K) the best set
    residual: np.ndarray  # (B, S, N) what it leaves
    used: np.ndarray  # (B,) how many paths it has
    settled: np.ndarray  # (B,) whether no other account is worth trying

    def account(self) -> Account:
        """The estimate, shrunk by the chance that there is no path at all. The stray share counts as error."""
        belief = np.maximum(expit(self.empty_cost - self.cost), 1e-3)
        error = self.error + self.stray + belief * (1 - belief) * mean_power(self.channel)
        return Account(
            self.channel * belief[:, None, None], error, self.cost.copy(), self.used * self.paths.shape[2] / 2, belief
        )

    def on_top_of(self, rest: Account) -> Account:
        """The paths together with an account of their residual."""
        # The paths were placed where they suit the residual's spectrum too, so that overfits a second time.
        cost = self.own_cost + rest.cost + rest.freedom
        return Account(self.channel + rest.channel, self.error + rest.error, cost, rest.freedom, rest.belief)

    def public_paths(self, array: Lattice, band: Lattice, scale: np.ndarray, offset: float = 0.0) -> Paths:
        """The best sets, strongest path first, with gains at antenna 0 and subcarrier 0, times (B,) `scale`.

        `offset` is the delay that was taken out of the data.
        """
        paths = self.paths[:, : self.used.max(initial=0)]
        order = np.argsort(-np.hypot(paths[..., 0], paths[..., 1]), axis=1, kind="stable")
        paths = np.take_along_axis(paths, order[..., None], axis=1)
        split = 2 + len(array.steps)
        frequency, delay = array.frequency((paths[..., 2:split] + 0.5) % 1 - 0.5), band.frequency(paths[..., split:])
        # The kernels' phases are at the centroids, whence a wave runs to the first measured place and on to zero.
        turns = frequency @ array.first - paths[..., 2:split] @ array.axis.seen[:, 0]
        turns += delay @ band.first - paths[..., split:] @ band.axis.seen[:, 0]
        gain = (paths[..., 0] + 1j * paths[..., 1]) * np.exp(2j * np.pi * turns) * scale[:, None]
        return Paths(
            (frequency + 0.5) % 1 - 0.5, gain, self.used * (scale > 0), (delay[..., 0] + offset + 0.5) % 1 - 0.5
        )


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
        np.empty(batch),
        np.empty(batch),
        np.empty(batch),
        np.empty(batch),
        np.empty(batch),
        np.zeros((batch, most, columns)),
        np.empty_like(data),
        np.empty(batch, np.int64),
        np.empty(batch, bool),
    )
    start = np.empty((0, columns)) if start is None else np.ascontiguousarray(start[:most])
    _fit_batch(data, noise, array, band, shapes, strengths, start, fit)
    return fit


@kernel(inline="always")
def _is_settled(best: Candidate, stated: float, antennas: int) -> bool:
    """Whether few paths, with receivers to spare, leave so little that no other account is worth trying."""
    (subcarriers, receivers), count = best.residual.shape, len(best.paths)
    if subcarriers == 1:  # Strong noise may hide a cluster. Noise that was not stated passes for a stray share.
        quiet = best.noise + best.stray < _LOW_NOISE and (best.stray == 0 or stated <= LEAST_NOISE)
        return quiet and receivers - 3 * count >= _SPARE_RECEIVERS
    # A band shows what is noise. Errors of calibration may be left too, and on a small array they pass for faint paths.
    strong, faint, allowed = 0, 0.0, CALIBRATION_ERROR * (1 - receivers / antennas)
    for p in range(count):
        power = best.paths[p, 0] ** 2 + best.paths[p, 1] ** 2
        strong, faint = (strong + 1, faint) if power > CALIBRATION_ERROR else (strong, faint + power)
    return (4 * count <= receivers and best.stray <= allowed) or (strong == 1 and best.stray + faint <= allowed)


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
        pool = [Candidate(np.inf, 0.0, noise[b], 0.0, start[:0], data[b], start[:0])]
        for attempt in range(0 if len(start) else 1, 3):  # From the start given, then greedy, then wide.
            search(pool, seen, array, band, start[:0] if attempt else start, most, _WIDE_BEAM if attempt == 2 else 1)
            best = pool[0]
            fit.settled[b] = _is_settled(best, noise[b], array.wanted.shape[1])
            if fit.settled[b]:
                break
        fit.error[b], fit.cost[b] = average(pool, noise[b], array, band, fit.channel[b])
        fit.empty_cost[b] = as_noise(data[b].size, data[b].size, data[b].size, noise[b])[0]
        fit.own_cost[b], fit.stray[b], fit.used[b] = best.own_cost, best.stray, len(best.paths)
        for s in range(data.shape[1]):
            for n in range(receivers):
                fit.residual[b, s, n] = best.residual[s, n]
        for p in range(len(best.paths)):
            for c in range(start.shape[1]):
                fit.paths[b, p, c] = best.paths[p, c]
