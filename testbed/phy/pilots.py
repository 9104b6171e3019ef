"""Pilots: the users' in the P slot, the probe's in the L slot, and those that a downlink begins with."""

from collections.abc import Mapping, Sequence

import numpy as np

from dsp.csi import PilotEstimate
from dsp.delay import smooth_band
from dsp.interference.noise import NoiseProfile, noise_floor, pilot_noise
from dsp.modem.equalisation import equalise
from dsp.motion.alignment import mean_power
from dsp.streams.joint_receiver import equalise_jointly
from testbed.frame.layout import QUIET_SYMBOLS, Layout
from testbed.phy.band import path_window

_BURST, _CLEAR = 8.0, 10.0
"""A burst of interference raises the pilots' noise by the first factor, and leaves an SNR below the second."""


def uplink_noise(layout: Layout, slots: str, grid: np.ndarray, profile: NoiseProfile | None = None) -> float:
    """Noise variance of a clean subcarrier in an (N, symbols, F) grid, from its N slots and its quiet end."""
    quiet = [grid[:, symbols] for symbols in [*layout.where(slots, "N"), slice(-QUIET_SYMBOLS, None)]]
    return noise_floor(np.concatenate(quiet, axis=1), profile)


def read_pilots(
    layout: Layout,
    slots: str,
    received: Mapping[int, np.ndarray],
    noise_var: float,
    time: float,
    profile: NoiseProfile | None = None,
) -> list[PilotEstimate]:
    """Estimate the users of one burst, who share its (N, symbols, F) grid, averaging its P slots.

    Returns an estimate for each comb of subcarriers that is in use. A user's error is what its own pilots show, if
    that is far above the noise.
    """
    users, grid, combs = np.array(list(received), int), next(iter(received.values())), []
    starts = np.array([symbols.start for symbols in layout.where(slots, "P")])
    for rows, symbols, positions in layout.pilots.groups(list(received)):
        repeats = grid[:, (symbols[:, None] + starts)[..., None], positions].transpose(1, 3, 2, 0)
        pilots = repeats[:, :, 0]
        if len(starts) > 1:
            turn = np.einsum("kfrn,kfn->kr", repeats, repeats[:, :, -1].conj())
            pilots = np.mean(repeats * np.exp(-1j * np.angle(turn))[:, None, :, None], axis=2)
        channel = pilots * layout.pilots.known[positions, None].conj()
        error_var, subcarriers = np.full(len(rows), noise_var / len(starts)), layout.subcarriers[positions]
        if profile and profile.shape is not None:
            mended, left = profile.mended(channel.mT, positions)
            channel, error_var = mended.mT, error_var * left.mean()
        error_var = pilot_noise(channel, subcarriers, path_window(layout), error_var)
        combs.append(PilotEstimate(users[rows], channel, error_var, subcarriers, layout.subcarriers, noise_var, time))
    return combs


def was_hit(combs: Sequence[PilotEstimate]) -> bool:
    """Whether a burst of interference spoilt some user's pilots, though it spared the quiet symbols."""
    return any(
        (comb.error_var > np.maximum(_BURST * comb.noise_var, mean_power(comb.channel) / _CLEAR)).any()
        for comb in combs
    )


def equalise_streams(
    layout: Layout, grids: np.ndarray, pilots: np.ndarray, rank: int, noise: Sequence[NoiseProfile | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Equalise (users, [antennas,] 2 + symbols, F) from the (users, 2, F) pilots that it starts with.

    A user with one antenna, and noise that is not white, mends those first, in place. Returns (users, [rank,]
    symbols, F) symbols, and their (users, [rank,] F) error variance.
    """
    if grids.ndim > 3:
        return equalise_jointly(grids, pilots, layout.subcarriers, rank)
    positions, count, coloured = np.arange(grids.shape[-1]), pilots.shape[1], []
    for row, profile in enumerate(noise):
        if profile and profile.shape is not None:
            gains, left = profile.mended(grids[row, :count] * pilots[row].conj(), positions)
            grids[row, :count] = gains * pilots[row]
            coloured.append((row, profile.shape, profile.floor, np.mean(np.abs(gains) ** 2, axis=0), left))
    symbols, error_var = equalise(grids, pilots, layout.subcarriers)
    for row, shape, floor, power, left in coloured:  # The noise that is left in a pilot would pass for gain.
        error_var[row] += floor * (shape - 1) / np.maximum(power - floor * left, 0.1 * power + 1e-30)
    return symbols, error_var


def probe_grid(layout: Layout, slots: str) -> np.ndarray:
    """(symbols, F) that a probe sends: its pilot in each L slot."""
    grid = layout.empty_grid(slots, 1)[0]
    for symbols in layout.where(slots, "L"):
        grid[symbols] = layout.pilots.known
    return grid


def read_probe(layout: Layout, slots: str, grid: np.ndarray) -> np.ndarray:
    """(F, N) channel from the probe, out of the last L slot of an (N, symbols, F) grid."""
    pilots = grid[:, layout.where(slots, "L")[-1].start] * layout.pilots.known.conj()
    noise_var = np.array([uplink_noise(layout, slots, grid)])
    return smooth_band(pilots[None], layout.subcarriers, noise_var, layout.subcarriers)[0][0].T
