"""`auto` on one subcarrier."""

from dataclasses import replace

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.motion.alignment import mean_power
from dsp.transfer.auto import tuning
from dsp.transfer.auto.blend import ModelFit, at_all_antennas, blend, normalise
from dsp.transfer.auto.diffuse.spectrum import fit_diffuse
from dsp.transfer.auto.lattice import Lattice, antenna_lattice, subcarrier_lattice
from dsp.transfer.auto.paths.fit import PathFit, fit_paths, public_paths
from dsp.transfer.result import Transfer

_NO_BAND = subcarrier_lattice(np.zeros(1, int), np.zeros(1, int))
_CHUNK_ENTRIES = 1 << 17  # Of the diffuse fit's M by N matrices at one time.


def transfer_auto(uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray) -> Transfer:
    """Transfer (B, N) checked estimates with (B,) noise variances; the result has its paths and expected error."""
    array = antenna_lattice(receive, geometry)
    heard = np.asarray(uplink.any(axis=1))
    data, noise, scale = normalise(np.where(heard[:, None], uplink, 1)[:, None], noise_var)
    scale *= heard
    sparse = fit_paths(data, noise, array.axis, _NO_BAND.axis, np.ones((1, 1), complex), np.ones(1))
    fit = sparse.model_fit()
    for rows in _chunks(~sparse.settled & (sparse.mismatch > 0), array):
        part = PathFit(*(field[rows] for field in sparse))
        _put(fit, rows, part.on_top_of(_diffuse(part.residual, noise[rows], array)))
    for rows in _chunks(~sparse.settled, array):
        paths_part = ModelFit(*(field[rows] for field in fit))
        _put(fit, rows, blend([paths_part, _diffuse(data[rows], noise[rows], array)], array, noise[rows])[0])
    channel, expected_nmse = at_all_antennas(fit, array, scale[:, None])
    paths = replace(public_paths(sparse.paths, sparse.used, array, _NO_BAND, scale), delay=None)
    return Transfer(channel[:, 0], paths, expected_nmse)


def _diffuse(data: np.ndarray, noise: np.ndarray, array: Lattice) -> ModelFit:
    """The diffuse fit of (B, 1, N) data: one group of one row, which is one tap."""
    profile = np.maximum(mean_power(data) - noise, noise / data.shape[-1])[:, None]
    return fit_diffuse(data[:, None], np.ones((1, 1)), profile, noise, array, tuning.ONE_SUBCARRIER)[0]


def _chunks(chosen: np.ndarray, array: Lattice) -> list[np.ndarray]:
    rows, size = np.flatnonzero(chosen), max(1, _CHUNK_ENTRIES // (len(array.observed) * len(array.wanted)))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _put(fit: ModelFit, rows: np.ndarray, part: ModelFit) -> None:
    for field, values in zip(fit, part, strict=True):
        field[rows] = values
