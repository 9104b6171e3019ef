"""How fast each path turns against the others, learnt from frame to frame, and the channel that this foresees."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.transfer.auto import tuning
from dsp.transfer.result import Paths, Transfer, wrap


@dataclass
class Turning:
    """One frame's P paths, with their rates of turning."""

    found: Transfer
    time: float
    receivers: np.ndarray  # (N, 2) their columns and rows
    pilots: np.ndarray  # (S,) subcarriers
    rate: np.ndarray = field(init=False)  # in radians per second, up to one that all share
    rate_var: np.ndarray = field(init=False)  # infinite for a path seen once

    def __post_init__(self) -> None:
        self.paths = cast(Paths, self.found.paths)
        self.rate, self.rate_var = np.zeros(len(self.paths.gain)), np.full(len(self.paths.gain), np.inf)

    @cached_property
    def gain(self) -> np.ndarray:
        """At the middle of the receivers and the band, where errors of angle and delay do not turn it; of unit norm."""
        turns = self.paths.frequency @ np.rint(self.receivers.mean(axis=0))
        turns += np.asarray(self.paths.delay) * np.rint(self.pilots.mean())
        gain = self.paths.gain / (abs(self.paths.gain).max() or 1) + 1e-15
        return gain / np.linalg.norm(gain) * np.exp(-2j * np.pi * turns)

    @property
    def phase_var(self) -> np.ndarray:
        """Of each gain, and of its log magnitude. The error falls evenly on the unknowns, of which a phase is one."""
        return (np.asarray(self.found.expected_nmse) + 1e-12) / (3 * len(self.gain) * abs(self.gain) ** 2)

    def follow(self, last: "Turning") -> bool:
        """Take the rates of the paths that the `last` frame had too, and say whether its rates foresaw this one."""
        old, new = self._pairs(last)
        if len(new) < 2:  # One path has nothing to turn against.
            return False
        power = abs(self.gain[new]) ** 2
        ratio, phase_var = self.gain[new] / last.gain[old], self.phase_var[new] + last.phase_var[old]
        if (ports := self.paths.polarisation) is not None:  # A phase may lie in the gain or in these.
            ratio *= np.exp(1j * np.angle(np.vecdot(np.asarray(last.paths.polarisation)[old], ports[new])))
        growth = np.log(abs(ratio))
        growth -= np.average(growth, weights=power)
        if np.average(growth**2 - 9 * phase_var, weights=power) > tuning.MOST_GROWTH:
            return False

        elapsed = self.time - last.time
        predicted, predicted_var = last.rate[old] * elapsed, last.rate_var[old] * elapsed**2
        known = np.isfinite(predicted_var)
        weights = power * known if known.any() else power
        turn, innovation = (_relative_phase(ratio * np.exp(-1j * guess), weights) for guess in (0, predicted))
        proven = weights @ innovation**2 <= weights @ turn**2  # The last rates did no worse than standing still.
        predicted_var = predicted_var + (tuning.RATE_DRIFT * predicted) ** 2
        kalman_gain = np.where(innovation**2 > 9 * (phase_var + predicted_var), 1, 1 / (1 + phase_var / predicted_var))
        self.rate[new] = (predicted + kalman_gain * innovation if proven else turn) / elapsed
        self.rate_var[new] = (kalman_gain if proven else 1) * phase_var / elapsed**2
        return bool(proven and known.sum() > 1)

    def _pairs(self, last: "Turning") -> tuple[np.ndarray, ...]:
        """The indices in `last` and here of the paths that are in both."""
        moved = wrap(last.paths.frequency[:, None] - self.paths.frequency) * np.ptp(self.receivers, axis=0)
        apart = np.hypot(moved[..., 0], moved[..., 1])
        if np.count_nonzero(apart < tuning.SAME_PATH) > 1:
            shift = np.asarray(self.paths.delay) - np.asarray(last.paths.delay)[:, None]
            surest = np.argmax(np.outer(abs(last.gain), abs(self.gain)) * (apart < tuning.SAME_PATH))
            apart = np.hypot(apart, wrap(shift - shift.flat[surest]) * np.ptp(self.pilots))
            apart[(apart > apart.min(axis=0)) | (apart > apart.min(axis=1)[:, None])] = np.inf
        return np.nonzero(apart < tuning.SAME_PATH)

    def after(self, horizon: float, wanted: np.ndarray, geometry: ArrayGeometry) -> Transfer:
        """The channel on the `wanted` subcarriers, so many seconds later."""
        now, known, share = self.found.channel, np.isfinite(self.rate_var), abs(self.gain) ** 2
        rate = np.where(known, self.rate - np.average(self.rate[known], weights=share[known]), 0)
        gain = self.paths.gain * np.exp(1j * rate * horizon)
        over_band = (gain - self.paths.gain) * np.exp(-2j * np.pi * np.outer(wanted, np.asarray(self.paths.delay)))
        change = over_band @ self.paths.waves(geometry) * (now != 0)  # The unknowable stays zero.
        ageing = share[known] @ np.minimum(self.rate_var[known] * horizon**2, 1)
        expected_nmse = np.asarray(min(self.found.expected_nmse + ageing, 1))
        return Transfer(now + change.astype(now.dtype), replace(self.paths, gain=gain), expected_nmse)


def _relative_phase(ratio: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The phases of `ratio` about their weighted mean."""
    phase = np.angle(ratio / ratio[weights.argmax()])
    return phase - np.average(phase, weights=weights)
