"""How far the plane-wave transfer may be relied on, and when it is worth computing."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np

from dsp.csi import ChannelEstimate
from dsp.fusion import tuning
from dsp.mimo.error import total_error_var
from dsp.motion.ageing import change_between
from dsp.motion.alignment import mean_power


class TransferTrust:
    """A transfer is held to its own expected error, to the soundings, and to the chains' ratios.

    After each failure in a row it rests for twice as many frames, since it is slowest where it fails.
    """

    def __init__(self, users: int, transmit_only: np.ndarray) -> None:
        """`transmit_only` (M,) marks the antennas that only transmit."""
        self._transmit_only = transmit_only
        self._failures, self._rest = np.zeros((2, users), int)
        self._mismatch = 0.0
        """The share of its amplitude that the last sounding did not bear out."""
        self.chains_differ = False
        """So widely that the array holds no plane wave."""
        self.suspended: int | None = None
        """Frames for which it gives way to the measurement of the ratios. That happens once at the most."""

    @property
    def discredited(self) -> bool:
        """Whether reports have shown that it does not work on this array, or have yet to show that it may."""
        return bool(self.suspended) or self.chains_differ or (1 - self._mismatch) ** 2 <= tuning.LEAST_EXPLAINED

    @property
    def due(self) -> np.ndarray:
        """(K,) whose channel to transfer in this frame."""
        return self._rest == 0

    @property
    def doubtful(self) -> np.ndarray:
        """(K,) whose transfer has failed so often that it is not worth holding the downlink up for."""
        return self._failures > 1

    def next_frame(self) -> None:
        """Count a frame off every rest."""
        self._rest -= self._rest > 0
        if self.suspended:
            self.suspended -= 1

    def take_ratio(self, ratio: np.ndarray) -> None:
        """Judge the calibration by the (F, N) ratios, which have unit power and are equal on a calibrated array."""
        by_chance, self.suspended = 1 / ratio.shape[1], 0
        self.chains_differ = bool(np.mean(np.abs(ratio.mean(axis=1)) ** 2) < (1 + by_chance) / 2 - 1e-6)

    def check(
        self, users: np.ndarray, transfer: ChannelEstimate, sounding: ChannelEstimate, subcarriers: np.ndarray
    ) -> None:
        """Compare the transfers of the users that a (K,) mask marks with their soundings of the same time."""
        others, error_var = self._transmit_only, total_error_var(transfer)
        users = users & _knows_enough(transfer.channel, error_var, others)
        if users.any() and others.any():
            explained, unknown = _powers_at(transfer.channel, error_var, others)
            sounded = sounding.channel[..., others], total_error_var(sounding)[:, others].mean(axis=1)
            change, _ = change_between(transfer.channel[..., others], np.zeros(len(users)), *sounded, subcarriers)
            excess = 1 - np.sqrt((1 - change) * (explained + unknown) / (explained + 1e-300))
            self._mismatch = max(median_low(excess[users]), 0.0)  # A fault of the array shows in most users.

    def check_beams(self, misfits: Sequence[float], frames: int) -> None:
        """Take the share of each report of beams that the estimate did not predict.

        If that is large, the chains may be to blame. Only beams from the two-way antennas alone can tell, so the
        transfer stands back until they have, or for so many `frames`.
        """
        if self.suspended is None and misfits and median_low(misfits) > tuning.BORNE_OUT:
            self.suspended = frames + 1

    def admit(self, users: np.ndarray, transfer: ChannelEstimate) -> tuple[np.ndarray, ChannelEstimate]:
        """Those of a (K,) mask whose transfer has something to say, and the transfer with the error that it earned."""
        others, kept = self._transmit_only, 1 - self._mismatch
        lost = np.outer(mean_power(transfer.channel[..., others]) * (1 - kept**2), others)
        shrunk = transfer.channel * np.where(others, kept, 1).astype(np.float32)
        transfer = replace(transfer, channel=shrunk, error_var=transfer.error_var + lost)
        admitted = users & _knows_enough(transfer.channel, total_error_var(transfer), others)
        failed = users & ~admitted & self.due
        self._rest[failed] = np.minimum(2 ** self._failures[failed], tuning.LONGEST_REST)
        self._failures = np.minimum(self._failures * ~admitted + failed, tuning.LONGEST_REST.bit_length())
        return admitted, transfer


def _powers_at(channel: np.ndarray, error_var: np.ndarray, antennas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,) of a (K, F, M) estimate and of its (K, M) error, at the antennas that an (M,) mask marks."""
    return mean_power(channel[..., antennas]).astype(float), error_var @ antennas / max(antennas.sum(), 1)


def _knows_enough(channel: np.ndarray, error_var: np.ndarray, transmit_only: np.ndarray) -> np.ndarray:
    explained, unknown = _powers_at(channel, error_var, transmit_only)
    return explained >= tuning.LEAST_EXPLAINED * (explained + unknown)


def joined(
    channel: np.ndarray, error_var: np.ndarray, transfer: ChannelEstimate, transmit_only: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Kalman update of a (K, F, M) channel with a (K, M) error by a transfer."""
    transfer_var, explained = total_error_var(transfer), mean_power(transfer.channel[..., transmit_only])[:, None]
    # A transfer is shrunk toward zero. With that undone, an antenna of which it knows nothing counts for nothing.
    growth = 1 + transfer_var / (explained + 1e-30)
    kalman_gain = error_var / (error_var + transfer_var * growth + 1e-300) * (transmit_only & transfer.channel.any(1))
    channel = channel + kalman_gain[:, None] * (transfer.channel * growth[:, None] - channel)
    # At the two-way antennas both rest on the same pilots, so the better one serves.
    better = ~transmit_only & (transfer_var < error_var)
    return np.where(better[:, None], transfer.channel, channel), np.where(
        better, transfer_var, error_var * (1 - kalman_gain)
    )
