"""`auto` on one subcarrier."""

from dataclasses import replace

import numpy as np

from dsp.geometry import ArrayGeometry
from dsp.transfer.auto.blend import Account, at_all_antennas, blend, normalise
from dsp.transfer.auto.dense import CLUSTERED, fit_dense
from dsp.transfer.auto.lattice import Lattice, antenna_lattice, subcarrier_lattice
from dsp.transfer.auto.sparse import SparseFit, fit_sparse
from dsp.transfer.result import Transfer

ONE_SUBCARRIER = subcarrier_lattice((0,), (0,))
_CHUNK_ENTRIES = 1 << 17  # Of the dense account's M by N matrices at one time.


def transfer_auto(uplink: np.ndarray, receive: np.ndarray, geometry: ArrayGeometry, noise_var: np.ndarray) -> Transfer:
    """Transfer (B, N) checked estimates with (B,) noise variances; the result has its paths and expected error."""
    array = antenna_lattice(receive, geometry)
    data, noise, scale = normalise(uplink[:, None], noise_var)
    account, sparse = fit_narrowband(data, noise, array)
    channel, expected_nmse = at_all_antennas(account, array, scale)
    return Transfer(
        channel[:, 0], replace(sparse.public_paths(array, ONE_SUBCARRIER, scale), delay=None), expected_nmse
    )


def fit_narrowband(data: np.ndarray, noise: np.ndarray, array: Lattice) -> tuple[Account, SparseFit]:
    """The blended account of (B, 1, N) data of unit power, and its sparse part."""
    sparse = fit_sparse(data, noise, array.axis, ONE_SUBCARRIER.axis, np.ones((1, 1), complex), np.ones(1))
    account = sparse.account()
    unsettled = np.flatnonzero(~sparse.settled)
    chunk = max(1, _CHUNK_ENTRIES // (len(array.seen) * len(array.wanted)))
    for start in range(0, len(unsettled), chunk):
        rows = unsettled[start : start + chunk]
        dense = fit_dense(data[rows, None], np.ones((1, 1, 1)), np.ones(1), noise[rows], array, CLUSTERED)
        blended = blend([Account(*(field[rows] for field in account)), dense])
        account.channel[rows], account.error[rows] = blended.channel, blended.error
    return account, sparse
