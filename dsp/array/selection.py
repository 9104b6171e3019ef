"""Which N of the M antennas get a receiver."""

from itertools import cycle
from numbers import Integral

import numpy as np
import scipy.fft

from dsp.array.geometry import ArrayGeometry, as_geometry

SELECTIONS = ("random", "successive", "comb", "designed")
_OVERSAMPLING = 4
_STEPS, _CANDIDATES = 1500, 16
_SIDE_LOBE_WEIGHT = 0.25
"""A decibel of side lobe is worth this many decibels of the bound."""


def select_receivers(
    antennas: int | ArrayGeometry, receivers: int, method: str, seed: int | np.random.Generator = 0, group: int = 1
) -> np.ndarray:
    """(N,) ascending indices of the receiving antennas, in whole boards of `group` adjacent ones.

    `random`, `successive` and `comb` are the paper's. `designed` anneals a layout for a low bound and low side lobes
    together, and is the same for every seed. Off a grid, it spreads the receivers far apart. Two polarisations get
    half of the receivers each.

    Source: Yang, Jin, Li and Li, "Asymmetrical Uplink and Downlink Transceivers in Massive MIMO Systems".

    Example:
        >>> select_receivers(16, 4, "comb").tolist(), select_receivers(16, 4, "comb", group=2).tolist()
        ([0, 4, 8, 12], [0, 1, 8, 9])
    """
    geometry = as_geometry(antennas, any_shape=True)
    if not isinstance(group, Integral) or group < 1 or geometry.panel.antennas % group:
        each = " of each polarisation" if geometry.polarisations > 1 else ""
        raise ValueError(f"group must divide the {geometry.panel.antennas} antennas{each}; got {group!r}")
    if not isinstance(receivers, Integral) or not 1 <= receivers <= geometry.antennas or receivers % group:
        raise ValueError(f"receivers must be a multiple of {group} from 1 to {geometry.antennas}; got {receivers!r}")
    boards, rng = geometry.panel.antennas // group, np.random.default_rng(seed)
    counts = [len(share) for share in np.array_split(range(receivers // group), geometry.polarisations)]
    match method:
        case "random":
            picked = [rng.choice(boards, count, replace=False) for count in counts]
        case "successive":
            picked = [np.arange(count) for count in counts]
        case "comb":
            picked = [np.arange(count) * boards // max(count, 1) for count in counts]
        case "designed" if geometry.is_grid:
            picked = _annealed(geometry, boards, counts)
        case "designed":
            picked = [_spread(geometry.panel, boards, max(counts))[:count] for count in counts]
        case _:
            raise ValueError(f"unknown selection {method!r}; choose from {', '.join(SELECTIONS)}")
    chosen = np.concatenate([polarisation * boards + np.sort(own) for polarisation, own in enumerate(picked)])
    return (chosen[:, None] * group + np.arange(group)).ravel()


def side_lobes(masks: np.ndarray, geometry: ArrayGeometry) -> np.ndarray:
    """(..., directions) power, 1 at the peak, outside the full array's main lobe, for (..., M) masks of receivers."""
    sides = (geometry.rows, geometry.columns)
    sizes = [side * _OVERSAMPLING if side > 1 else 1 for side in sides]
    panels = masks.reshape(*masks.shape[:-1], *geometry.shape).astype(np.float32)
    pattern = np.sum(np.abs(scipy.fft.rfft2(panels, sizes)) ** 2, axis=-3)  # Polarisations add in power.
    up, along = np.abs(scipy.fft.fftfreq(sizes[0])) * sides[0], scipy.fft.rfftfreq(sizes[1]) * sides[1]
    return pattern[..., (up[:, None] >= 1) | (along >= 1)] / pattern[..., 0, :1]


def one_path_bound(masks: np.ndarray, geometry: ArrayGeometry) -> np.ndarray:
    """(...) Cramer-Rao NMSE of one path at an SNR of 1, for (..., M) masks, taking rows and columns as independent.

    The path is equally strong in both polarisations, each of which has a gain of its own.
    """
    panels = masks.reshape(*masks.shape[:-1], geometry.polarisations, -1)
    count = np.maximum(panels.sum(axis=-1), 1e-9)
    bound = np.mean(1 / count, axis=-1)
    for positions in geometry.panel.positions.T:
        if spread := positions.var():
            centred = positions - positions.mean()
            shift = panels @ centred / count
            leverage = np.maximum(panels @ centred**2 - count * shift**2, 1e-9 * spread * count).sum(axis=-1)
            bound = bound + np.mean(spread + shift**2, axis=-1) / (2 * leverage)
    return bound


def _spread(geometry: ArrayGeometry, boards: int, chosen: int) -> np.ndarray:
    """The board farthest from the middle, and then always the one farthest from those that are picked."""
    positions = geometry.offsets.reshape(boards, -1, 3).mean(axis=1)
    picked, nearest = [np.argmax(np.linalg.norm(positions - positions.mean(axis=0), axis=1))], np.full(boards, np.inf)
    while len(picked) < chosen:
        nearest = np.minimum(nearest, np.linalg.norm(positions - positions[picked[-1]], axis=1))
        nearest[picked] = -1
        picked.append(np.argmax(nearest))
    return np.array(picked)


def _annealed(geometry: ArrayGeometry, boards: int, counts: list[int]) -> list[np.ndarray]:
    """Each step moves one board's receivers, to the best of a few free places if that is not much worse."""
    rng = np.random.default_rng(0)
    layout = np.array([rng.permutation(boards) < count for count in counts])
    best, least, cost = layout, np.inf, np.inf
    movable = [polarisation for polarisation, count in enumerate(counts) if 0 < count < boards]
    for temperature, own in zip(np.geomspace(0.05, 0.002, _STEPS), cycle(movable)):
        positions = rng.permutation(np.flatnonzero(~layout[own]))[:_CANDIDATES]
        trials = np.tile(layout, (len(positions), 1, 1))
        trials[:, own, rng.choice(np.flatnonzero(layout[own]))] = False
        trials[np.arange(len(positions)), own, positions] = True
        masks = trials.reshape(len(trials), -1).repeat(geometry.antennas // layout.size, axis=1)
        # A high norm is led by the worst lobe, yet still rewards lowering the next worst.
        lobes = np.linalg.norm(side_lobes(masks, geometry), 6, axis=-1) + 1e-6
        costs = 10 * np.log10(one_path_bound(masks, geometry) * lobes**_SIDE_LOBE_WEIGHT)
        if costs.min() < cost + temperature * rng.exponential():
            layout, cost = trials[np.argmin(costs)], costs.min()
        if cost < least:
            best, least = layout, cost
    return [np.flatnonzero(own) for own in best]
