"""Chebyshev interpolation of a phasor, exp(j turn x) for x from -1 to 1, which lets a few terms stand for many."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

_TOLERANCE = 1e-4
"""Of the phasor's amplitude, at the worst."""


def node_count(turn: float) -> int:
    """The fewest nodes that follow a phasor which turns by up to `turn` radians to each side."""
    count = 1
    # The error of n nodes is at most 2 (turn / 2)^n / n!.
    while turn and count * math.log(turn / 2) - math.lgamma(count + 1) > math.log(_TOLERANCE / 2):
        count += 1
    return count


@lru_cache(maxsize=64)
def nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """(count,) nodes, and the (count, count) matrix that turns `polynomials` at a point into the nodes' weights."""
    points = chebpts1(count)
    return points, np.linalg.inv(chebvander(points, count - 1)).T.astype(np.float32)


def polynomials(points: np.ndarray, count: int) -> np.ndarray:
    """(count, ...) float32: the first Chebyshev polynomials at (...) points. `chebvander` is several times slower."""
    values = np.empty((count, *points.shape), np.float32)
    values[0], values[1:2] = 1, points
    twice = 2 * values[1:2]
    for order in range(2, count):
        np.multiply(twice[0], values[order - 1], out=values[order])
        values[order] -= values[order - 2]
    return values


def weights(points: np.ndarray, count: int) -> np.ndarray:
    """(count, ...) share of each node in the value at (...) points."""
    return (nodes(count)[1] @ polynomials(points.ravel(), count)).reshape(count, *points.shape)


@lru_cache(maxsize=32)
def across(length: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For the samples 0 to `length` - 1: the (count,) places of the nodes, and their (count, 2 length) weights.

    Each weight stands twice, for the real and the imaginary part of a sample.
    """
    return (nodes(count)[0] + 1) * (length - 1) / 2, weights(np.linspace(-1, 1, length), count).repeat(2, axis=1)
