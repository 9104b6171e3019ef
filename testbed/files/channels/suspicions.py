"""What the numbers may show that no option has said: that an axis holds taps, or that the ports are crossed pairs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_RUN = 8
"""Neighbours. So many of like power that follow one another are a stretch of a frequency response."""


def looks_like_taps(sample: np.ndarray, merged: bool = False) -> bool:
    """Whether (channels, entries, antennas) has its energy in a few entries, and no stretch that is a response.

    Entries that are being `merged` as users differ in power too, so there the strong ones must also lie together.
    """
    power = np.sum(np.abs(sample) ** 2, axis=(0, 2))
    if len(power) < _RUN or sample[:, 0].size < 4 or not np.isfinite(power).all():
        return False
    power[len(power) // 2] = power[len(power) // 2 - 1]  # A spur at DC is no tap.
    at = np.flatnonzero(power)
    if len(at) < _RUN:
        return bool(at.size and at[-1] < len(power) / 2)
    strong = np.flatnonzero(power > power.max() / 5)
    if merged and np.ptp(strong) >= min(2 * len(strong), len(power) / 2):
        return False
    rows, power = sample[:, at], power[at]
    overlap = np.vecdot(rows[:, :-1], rows[:, 1:]) / np.sqrt(power[:-1] * power[1:])
    # The side lobes of a path between two taps are alike too, but alternate in sign.
    follows = (np.abs(overlap).sum(axis=0) > 0.7) & (overlap.real.sum(axis=0) > -0.5)
    runs = sliding_window_view(power, _RUN)
    smooth = sliding_window_view(follows, _RUN - 1).all(axis=1) & (runs.max(axis=1) < 3 * runs.min(axis=1))
    return bool(not smooth.any() and power.max() > 10 * np.quantile(power, 0.25))


def breaks_in_the_middle(sample: np.ndarray) -> bool:
    """Whether a line's second half does not continue its first, in (channels, subcarriers, M).

    Plane waves make each antenna a fixed combination of the few before it. That is learnt within the halves, and
    tried across the middle.
    """
    count = sample.shape[-1]
    if count % 2 or count < 8:
        return False
    half, sample = count // 2, sample[:32, :: max(1, sample.shape[1] // 16)]
    order = min(8, half // 2 if sample.shape[1] > 1 else half // 3)
    both_ways = np.concatenate([sample, sample[..., ::-1].conj()], axis=1)
    windows = sliding_window_view(both_ways, order + 1, axis=-1)
    within = np.r_[: half - order, half : count - order]
    errors = np.zeros(count - order)
    for own in windows:
        known = own[:, within].reshape(-1, order + 1)
        predictor = np.linalg.lstsq(known[:, :-1], known[:, -1], rcond=1e-3)[0]
        missed = np.mean(np.abs(own[..., :-1] @ predictor - own[..., -1]) ** 2, axis=0)
        errors += np.log(missed / np.mean(np.abs(known) ** 2) + 1e-3) / len(windows)
    # The fewer the channels, the more one place can stand out by chance.
    return bool(errors[half - order] > errors[within].max() + np.log(2) + 2 / np.sqrt(windows[..., 0, 0].size))
