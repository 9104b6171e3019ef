"""The fit of a few plane waves to each of a batch of channels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dsp.compiled import inlined, kernel
from dsp.motion.alignment import mean_power
from dsp.transfer.auto import tuning
from dsp.transfer.auto.blend import LEAST_NOISE, ModelFit
from dsp.transfer.auto.lattice import Axis, Lattice
from dsp.transfer.auto.paths.evidence import Observation, as_noise
from dsp.transfer.auto.paths.refine import add_paths, curvature, energy, solve, steering_vectors
from dsp.transfer.auto.paths.search import Candidate, search
from dsp.transfer.result import Paths, wrap

_MOST_PATHS = 32


class PathFit(NamedTuple):
    """The results for B channels."""

    channel: np.ndarray  # (B, wanted subcarriers, wanted antennas)
    paths: np.ndarray  # (B, most, 2 + K)
    residual: np.ndarray  # (B, S, N) what they leave
    used: np.ndarray  # (B,) how many there are
    settled: np.ndarray  # (B,) whether no other model is worth trying
    error: np.ndarray  # (B,) expected squared error of one entry, without the mismatch
    neg_log_evidence: np.ndarray  # (B,)
    noise_only: np.ndarray  # (B,) the same for nothing but noise
    penalty: np.ndarray  # (B,) the part of the first that is for the paths' unknowns
    mismatch: np.ndarray  # (B,)
    tried: np.ndarray  # (B,) how many sets the search refined, which is most of its work

    def model_fit(self) -> ModelFit:
        """The estimate, shrunk by the chance that there is no path at all. The mismatch counts as error."""
        probability = np.maximum(expit(self.noise_only - self.neg_log_evidence), 1e-3)
        error = self.error + self.mismatch + probability * (1 - probability) * mean_power(self.channel)
        channel, dof = self.channel * probability[:, None, None], self.used * self.paths.shape[2] / 2
        return ModelFit(channel, error, self.neg_log_evidence.copy(), dof, probability)

    def on_top_of(self, rest: ModelFit) -> ModelFit:
        """The paths with a fit of their residual."""
        # The paths were placed where they suit the residual's spectrum too, so that overfits a second time.
        neg_log_evidence = self.penalty + rest.neg_log_evidence + rest.dof
        error = self.error + tuning.ABSORBED * rest.error
        return ModelFit(self.channel + rest.channel, error, neg_log_evidence, rest.dof, rest.probability)


def public_paths(
    paths: np.ndarray, used: np.ndarray, array: Lattice, band: Lattice, scale: np.ndarray, offset: float = 0.0
) -> Paths:
    """(B, most, 2 + K) sets of (B,) `used` paths: strongest first, with gains at antenna 0 and subcarrier 0.

    (B,) `scale` and the delay `offset` are what was taken out of the data.
    """
    paths = paths[:, : max(used.tolist(), default=0)]
    order = (-np.hypot(paths[..., 0], paths[..., 1])).argsort(axis=1, kind="stable")
    paths = paths[np.arange(len(paths))[:, None], order]
    split = 2 + len(array.steps)
    frequency, to_antenna = array.from_zero(paths[..., 2:split])
    delay, to_subcarrier = band.from_zero(paths[..., split + array.axis.polarised :])
    gain = (paths[..., 0] + 1j * paths[..., 1]) * np.exp(2j * np.pi * (to_antenna + to_subcarrier)) * scale[:, None]
    ports = None
    if array.axis.polarised:
        angle = np.pi / 4 + np.pi / 2 * paths[..., split]
        ports = 2**0.5 * np.stack([np.sin(angle), np.cos(angle) * np.exp(-2j * np.pi * frequency[..., 2])], axis=-1)
    elif len(array.first) == 3:  # Only one of two polarisations has receivers.
        ports = np.ones_like(gain)[..., None] * np.eye(2)[array.first[2]]
    return Paths(wrap(frequency[..., :2]), gain, used * (scale != 0), wrap(delay[..., 0] + offset), ports)


def fit_paths(
    data: np.ndarray, noise: np.ndarray, array: Axis, band: Axis, shapes: np.ndarray, strengths: np.ndarray
) -> PathFit:
    """Fit (B, S, N) data of unit power with (B,) noise variances. The other arguments hold for the whole batch."""
    batch, columns = len(data), 2 + len(array.observed) + array.polarised + len(band.observed)
    most = min(max((2 * data.shape[1] * data.shape[2] - 1) // (columns + 1), 1), _MOST_PATHS)
    channel = np.zeros((batch, band.wanted.shape[1], array.wanted.shape[1]), complex)
    sets = np.zeros((batch, most, columns)), data.copy(), np.empty(batch, np.int64), np.empty(batch, bool)
    fit = PathFit(channel, *sets, *np.empty((6, batch)))
    _fit_each(data, noise, array, band, shapes, strengths, tuning.PATHS, fit)
    return fit


@inlined
def _is_settled(best: Candidate, observed: Observation, antennas: int) -> bool:
    """Whether few paths, with receivers to spare, leave so little that no other model is worth trying."""
    (subcarriers, receivers), count, limits = best.residual.shape, len(best.paths), observed.tuning
    if subcarriers == 1:  # Strong noise may hide a cluster. Noise that was not stated passes for a mismatch.
        quiet = best.noise + best.mismatch < limits.low_noise and (best.mismatch == 0 or observed.noise <= LEAST_NOISE)
        return quiet and receivers - 3 * count >= limits.spare_receivers
    # A band shows what is noise. Errors of calibration may be left too.
    allowed = limits.calibration_error * (1 - receivers / antennas)
    return limits.receivers_per_path * count <= receivers and best.mismatch <= allowed


@inlined
def _shrink_faint_sides(paths: np.ndarray, balance: int, floor: float) -> None:
    """A path that lies in one polarisation would otherwise put noise into the other. `floor` is a mean power."""
    for p in range(len(paths)):
        angle = np.pi / 4 + np.pi / 2 * paths[p, balance]
        one, other, power = np.sin(angle), np.cos(angle), paths[p, 0] ** 2 + paths[p, 1] ** 2
        kept = max(1 - (floor / (power * min(one**2, other**2) + 1e-300)) ** 2, 0.0)
        one, other = (one * kept, other) if one**2 < other**2 else (one, other * kept)
        paths[p, balance] = math.atan2(one, other) * 2 / np.pi - 0.5
        for c in range(2):
            paths[p, c] *= math.hypot(one, other)


@inlined
def _average(pool: list, array: Axis, band: Axis, limits: tuning.PathTuning, channel: np.ndarray) -> float:
    """Add the sets to a zero `channel`, weighted by evidence, and return the squared error to expect of one entry.

    That is the best set's own, and how far the others pull from it. A band's rivals differ only in noise, unless a
    comb hears them, and a mismatch is left to the diffuse model.
    """
    best, total, count = pool[0], 0.0, 0
    in_doubt = best.mismatch == 0 and (len(best.residual) == 1 or array.has_comb)
    for other in pool:
        behind = other.neg_log_evidence - best.neg_log_evidence
        if not count or (in_doubt and behind < limits.rivals):
            total, count = total + np.exp(-behind), count + 1
    pull, error = np.zeros(channel.shape, np.complex128), 0.0
    for index in range(count):
        paths, weight = pool[index].paths, np.exp(best.neg_log_evidence - pool[index].neg_log_evidence) / total
        if array.polarised:
            floor = limits.faint_side * best.noise / best.residual.size
            _shrink_faint_sides(paths, 2 + len(array.observed), floor)
        over_array, over_band = steering_vectors(paths, array.wanted, band.wanted)
        add_paths(channel, weight, paths, over_array, over_band)
        if count > 1:
            add_paths(pull, weight - (index == 0), paths, over_array, over_band)
        if index == 0:
            matrix = curvature(paths, over_array, over_band)
            for i in range(len(matrix)):
                solve(best.factor, matrix[i])
                error += matrix[i, i] / 2
    return (error + energy(pull)) / channel.size


@kernel
def _fit_each(
    data: np.ndarray,
    noise: np.ndarray,
    array: Axis,
    band: Axis,
    shapes: np.ndarray,
    strengths: np.ndarray,
    limits: tuning.PathTuning,
    fit: PathFit,
) -> None:
    for b in range(len(data)):
        observed, no_paths = Observation(data[b], noise[b], shapes, strengths, limits), fit.paths[b, :0]
        pool = [Candidate(np.inf, 0.0, noise[b], 0.0, no_paths, data[b], no_paths)]
        for attempt in range(2):
            least = search(pool, observed, array, band, fit.paths.shape[1], limits.wide_beam if attempt else 1)
            fit.settled[b] = _is_settled(pool[0], observed, array.wanted.shape[1])
            # A mismatch of which a few more paths leave little is made of paths, which a greedy search may miss.
            scattered = data.shape[1] > 1 and 0 < limits.nearly_sparse * pool[0].mismatch <= least
            if (fit.settled[b] and not array.has_comb) or scattered:
                break
        best = pool[0]
        fit.error[b] = _average(pool, array, band, limits, fit.channel[b])
        fit.noise_only[b] = as_noise(data[b].size, data[b].size, data[b].size, noise[b])[0]
        fit.neg_log_evidence[b], fit.penalty[b], fit.mismatch[b] = best.neg_log_evidence, best.penalty, best.mismatch
        fit.used[b], fit.tried[b] = len(best.paths), len(pool) - 1
        _copy(best.paths, fit.paths[b])
        _copy(best.residual, fit.residual[b])


@inlined
def _copy(values: np.ndarray, target: np.ndarray) -> None:
    """`target[: len(values)] = values` for matrices, which takes long to compile as it stands."""
    for i in range(len(values)):
        for j in range(values.shape[1]):
            target[i, j] = values[i, j]
