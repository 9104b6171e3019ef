"""Scores a finished frame against the simulator's truth. Nothing that processes samples imports this."""

from dsp.metrics import aligned_nmse
from testbed.config import Config
from testbed.results import FrameResult
from testbed.simulation import build_truth


class Scorer:
    """Adds the true channel and the transfer's NMSE to the frames of a simulated run; does nothing for boards."""

    def __init__(self, config: Config) -> None:
        self._truth, self._subcarriers = build_truth(config), config.ofdm.subcarriers

    def score(self, result: FrameResult) -> None:
        """Compare the transferred channel with the true one at the moment that it was used."""
        transferred = result.downlink_channel
        if self._truth is None or transferred is None or result.downlink_time is None:
            return
        result.true_channel = self._truth.downlink(result.metrics.frame, result.downlink_time)
        users = transferred.any(axis=(1, 2)) & result.true_channel.any(axis=(1, 2))
        if users.any():
            nmse = aligned_nmse(transferred[users], result.true_channel[users], self._subcarriers)
            result.metrics.nmse = float(nmse.mean())
