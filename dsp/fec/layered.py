"""Layered belief propagation on a lifted graph, in 16-bit integers, sixteen checks at a time.

A check combines its three least reliable inputs by the box-plus rule and ignores the rest (the lambda-min rule of
Guilloud, Boutillon and Danger), which costs about as much as min-sum and loses far less at low rates.

A column's beliefs are stored twice over, end to end, in the rotation of the row that wrote them last. Any other
rotation is then one contiguous read. Lanes beyond the lifting size repeat the first ones, so no size needs a tail loop.
"""

from typing import Any, NamedTuple

import numpy as np

from dsp.compiled import kernel, step
from dsp.fec.graph import CORE_ROWS, LiftedGraph
from dsp.fec.lanes import LANES, any_negative, load, maximum, minimum, splat, store, where_equal

_UNIT = 40.0
"""Integer steps in a log-likelihood ratio of 1."""
# No sum overflows, since a column has at most 30 checks. A check can overrule any received bit, but no filler bit.
_MAX_RECEIVED, _MAX_MESSAGE, _FILLER = 900, 1023, 2000
_KNEE, _KNEE_SHIFT = 128, 9
"""log(1 + exp(-x)) is taken as the parabola (knee - x)^2 / (4 knee), and as zero beyond the knee."""


class Schedule(NamedTuple):
    """The rows that a decoder visits, with each edge's places in the store of beliefs."""

    lifting: int
    padded: int
    """The lifting size, rounded up to whole vectors. A column takes twice that in the store."""
    row_starts: np.ndarray
    reads: np.ndarray
    """(edges,) where its row finds the column, as the row before left it."""
    writes: np.ndarray
    """(edges,) where the column begins."""
    checks: np.ndarray
    """(edges,) as `reads`, but between iterations."""
    columns: np.ndarray
    """Those that any of the rows touches."""
    rotations: np.ndarray
    """(all columns,) of each between iterations."""


def plan(graph: LiftedGraph, positions: np.ndarray) -> Schedule:
    """The schedule for soft bits at some places of the code word. A row whose own parity is absent tells nothing."""
    lifting, degrees = graph.lifting, np.diff(graph.row_starts)
    useful = np.bincount(positions // lifting, minlength=graph.width)[graph.information_columns :] > 0
    useful[:CORE_ROWS] = True
    # Sparse rows go first: they recover the punctured columns, without which the dense core rows learn nothing.
    rows = sorted(np.flatnonzero(useful), key=lambda row: degrees[row])
    edges = np.concatenate([np.arange(graph.row_starts[row], graph.row_starts[row + 1]) for row in rows])
    columns, shifts = graph.columns[edges], graph.shifts[edges]

    rotations, before = np.zeros(graph.width, np.int64), np.empty_like(shifts)
    for _ in range(2):  # The second pass starts from the rotations that an iteration leaves.
        for edge, (column, shift) in enumerate(zip(columns, shifts, strict=True)):
            before[edge], rotations[column] = rotations[column], shift
    padded = -(-lifting // LANES) * LANES
    writes = 2 * padded * columns
    reads, checks = writes + (shifts - before) % lifting, writes + (shifts - rotations[columns]) % lifting
    row_starts = np.cumsum([0, *degrees[rows]])
    indices = (each.astype(np.uint32) for each in (row_starts, reads, writes, checks))  # Unsigned is quicker.
    row_starts, reads, writes, checks = indices
    return Schedule(lifting, padded, row_starts, reads, writes, checks, np.unique(columns), rotations)


@step
def _magnitude(values: Any) -> Any:
    return maximum(values, splat(0) - values)


@step
def _box_plus(small: Any, large: Any) -> Any:
    """The reliability of the sum of two bits: small + log(1 + exp(-large - small)) - log(1 + exp(small - large))."""
    near = maximum(splat(_KNEE) - (large - small), splat(0))
    far = maximum(splat(_KNEE) - (large + small), splat(0))
    return small - ((near * near - far * far) >> splat(_KNEE_SHIFT))


@step
def _update_row(schedule: Schedule, row: int, beliefs: np.ndarray, messages: np.ndarray, work: np.ndarray) -> None:
    """One layer. Between the two passes, `messages` holds what the columns tell the checks."""
    first, last = schedule.row_starts[row], schedule.row_starts[row + 1]
    at = first * schedule.padded
    for lane in range(0, schedule.padded, LANES):
        least = second = third = splat(_MAX_MESSAGE)
        parity = splat(0)
        for edge in range(first, last):
            extrinsic = load(beliefs, schedule.reads[edge] + lane) - load(messages, at)
            store(messages, at, extrinsic)
            at += LANES
            size, parity = _magnitude(extrinsic), parity ^ extrinsic
            third = minimum(third, maximum(second, size))
            second = minimum(second, maximum(least, size))
            least = minimum(least, size)
        to_weakest = _box_plus(second, third)
        to_others = _box_plus(minimum(least, to_weakest), maximum(least, to_weakest))
        sign = parity >> splat(15)
        store(work, 3 * lane, least)
        store(work, 3 * lane + LANES, (to_weakest ^ sign) - sign)
        store(work, 3 * lane + 2 * LANES, (to_others ^ sign) - sign)

    at = first * schedule.padded
    for lane in range(0, schedule.padded, LANES):
        least = load(work, 3 * lane)
        to_weakest, to_others = load(work, 3 * lane + LANES), load(work, 3 * lane + 2 * LANES)
        for edge in range(first, last):
            extrinsic, place = load(messages, at), schedule.writes[edge] + lane
            sign = extrinsic >> splat(15)
            message = (where_equal(_magnitude(extrinsic), least, to_weakest, to_others) ^ sign) - sign
            store(messages, at, message)
            at += LANES
            store(beliefs, place, extrinsic + message)
            store(beliefs, place + schedule.lifting, extrinsic + message)


@step
def _checks_hold(schedule: Schedule, beliefs: np.ndarray) -> bool:
    """A belief of zero counts as a one: silence must not pass for the all-zero word, whose CRC is right."""
    for row in range(len(schedule.row_starts) - 2, -1, -1):
        for lane in range(0, schedule.padded, LANES):
            parity = splat(0)
            for edge in range(schedule.row_starts[row], schedule.row_starts[row + 1]):
                parity = parity ^ (load(beliefs, schedule.checks[edge] + lane) - splat(1))
            if any_negative(parity):
                return False
    return True


@step
def _quantise(llr: np.ndarray, positions: np.ndarray, combined: np.ndarray, word: np.ndarray) -> None:
    """Add up the soft bits at each place of the code word, and round them into `word`."""
    for index in range(len(combined)):
        combined[index] = 0
    for index in range(len(llr)):
        combined[positions[index]] += llr[index]
    total = np.float32(1e-30)
    for index in range(len(combined)):
        total += abs(combined[index])
    # True ratios with a mean size below 1 hardly decode. Such input is on another scale, which rounding would erase.
    scale = np.float32(_UNIT * max(1.0, min(len(llr), len(combined)) / float(total)))
    limit = np.float32(_MAX_RECEIVED)
    for index in range(len(combined)):
        value = combined[index] * scale
        value = value if value < limit else limit
        word[index] = np.int32(np.rint(value if value > -limit else -limit))


@kernel
def decode_blocks(
    schedule: Schedule,
    llr: np.ndarray,
    positions: np.ndarray,
    filler_end: int,
    iterations: int,
    together: int,
    bits: np.ndarray,
) -> np.ndarray:
    """Soft bits (blocks, n) at `positions` (n,) -> `bits` (blocks, k). Returns whether each met all its checks.

    Each `together` blocks are of use only if all do, so the rest of them are skipped once one has failed.
    """
    lifting, padded, k = schedule.lifting, schedule.padded, bits.shape[1]
    length = (schedule.columns[-1] + 1) * lifting
    combined, word = np.empty(length, np.float32), np.zeros(length + LANES, np.int16)
    beliefs = _aligned(2 * padded * len(schedule.rotations))
    messages, work = _aligned(padded * len(schedule.reads)), _aligned(3 * padded)
    tiled = np.empty(3 * padded + LANES, np.int16)
    converged = np.zeros(len(llr), np.bool_)
    for block in range(len(llr)):
        if block % together and not converged[block - 1]:
            continue
        _quantise(llr[block], positions, combined, word)
        word[k:filler_end] = _FILLER
        for column in schedule.columns:
            for start in range(0, 2 * lifting + padded, lifting):
                for lane in range(0, min(padded, 3 * padded - start), LANES):
                    store(tiled, start + lane, load(word, column * lifting + lane))
            for lane in range(0, 2 * padded, LANES):
                store(beliefs, 2 * padded * column + lane, load(tiled, schedule.rotations[column] + lane))
        messages[:] = 0

        for _ in range(iterations):
            for row in range(len(schedule.row_starts) - 1):
                _update_row(schedule, row, beliefs, messages, work)
            if _checks_hold(schedule, beliefs):
                converged[block] = True
                break

        for column in range(-(-k // lifting)):
            start = 2 * padded * column + lifting - schedule.rotations[column]
            for lane in range(0, padded, LANES):
                store(word, column * lifting + lane, load(beliefs, start + lane))
        decided = bits[block]
        for index in range(k):
            decided[index] = word[index] <= 0
    return converged


@kernel
def _aligned(size: int) -> np.ndarray:
    """(size,) int16 that starts on a vector's boundary, so that fewer accesses straddle two cache lines."""
    spare = np.empty(size + LANES, np.int16)
    start = -(np.int64(spare.ctypes.data) // 2) % LANES
    return spare[start : start + size]
