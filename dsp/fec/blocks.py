"""What every code does with a batch of blocks: check its shape, and scramble it."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import broadcast, finite_array
from dsp.modem.sequences import known_bytes


def payload_rows(payload: ArrayLike, size: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """(..., size) uint8 -> contiguous (blocks, size), and the shape of the batch."""
    payload = np.asarray(payload)
    if payload.dtype != np.uint8 or payload.shape[-1:] != (size,):
        raise ValueError(f"payload must be uint8 of shape (..., {size}); got {payload.dtype} {payload.shape}")
    return np.ascontiguousarray(payload).reshape(-1, size), payload.shape[:-1]


def soft_bits(llr: ArrayLike, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Real (..., *shape) -> (blocks, *shape), and the shape of the batch."""
    llr = finite_array("llr", llr, "..., bits")
    if llr.dtype.kind == "c" or llr.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"llr must be real, of shape (..., {wanted}); got {llr.dtype} {llr.shape}")
    return llr.reshape(-1, *shape), llr.shape[: -len(shape)]


def scrambling(streams: ArrayLike, batch: tuple[int, ...], count: int) -> np.ndarray:
    """(blocks, count) bits to add to the code words. Each number in `streams` has a sequence of its own."""
    streams = np.asarray(streams)
    if streams.dtype.kind not in "iu":
        raise ValueError(f"streams must be whole numbers, not {streams.dtype}")
    numbers = broadcast("streams", streams, batch).ravel().tolist()
    return np.array([scrambler(number, count) for number in numbers], np.uint8).reshape(len(numbers), count)


@lru_cache(maxsize=128)
def scrambler(stream: int, count: int) -> np.ndarray:
    """(count,) bits of one stream's sequence, which nobody may change."""
    return np.unpackbits(known_bytes(f"scrambler {stream}", -(-count // 8)), count=count)
