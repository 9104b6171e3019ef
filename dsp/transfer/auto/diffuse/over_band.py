"""The diffuse model across a band, and the linear filter that it leaves behind. Data are (S, N), of unit power."""

from typing import NamedTuple

import numpy as np

from dsp.transfer.auto.blend import ModelFit
from dsp.transfer.auto.diffuse.delays import DelayRows, delay_rows, occupied_delays
from dsp.transfer.auto.diffuse.joint_wiener import JointWiener
from dsp.transfer.auto.diffuse.spectrum import fit_diffuse
from dsp.transfer.auto.lattice import Band, subcarrier_lattice
from dsp.transfer.auto.tuning import Prior

_MOST_TAPS = 160  # A band that needs more is cut in two, which keeps the work in step with its size.


class SubBand(NamedTuple):
    """A part of the band that is fitted on its own."""

    pilots: np.ndarray  # (S,) whether each pilot is in it
    wanted: np.ndarray  # (wanted,) likewise
    occupied: int  # how many delays stand out of the noise
    rows: DelayRows


class BandFilter(NamedTuple):
    """The Wiener filter of each part of a band."""

    parts: list[SubBand]
    filters: list[JointWiener]

    def apply(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (wanted, antennas) channel of the data, and the (S, N) residual that it leaves."""
        channel, residual = np.empty((len(self.parts[0].wanted), self.filters[0].antennas), complex), data.copy()
        for part, wiener in zip(self.parts, self.filters, strict=True):
            taps, explained = wiener.apply(part.rows.basis @ data[part.pilots])
            channel[part.wanted] = part.rows.to_wanted @ taps
            residual[part.pilots] -= part.rows.basis.conj().T @ explained
        return channel, residual


class DiffuseFit(NamedTuple):
    """The diffuse model of the data under one prior."""

    fit: ModelFit  # as a batch of one
    filter: BandFilter
    residual: np.ndarray  # (S, N)


def sub_bands(data: np.ndarray, noise: float, band: Band, low: float = -np.inf, high: float = np.inf) -> list[SubBand]:
    """The parts in which to fit the subcarriers from `low` to below `high`."""
    pilots, wanted = ((low <= each) & (each < high) for each in (band.pilots, band.wanted))
    lattice = subcarrier_lattice(band.pilots[pilots], band.wanted[wanted])
    delays = occupied_delays(data[pilots], lattice, noise)
    if len(delays) <= _MOST_TAPS:
        return [SubBand(pilots, wanted, len(delays), delay_rows(data[pilots], lattice, delays, noise))]
    cut = (band.pilots[pilots].min() + band.pilots[pilots].max()) / 2
    return sub_bands(data, noise, band, low, cut) + sub_bands(data, noise, band, cut, high)


def fit_diffuse_band(data: np.ndarray, noise: float, band: Band, parts: list[SubBand], prior: Prior) -> DiffuseFit:
    """Learn the spectrum of each part, and filter the data by those."""
    filters, figures = [], np.zeros((4, 1))
    for part in parts:
        own, (basis, height, mixing, _, profile) = data[part.pilots], part.rows
        rows = (basis @ own).reshape(1, -1, height, own.shape[1])
        fit, spectrum = fit_diffuse(rows, mixing, profile[None], np.array([noise]), band.array, prior)
        filters.append(JointWiener(mixing, spectrum.power[0], noise, spectrum.inverse[0], spectrum.grid))
        outside = (np.vdot(own, own) - np.vdot(rows, rows)).real / noise + (own.size - rows.size) * np.log(noise)
        error = fit.error / len(own) * part.wanted.mean()
        figures += [error, fit.neg_log_evidence + outside, fit.dof, fit.probability / len(parts)]
    band_filter = BandFilter(parts, filters)
    channel, residual = band_filter.apply(data)
    return DiffuseFit(ModelFit(channel[None], *figures), band_filter, residual)
