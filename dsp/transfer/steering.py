"""Compiled steps that the methods share.

A complex vector is held as a (2, n) array of real and imaginary parts, so that every loop runs on vector registers.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.compiled import kernel, step
from dsp.transfer.result import Paths, Transfer, wrap

# Share of the input's energy below which a residual counts as explained, even with no noise.
RESIDUAL_FLOOR = 1e-7

_MOST_TABLE_ENTRIES = 1 << 26
_LANES = 32
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(8))


class SearchGrid(NamedTuple):
    """Tables for the oversampled spatial FFT of N scattered antennas.

    The bins are cut into a power of two of equal slices. The first slice is evaluated directly, which skips the absent
    antennas, and an FFT across the slices gives the others.
    """

    positions: np.ndarray  # (K, N) of each receiver, along each of K sides of the array
    frequencies: np.ndarray  # (K, bins) in cycles per antenna, from -0.5 to 0.5
    first_slice: np.ndarray  # (N, 2, lanes) conjugate steering of each receiver
    slot: np.ndarray  # (N,) where each receiver enters the FFT, bit-reversed
    twiddle: np.ndarray  # (slices,)
    row_bins: int  # bin = first side's bin * row_bins + that of the other sides


def transfer_with(
    find_paths: Callable[..., None],
    uplink: np.ndarray,
    receive: np.ndarray,
    geometry: ArrayGeometry,
    tolerance: np.ndarray,
    oversampling: int,
    *settings: int,
) -> Transfer:
    """Run an algorithm's kernel on (B, N) `uplink`, until (B,) `tolerance` of each entry's power is unexplained."""
    grid = _receivers_grid(receive.tobytes(), geometry, oversampling)
    paths = np.zeros((*uplink.shape, 2)), np.zeros(uplink.shape, complex), np.zeros(len(uplink), np.int64)
    find_paths(uplink, np.sqrt(len(receive) * tolerance), grid, *settings, *paths)
    paths[0][:] = wrap(paths[0])
    return Transfer(_rebuild(np.ascontiguousarray(geometry.indices.T[:2], float), *paths), Paths(*paths))


@lru_cache(maxsize=16)
def _receivers_grid(receive: bytes, geometry: ArrayGeometry, oversampling: int) -> SearchGrid:
    bins = [side * oversampling if side > 1 else 1 for side in (geometry.columns, geometry.rows)]
    return search_grid(geometry.indices[np.frombuffer(receive, np.int64), :2], bins)


def search_grid(positions: np.ndarray, bins: list[int], least_lanes: int = _LANES) -> SearchGrid:
    """For (N, K) whole positions, with so many bins along each side."""
    size, first_side, order = math.prod(bins), math.prod(bins[:1]), np.zeros(1, np.int64)
    while first_side % (2 * len(order)) == 0 and size >= 2 * len(order) * least_lanes:
        order = np.concatenate([2 * order, 2 * order + 1])
    slices = len(order)
    if size // slices * max(len(positions), slices) > _MOST_TABLE_ENTRIES:
        raise ValueError(f"a search of {size} directions is too large; lower the oversampling")
    frequencies = (np.indices(bins).reshape(len(bins), size) / np.array(bins)[:, None] + 0.5) % 1 - 0.5
    phase = 2 * np.pi * positions @ frequencies[:, : size // slices]
    first_slice = np.stack([np.cos(phase), np.sin(phase)], axis=1).astype(np.float32)
    twiddle = np.exp(2j * np.pi * np.arange(slices) / slices).astype(np.complex64)
    slot = order[positions[:, :1].sum(axis=1) % slices]
    return SearchGrid(positions.T.astype(float, "C"), frequencies, first_slice, slot, twiddle, size // first_side)


@step
def scan(grid: SearchGrid, vector: np.ndarray, work: np.ndarray, power: np.ndarray) -> None:
    """Fill (bins,) `power` with the matched filter's power at every bin; `work` is (slices, 2, lanes) float32."""
    slices, _, lanes = work.shape
    for index in range(slices):
        for lane in range(lanes):
            work[index, 0, lane] = work[index, 1, lane] = 0
    for n in range(vector.shape[1]):
        real, imag = np.float32(vector[0, n]), np.float32(vector[1, n])
        table, total = grid.first_slice[n], work[grid.slot[n]]
        for lane in range(lanes):
            cosine, sine = table[0, lane], table[1, lane]
            total[0, lane] += real * cosine - imag * sine
            total[1, lane] += real * sine + imag * cosine
    butterflies(work, grid.twiddle)
    for index in range(slices):
        part = power[index * lanes :]
        for lane in range(lanes):
            part[lane] = work[index, 0, lane] * work[index, 0, lane] + work[index, 1, lane] * work[index, 1, lane]


@step
def butterflies(work: np.ndarray, twiddle: np.ndarray) -> None:
    """The unscaled inverse FFT along the first axis of (slices, 2, lanes) `work`, whose order is bit-reversed."""
    span, stride = 1, len(work) // 2
    while span < len(work):
        for pair in range(len(work) // 2):
            offset = pair & (span - 1)
            _butterfly(work[2 * pair - offset], work[2 * pair - offset + span], twiddle[offset * stride])
        span, stride = 2 * span, stride // 2


@step
def _butterfly(upper: np.ndarray, lower: np.ndarray, twiddle: complex) -> None:
    for lane in range(upper.shape[1]):
        real = twiddle.real * lower[0, lane] - twiddle.imag * lower[1, lane]
        imag = twiddle.real * lower[1, lane] + twiddle.imag * lower[0, lane]
        upper_real, upper_imag = upper[0, lane], upper[1, lane]
        upper[0, lane], upper[1, lane] = upper_real + real, upper_imag + imag
        lower[0, lane], lower[1, lane] = upper_real - real, upper_imag - imag


@step
def strongest(power_bits: np.ndarray) -> int:
    """The first bin of the highest power. Powers order as their bits do, and an integer maximum vectorises."""
    best: Any = 0
    for index in range(len(power_bits)):
        best = max(best, (np.int64(power_bits[index]) << 32) - index)
    return -best & 0xFFFFFFFF


@step
def steer(positions: np.ndarray, across: float, up: float, wave: np.ndarray) -> None:
    """Fill `wave` with `exp(-2j pi (column * across + row * up))`."""
    for n in range(positions.shape[1]):
        wave[0, n], wave[1, n] = phasor(positions[0, n] * across + positions[1, n] * up)


@step
def phasor(cycles: float) -> tuple[float, float]:
    """The parts of `exp(-2j pi cycles)`, to 1e-9. A series for the half angle vectorises, as `sin` does not."""
    cycles -= np.rint(cycles)
    sine, cosine = cycles * _series(_SINE, cycles * cycles), _series(_COSINE, cycles * cycles)
    return 1 - 2 * sine * sine, -2 * sine * cosine


@step
def _series(c: tuple[float, ...], x: float) -> float:
    """The polynomial with eight coefficients, paired so that the products need not wait for each other."""
    square = x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    high = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    return low + high * (square * square)


@step
def inner(left: np.ndarray, right: np.ndarray) -> complex:
    """`left^H right`."""
    real = imag = 0.0
    for n in range(left.shape[1]):
        real += left[0, n] * right[0, n] + left[1, n] * right[1, n]
        imag += left[0, n] * right[1, n] - left[1, n] * right[0, n]
    return complex(real, imag)


@step
def add_wave(total: np.ndarray, gain: complex, wave: np.ndarray) -> None:
    """`total += gain * wave`."""
    for n in range(total.shape[1]):
        real, imag = wave[0, n], wave[1, n]
        total[0, n] += gain.real * real - gain.imag * imag
        total[1, n] += gain.real * imag + gain.imag * real


@step
def normalise(uplink: np.ndarray, vector: np.ndarray) -> float:
    """Split (N,) `uplink` into `vector`, scaled to a peak of 1. Returns the scale, or 0 if there is nothing."""
    scale = 0.0
    for value in uplink:
        scale = max(scale, abs(value.real), abs(value.imag))
    if scale < 1e-300:
        return 0.0
    for n in range(len(uplink)):
        vector[0, n], vector[1, n] = uplink[n].real / scale, uplink[n].imag / scale
    return scale


@kernel
def _rebuild(antennas: np.ndarray, frequency: np.ndarray, gain: np.ndarray, count: np.ndarray) -> np.ndarray:
    """(B, M) channels at the (2, M) `antennas`, from the fields of `Paths`."""
    channel = np.empty((len(count), antennas.shape[1]), np.complex128)
    wave, total = np.empty(antennas.shape), np.empty(antennas.shape)
    for row in range(len(count)):
        total[:] = 0
        for path in range(count[row]):
            steer(antennas, frequency[row, path, 0], frequency[row, path, 1], wave)
            add_wave(total, gain[row, path], wave)
        for m in range(antennas.shape[1]):
            channel[row, m] = complex(total[0, m], total[1, m])
    return channel
