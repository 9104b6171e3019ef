"""Which N of the M antennas get a receiver."""

from numbers import Integral

import numpy as np

from dsp.geometry import ArrayGeometry, as_geometry

SELECTIONS = ("random", "successive", "comb", "designed")


def select_receivers(
    antennas: int | ArrayGeometry, receivers: int, method: str, seed: int | np.random.Generator = 0, group: int = 1
) -> np.ndarray:
    """Choose the receiving antennas."""
    geometry = as_geometry(antennas)
    boards, chosen = geometry.antennas // group, receivers // group
    if not isinstance(receivers, Integral) or not 1 <= receivers <= geometry.antennas or receivers % group:
        raise ValueError(f"receivers must be a multiple of {group} from 1 to {geometry.antennas}; got {receivers!r}")
    match method:
        case "random":
            picked = np.random.default_rng(seed).choice(boards, chosen, replace=False)
        case "successive":
            picked = np.arange(chosen)
        case "comb":
            picked = np.arange(chosen) * boards // chosen
        case _:
            raise ValueError(f"unknown selection {method!r}; choose from {', '.join(SELECTIONS)}")
    return (np.sort(picked)[:, None] * group + np.arange(group)).ravel()
