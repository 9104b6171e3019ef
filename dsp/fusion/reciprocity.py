"""The ratio of each two-way antenna's transmit to its receive response, learnt from all users together.

The air is the same in both directions, so user k's report is `gain[k] * ramp[k] * ratio * pilots[k]`. Each chain's
ratio is a gain, a phase and a delay. What all chains share cannot be told from the users' own, and does no harm.
"""

import numpy as np

from dsp.csi import ChannelEstimate, CsiReport
from dsp.delay import bulk_delay, delay_ramp
from dsp.motion.alignment import best_gain, mean_power

_LEAST_ERROR = 1e-9
"""Of a channel's power. Single precision holds no more, and the filters divide by it."""
_ROUNDS = 4
_BEAM_SUBCARRIERS = 18
_BEAM_MEMORY = 0.9
"""The weight that a frame's beam reports keep in the next frame."""
_CLEAR_RATIO = 0.05
_MOST_BEAM_FRAMES = 8


class Reciprocity:
    """Turns pilots into the downlink of the two-way antennas. It takes the chains as alike until reports differ."""

    def __init__(self, receivers: int, subcarriers: np.ndarray) -> None:
        self._subcarriers = subcarriers
        self.ratio: np.ndarray = np.ones((len(subcarriers), receivers), np.complex64)
        """(F, N), of unit mean power."""
        self._power = np.ones(receivers)
        self.variance = np.zeros(receivers)
        """(N,) of its error."""

    def to_downlink(self, pilots: np.ndarray, error_var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(K, F, N) at the receivers, with a (K,) error -> from the DACs, with a (K, N) error that has the ratio's."""
        own_var = self.variance / len(self.ratio) * np.vecdot(pilots.mT, pilots.mT).real
        return pilots * self.ratio, own_var + error_var[:, None] * self._power

    def update(self, ratio: np.ndarray, variance: np.ndarray) -> None:
        """Take in an (F, N) measurement, with any common gain, phase and delay, and its (N,) error variance.

        A step that the two errors do not explain is the chains' drift, and widens the Kalman gain.
        """
        expected = self.variance + variance
        weight = expected**-0.5
        turn = np.exp(1j * np.angle(best_gain(ratio * weight, self.ratio * weight, self._subcarriers)))
        step = ratio * turn[:, None] - self.ratio
        innovation_var = np.mean(np.abs(step) ** 2, axis=0)
        level = float(np.mean(innovation_var / expected))
        moved = (level - 1) / np.mean(1 / expected) * (level > 1 + 3 / len(expected) ** 0.5)
        prior_var = self.variance + moved
        kalman_gain = prior_var / (prior_var + variance)
        ratio = self.ratio + kalman_gain * step
        self.ratio = (ratio / mean_power(ratio) ** 0.5).astype(np.complex64)
        self._power = np.mean(np.abs(self.ratio) ** 2, axis=0, dtype=float)
        self.variance = kalman_gain * variance


def measure_ratio(
    pilots: np.ndarray,
    pilots_var: np.ndarray,
    changes: np.ndarray,
    reports: np.ndarray,
    reports_var: np.ndarray,
    subcarriers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The (F, N) ratio, at unit mean power, and its (N,) error variance, by alternating least squares.

    `pilots` and `reports` are (K, F, N), with (K,) errors. Between them each user is expected to have moved by
    `changes`. One who fits worse than that counts for less, so that those at rest decide.
    """
    pilots_power, reports_power = (mean_power(each).astype(float) + 1e-300 for each in (pilots, reports))
    uplink, downlink = pilots / pilots_power[:, None, None] ** 0.5, reports / reports_power[:, None, None] ** 0.5
    least = pilots_var / pilots_power + reports_var / reports_power + changes + _LEAST_ERROR
    error = least
    first = np.argmin(least)
    ratio = np.exp(1j * np.angle(_fit_chains(uplink[first, None], downlink[first, None], np.ones(1), subcarriers)[0]))
    for _ in range(_ROUNDS):
        turned = uplink * best_gain(uplink * ratio, downlink, subcarriers)[..., None]
        ratio, information = _fit_chains(turned, downlink, 1 / error, subcarriers)
        residual = np.mean(np.abs(downlink - turned * ratio) ** 2, axis=(1, 2))
        leverage = np.mean(np.abs(turned) ** 2 / information, axis=(1, 2)) / error
        used, error = error, np.maximum(residual / np.maximum(1 - leverage, 0.05), least)
    variance = np.mean(np.abs(turned) ** 2, axis=1).T @ (error / used**2) / information**2
    power = mean_power(ratio) + 1e-300
    return ratio / power**0.5, np.clip(variance / power, _LEAST_ERROR, 1e3)


def _fit_chains(
    uplink: np.ndarray, downlink: np.ndarray, weights: np.ndarray, subcarriers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (F, N) gains and delays that best turn one (K, F, N) array into the other, and their (N,) information."""
    products = np.tensordot(weights, downlink * uplink.conj(), 1).T
    information = weights @ np.mean(np.abs(uplink) ** 2, axis=1) + 1e-30
    ramps = delay_ramp(bulk_delay(products[:, None], subcarriers), subcarriers)
    return ramps.T * np.vecdot(ramps, products) / len(subcarriers) / information, information


class BeamRatios:
    """Gathers the ratio from reports of beams that the two-way antennas sent alone, over as many frames as it takes.

    A user's S gains are `A @ ratio` up to a factor, where A holds the beams times its pilots. What `A @ ratio` has
    across the gains must therefore vanish, on each subcarrier, and the ratio is the vector that all users leave free.
    """

    def __init__(self, receivers: int, subcarriers: np.ndarray) -> None:
        self._subcarriers, self._step = subcarriers, -(-len(subcarriers) // _BEAM_SUBCARRIERS)
        self._information = np.zeros((len(subcarriers[:: self._step]), receivers, receivers), complex)
        self._constraints = 0.0

    def add(self, beams: np.ndarray, pilots: ChannelEstimate, report: CsiReport, change: float) -> None:
        """One user's pilots and its (F, S) gains of (S, F, N) beams, between which it moved by about `change`."""
        power, gains = mean_power(pilots.channel[0]), report.channel[:: self._step]
        model = (beams * pilots.channel[0] / power**0.5).transpose(1, 0, 2)[:: self._step]
        direction = gains / (np.linalg.norm(gains, axis=1)[:, None] + 1e-30)
        across = model - direction[..., None] * (direction.conj()[:, None] @ model)
        through = mean_power(model).mean() * model.shape[-1]  # The gains' power, for ratios of any phase.
        noise = pilots.error_var.mean() / power + report.error_var / mean_power(gains) * through
        self._information += across.conj().mT @ across / (noise + change + _LEAST_ERROR)
        self._constraints += len(beams) - 1

    def frames_needed(self, users: int, beams: int) -> int:
        """An ample number of frames with so many reports of so many beams; 0 if they are too few ever to tell."""
        return _MOST_BEAM_FRAMES * (users * (beams - 1) * _MOST_BEAM_FRAMES > 2 * self._information.shape[-1])

    def solve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The (F, N) ratio and its (N,) error variance, after which it starts afresh; None while they are unclear."""
        receivers = self._information.shape[-1]
        spare, fading = self._constraints - (receivers - 1), _BEAM_MEMORY
        strengths, vectors = np.linalg.eigh(self._information)
        misfit = max(1.0, strengths[:, 0].mean() * receivers / max(spare, 1))
        gaps = np.maximum(strengths[:, 1:] - strengths[:, :1], 1e-30)
        variance = misfit * np.median(np.sum(np.abs(vectors[..., 1:]) ** 2 / gaps[:, None], axis=-1), axis=0)
        found = None
        if spare > 0 and 0 < variance.max() < _CLEAR_RATIO:
            found, fading = (self._over_the_band(vectors[..., 0], int(variance.argmin())), variance), 0.0
        self._information, self._constraints = self._information * fading, self._constraints * fading
        return found

    def _over_the_band(self, ratios: np.ndarray, reference: int) -> np.ndarray:
        """Gains and delays through (some subcarriers, N) ratios, which each have a phase of their own."""
        ratios = (ratios * np.exp(-1j * np.angle(ratios[:, reference, None]))).T
        sampled = self._subcarriers[:: self._step]
        delay = bulk_delay(ratios[:, None], sampled, 0.5 / self._step)
        ratio = delay_ramp(delay, self._subcarriers).T * np.vecdot(delay_ramp(delay, sampled), ratios)
        return ratio / mean_power(ratio) ** 0.5
