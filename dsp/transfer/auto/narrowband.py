"""`auto` on one subcarrier."""

from dataclasses import replace

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.transfer.auto.blend import Account, at_all_antennas, blend, mean_power, normalise
from dsp.transfer.auto.dense import CLUSTERED, fit_dense
from dsp.transfer.auto.lattice import Lattice, antenna_lattice, subcarrier_lattice
from dsp.transfer.auto.sparse import SparseFit, fit_sparse
from dsp.transfer.result import Transfer

_ONE_SUBCARRIER = subcarrier_lattice(np.zeros(1, int), np.zeros(1, int))
_CHUNK_ENTRIES = 1 << 17  # Of the dense account's M by N matrices at one time.


def transfer_auto(uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray) -> Transfer:
    """Transfer (B, N) checked estimates with (B,) noise variances; the result has its paths and expected error."""
    array = antenna_lattice(receive, geometry)
    data, noise, scale = normalise(uplink[:, None], noise_var)
    sparse = fit_sparse(data, noise, array.axis, _ONE_SUBCARRIER.axis, np.ones((1, 1), complex), np.ones(1))
    account = sparse.account()
    for rows in _chunks(~sparse.settled & (sparse.stray > 0), array):
        part = SparseFit(*(field[rows] for field in sparse))
        _put(account, rows, part.on_top_of(_dense(part.residual, noise[rows], array)))
    for rows in _chunks(~sparse.settled, array):
        paths_part = Account(*(field[rows] for field in account))
        _put(account, rows, blend(paths_part, [_dense(data[rows], noise[rows], array)], array, noise[rows]))
    channel, expected_nmse = at_all_antennas(account, array, scale)
    paths = replace(sparse.public_paths(array, _ONE_SUBCARRIER, scale), delay=None)
    return Transfer(channel[:, 0], paths, expected_nmse)


def _dense(data: np.ndarray, noise: np.ndarray, array: Lattice) -> Account:
    """The dense account of (B, 1, N) data: one group of one row, which is one tap."""
    return fit_dense(data[:, None], np.ones((1, 1, 1)), mean_power(data)[:, None], noise, array, CLUSTERED)


def _chunks(chosen: np.ndarray, array: Lattice) -> list[np.ndarray]:
    rows, size = np.flatnonzero(chosen), max(1, _CHUNK_ENTRIES // (len(array.seen) * len(array.wanted)))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _put(account: Account, rows: np.ndarray, part: Account) -> None:
    for field, values in zip(account, part, strict=True):
        field[rows] = values
