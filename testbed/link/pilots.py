"""The P, L and C slots: what is sent in them, and the channel estimates that come out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dsp.delay import smooth_band
from dsp.mimo.estimation import estimate_channel, fill_band
from dsp.modem.equalisation import smooth_phase
from dsp.modem.sequences import known_symbols
from testbed.link.exchange import Exchange
from testbed.link.layout import QUIET_SYMBOLS, Layout


@dataclass(frozen=True)
class Comb:
    """Least-squares estimates of the users whose pilots share the same subcarriers."""

    users: np.ndarray
    subcarriers: np.ndarray
    channel: np.ndarray
    """(users, subcarriers, N)."""
    noise_var: np.ndarray
    """(users,)."""


@dataclass(frozen=True)
class Sounded:
    """One terminal's report of a sounding."""

    channel: np.ndarray
    """(F, M) from the DACs."""
    error_var: float
    """Of one entry of that."""
    noise_var: float
    """Of the terminal's receiver, in the same units."""

    @property
    def nmse(self) -> float:
        """The report's own error, linear."""
        return self.error_var / (float(np.mean(np.abs(self.channel) ** 2)) + self.error_var + 1e-300)


def uplink_noise(layout: Layout, slots: str, grid: np.ndarray) -> float:
    """Noise variance in an (N, symbols, F) grid, from its N slots and its quiet end."""
    quiet = [grid[:, symbols] for symbols in [*layout.where(slots, "N"), slice(-QUIET_SYMBOLS, None)]]
    return float(np.mean(np.abs(np.concatenate(quiet, axis=1)) ** 2))


def read_pilots(layout: Layout, slots: str, heard: Mapping[int, np.ndarray], noise_var: float) -> list[Comb]:
    """Estimate the users from the (N, symbols, F) grid in which each arrived, averaging the burst's P slots."""
    users, combs = np.array(list(heard), int), []
    starts = np.array([symbols.start for symbols in layout.where(slots, "P")])
    for rows, symbols, places in layout.pilots.groups(list(heard)):
        repeats = np.stack(
            [heard[user][:, starts + at][..., places].T for user, at in zip(users[rows], symbols, strict=True)]
        )
        turn = np.einsum("kfrn,kfn->kr", repeats, repeats[:, :, -1].conj())
        pilots = np.mean(repeats * np.exp(-1j * np.angle(turn))[:, None, :, None], axis=2)
        channel, left = estimate_channel(pilots, layout.pilots.known[places], noise_var / len(starts))
        combs.append(Comb(users[rows], layout.subcarriers[places], channel, left))
    return combs


def on_every_subcarrier(layout: Layout, combs: list[Comb], users: int, estimator: str) -> np.ndarray:
    """The (users, F, N) uplink channel; zero for users that sent no pilot."""
    channel = np.zeros((users, len(layout.subcarriers), combs[0].channel.shape[-1]), np.complex64)
    for comb in combs:
        channel[comb.users], _ = fill_band(
            comb.channel, comb.subcarriers, comb.noise_var, layout.subcarriers, estimator
        )
    return channel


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


def sound(exchange: Exchange, layout: Layout, label: str, slots: str, terminals: Sequence[int]) -> dict[int, Sounded]:
    """Sound all M transmitters, and take each terminal's report.

    The antennas take turns, so a terminal's phase wander would pass for their own. The beacon's antennas therefore
    hold steady tones throughout, against which it is taken out.
    """
    antennas, count = range(layout.antennas), layout.sounding.symbols
    tones = known_symbols("sounding tones", (count, len(layout.tones)))
    grid = layout.empty_grid(slots, len(antennas))
    grid[:, :count] = layout.sounding.grid(antennas) * layout.sounding_boost
    grid[np.resize(layout.beacon_antennas, len(layout.tones)), :count, layout.tones] = tones.T * layout.sounding_boost
    heard = exchange.downlink(label, slots, antennas, grid, terminals) if terminals else {}
    if not heard:
        return {}

    grids = np.stack(list(heard.values()))
    noise_var = np.mean(np.abs(grids[:, -QUIET_SYMBOLS:]) ** 2, axis=(1, 2))
    steady = grids[:, :count, layout.tones] * tones.conj()
    strongest = np.linalg.svd(steady, full_matrices=False)
    tone_power = strongest.S[:, 0] ** 2 / count + 1e-30
    grids = grids[:, :count] * smooth_phase(strongest.U[..., 0], noise_var / tone_power / 2).conj()[..., None]

    channel = np.empty((len(grids), len(layout.subcarriers), len(antennas)), np.complex64)
    error_var, pilot_var = np.zeros(len(grids)), noise_var / layout.sounding_boost**2
    for rows, symbols, places in layout.sounding.groups(antennas):
        pilots = grids[:, symbols][..., places] * layout.sounding.known[places].conj() / layout.sounding_boost
        smoothed, error = smooth_band(pilots, layout.subcarriers[places], pilot_var, layout.subcarriers)
        channel[..., rows] = smoothed.mT
        error_var += error * len(rows) / len(antennas)
    return {
        terminal: Sounded(channel[at], float(error_var[at]), float(noise_var[at])) for at, terminal in enumerate(heard)
    }
