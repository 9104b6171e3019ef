"""Channel state information: what pilots show, and the estimate that precoders and schedulers work from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from dsp.array.calibration import Calibration


@dataclass(frozen=True)
class SoundedBeams:
    """Beams on which the users have measured their channel, so that its error is small along them.

    Attributes:
        beams: (S, F, M) weights, as they were sent.
        error_var: (K,) of one gain that each user reported; infinite for a user that reported none.
        covers_basis: whether the reports also shrink the error's low-rank part. They do not if that is the part of
            paths which go on turning after the sounding.
    """

    beams: np.ndarray
    error_var: np.ndarray
    covers_basis: bool = True


@dataclass(frozen=True)
class ChannelEstimate:
    """A channel, how far off it may be, and the noise against which it counts.

    On every subcarrier, the true channel of user k is `channel[k]` plus an error of covariance

        C_k = diag(error_var[k]) + error_basis[k]^H error_basis[k].

    If beams V were sounded, with gains of error variance s_k, what remains of it is

        C_k - C_k V (V^H C_k V + s_k I)^-1 V^H C_k.

    Attributes:
        channel: (K, F, antennas), at any scale.
        error_var: (K, antennas), in the units of the channel squared; or any shape that broadcasts to that.
        noise_var: of one symbol at the receiver that will hear the data, in the same units.
        time: for which the estimate holds, in seconds on the array's clock.
        error_basis: (K, R, antennas) rows along which the error has further power, such as paths that turn; or None.
        sounded: the beams whose reports `channel` includes; or None.

    Example:
        >>> csi = ChannelEstimate(np.ones((3, 52, 8)), error_var=np.zeros((3, 8)), noise_var=0.01, time=0.0)
        >>> csi.of([0, 2]).channel.shape
        (2, 52, 8)
    """

    channel: np.ndarray
    error_var: np.ndarray
    noise_var: float
    time: float = 0.0
    error_basis: np.ndarray | None = None
    sounded: SoundedBeams | None = None

    def of(self, users: Sequence[int]) -> Self:
        """A copy with the rows of some users only."""
        rows = list(users)
        return replace(
            self,
            channel=self.channel[rows],
            error_var=np.broadcast_to(self.error_var, self.channel.shape[::2])[rows],
            error_basis=None if self.error_basis is None else self.error_basis[rows],
            sounded=self.sounded and replace(self.sounded, error_var=self.sounded.error_var[rows]),
        )


@dataclass(frozen=True)
class PilotEstimate:
    """Least-squares estimates of the users whose pilots share the same S subcarriers: what an estimator starts from.

    Attributes:
        users: (K,) their numbers.
        channel: (K, S, N) what each receiver heard of each user's pilot, divided by that pilot.
        error_var: (K,) of one entry of that.
        subcarriers: (S,) signed indices of the pilots.
        wanted: (F,) signed indices of all the subcarriers, on which an estimate is wanted.
        noise_var: of one received symbol. It is more than `error_var` where several pilots were averaged.
        time: of the pilots, in seconds on the array's clock.
    """

    users: np.ndarray
    channel: np.ndarray
    error_var: np.ndarray
    subcarriers: np.ndarray
    wanted: np.ndarray
    noise_var: float
    time: float

    def of(self, users: Sequence[int]) -> Self:
        """A copy with the rows of some users only, by their numbers."""
        rows = np.array([user in users for user in self.users.tolist()], bool)
        return replace(self, users=self.users[rows], channel=self.channel[rows], error_var=self.error_var[rows])


@dataclass(frozen=True, kw_only=True)
class Measurement(ChannelEstimate):
    """What the base station has measured of every user, or has been told. A user with none has a row of zeros.

    `requests` and `pilots` are (K, F, N), at the antennas and on the downlink's scale. A `sounding` is (K, F, M) from
    the DACs, and `beams` is the (K, F, S) gains of those; each row of these is in units of its user's noise.

    Attributes:
        kind: one of those four.
        frame: its number.
        times: (K,) of each user's measurement, in seconds. `time` is the latest.
        combs: of pilots, as they were before any estimator.
        chains: the calibration with which pilots were turned to the antennas, if there is one.
        beams: (S, F, M) that were sounded.
    """

    kind: Literal["requests", "pilots", "sounding", "beams"]
    frame: int = 0
    times: np.ndarray
    combs: tuple[PilotEstimate, ...] = ()
    chains: "Calibration | None" = None
    beams: np.ndarray | None = None

    @property
    def users(self) -> np.ndarray:
        """The numbers of those who have a row."""
        return np.flatnonzero(self.channel.any(axis=(1, 2)))

    def reports(self) -> "dict[int, CsiReport]":
        """Each row by its user."""
        return {k: CsiReport(self.channel[k], float(self.error_var[k, 0]), self.noise_var) for k in self.users.tolist()}


class CsiReport(NamedTuple):
    """What one terminal measured of the downlink, with a gain, a phase and a delay of its own."""

    channel: np.ndarray  # (F, M) from the DACs; or (F, S), of the beams of an R slot
    error_var: float  # of one entry of that
    noise_var: float  # of the terminal's receiver, in the same units

    @property
    def nmse(self) -> float:
        """The report's own error, linear."""
        return self.error_var / (float(np.mean(np.abs(self.channel) ** 2)) + self.error_var + 1e-300)
