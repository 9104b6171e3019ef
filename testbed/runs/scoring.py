"""Scores a finished frame against the simulator's truth. Nothing that processes samples imports this."""

import numpy as np

from dsp.metrics import aligned_nmse
from testbed.config import Config
from testbed.link.results import FrameResult
from testbed.radios.simulation import build_truth


class Scorer:
    """Adds the true channel and the transfer's NMSE to the frames of a simulated run; does nothing for boards."""

    def __init__(self, config: Config) -> None:
        self._truth, self._subcarriers = build_truth(config), config.ofdm.subcarriers

    def score(self, result: FrameResult) -> None:
        """Compare the transferred channel with the true one at the moment that it was used."""
        if self._truth is not None and result.downlink_time is not None:
            result.true_channel = self._truth.downlink(result.metrics.frame, result.downlink_time)
            result.metrics.nmse = transfer_nmse(result.downlink_channel, result.true_channel, self._subcarriers)


def transfer_nmse(transferred: np.ndarray | None, truth: np.ndarray | None, subcarriers: np.ndarray) -> float | None:
    """Mean linear NMSE over the users that have both (users, F, M) channels."""
    if transferred is None or truth is None:
        return None
    users = transferred.any(axis=(1, 2)) & truth.any(axis=(1, 2))
    return float(aligned_nmse(transferred[users], truth[users], subcarriers).mean()) if users.any() else None
