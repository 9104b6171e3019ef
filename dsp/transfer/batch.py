"""Any leading axes as one batch of channels, which threads may share."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import finite_array, per_channel, receive_indices, whole_number
from dsp.transfer.result import Transfer

Method = Callable[[np.ndarray, np.ndarray, ArrayGeometry, np.ndarray], Transfer]
_Part = TypeVar("_Part")

_SHARE_ROWS = 512  # Small shares stay in the cache, and let a quick thread take over from a slow one.


class Batch:
    """Checked input as (B, N) rows, with the caller's leading axes in `shape`."""

    def __init__(
        self, uplink: ArrayLike, receive: ArrayLike, antennas: int | ArrayGeometry, noise_var: ArrayLike, workers: int
    ) -> None:
        self.workers = whole_number("workers", workers, 1, 1024)
        self.geometry = as_geometry(antennas, any_shape=True)
        self.receive = receive_indices(receive, self.geometry.antennas)
        uplink = finite_array("uplink", uplink, "..., receivers")
        if uplink.shape[-1] != len(self.receive):
            raise ValueError(
                f"uplink has shape {uplink.shape}, but its last axis must hold the {len(self.receive)} antennas "
                "that receive lists"
            )
        self.shape = uplink.shape[:-1]
        self.dtype = np.complex64 if uplink.dtype in (np.complex64, np.float32) else np.complex128
        self.uplink = np.require(uplink, np.complex128, ["C", "A", "W"]).reshape(-1, len(self.receive))
        self.noise_var = per_channel(noise_var, self.shape).ravel()

    def run(self, method: Method, rows: slice) -> Transfer:
        """Transfer some of the rows."""
        return method(self.uplink[rows], self.receive, self.geometry, self.noise_var[rows])

    def map(self, work: Callable[[slice], _Part]) -> list[_Part]:
        """The results of `work` on consecutive shares of the rows."""
        count = len(self.uplink)
        if min(self.workers, count) <= 1:
            return [work(slice(None))]
        size = min(_SHARE_ROWS, -(-count // self.workers))
        with ThreadPoolExecutor(self.workers) as pool:
            return list(pool.map(work, (slice(start, start + size) for start in range(0, count, size))))
