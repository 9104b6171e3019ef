"""Speed of the default transfer on TR 38.901 channels, against the paper's mNOMP in plain NumPy on each subcarrier.

16 of 64 antennas receive, on 64 subcarriers 120 kHz apart, at 20 dB.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import channels
from benchmarks.baseline import RELEASE, Checkout
from benchmarks.timing import Row
from dsp import ArrayGeometry, transfer_wideband
from tests.dsp.transfer import plain_numpy

ANTENNAS, RECEIVERS, SUBCARRIERS, SPACING_HZ, NOISE_VAR = 64, 16, 64, 120e3, 0.01
USERS, DRAWS = 20, 3
_LATEST_PATH = 2e-6  # Seconds, as in Sionna's draws.
SCENES = {"uma_los": (True, False), "uma_nlos": (False, False), "inh_los": (True, True), "inh_nlos": (False, True)}

_TRANSFER = """
import sys, numpy as np, dsp
given = np.load(sys.argv[1])
pairs = zip(given["uplink"], given["receive"])
np.save(sys.argv[2], [dsp.transfer_wideband(*pair, int(sys.argv[3]), float(sys.argv[4])) for pair in pairs])
"""


def scenes(data: Path | None) -> dict[str, np.ndarray]:
    """(users, subcarriers, antennas) by name: Sionna's draws in the folder, or without one our own simpler ones."""
    if data:
        with np.load(data / "tr38901" / "channels.npz") as file:
            return {name: channels.unit_power(file[name]) for name in SCENES}
    rng, array, tones = np.random.default_rng(0), ArrayGeometry(ANTENNAS), np.arange(SUBCARRIERS) * SPACING_HZ
    draw = partial(channels.clustered, rng, array, tones, latest=_LATEST_PATH)
    return {name: channels.unit_power(np.array([draw(*kind) for _ in range(USERS)])) for name, kind in SCENES.items()}


def heard(rng: np.random.Generator, channel: np.ndarray, receive: np.ndarray) -> np.ndarray:
    """The (S, N) pilots of an (S, M) channel."""
    return channel[:, receive] + np.sqrt(NOISE_VAR) * plain_numpy.complex_normal(rng, len(channel), len(receive))


def numpy_seconds(uplink: np.ndarray, receive: np.ndarray) -> float:
    """The CPU time of the paper's mNOMP in plain NumPy, on each row of an (S, N) uplink."""
    start = time.process_time()
    for row in uplink:
        plain_numpy.mnomp(row, receive, (ANTENNAS,), NOISE_VAR)
    return time.process_time() - start


def _nmse_db(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(abs(estimates - truth) ** 2)))


def rows(data: Path | None, baseline: Checkout | None, seed: int) -> list[Row]:
    """Each channel is new, and has receivers of its own, so that no table is reused. The times are CPU times."""
    rng, rows, totals = np.random.default_rng(seed), [], np.zeros(2)
    transfer_wideband(plain_numpy.complex_normal(rng, 8, 3), [0, 1, 3], 4, 1e-3)  # Loads the kernels.
    for name, users in scenes(data).items():
        truth = np.tile(users, (DRAWS, 1, 1))
        receive = np.array([np.sort(rng.choice(ANTENNAS, RECEIVERS, replace=False)) for _ in truth])
        uplink = np.array([heard(rng, *each) for each in zip(truth, receive, strict=True)])
        seconds, estimates = np.zeros(2), np.empty_like(truth)
        with threadpool_limits(1):
            for index, each in enumerate(zip(uplink, receive, strict=True)):
                # Over the draws, NumPy meets each subcarrier of each user once.
                seconds[0] += numpy_seconds(each[0][index // len(users) :: DRAWS], each[1]) / len(users)
                start = time.process_time()
                estimates[index] = transfer_wideband(*each, ANTENNAS, NOISE_VAR)
                seconds[1] += (time.process_time() - start) / len(truth)
        totals += seconds
        nmse_db = _nmse_db(estimates, truth)
        rival, measured = f"NumPy, {1e3 * seconds[0]:.0f} ms a user", f"{1e3 * seconds[1]:.1f} ms a user"
        measured += f": {seconds[0] / seconds[1]:.1f} times faster"
        if baseline:
            worse_db = nmse_db - _nmse_db(_transfer_in(baseline, uplink, receive), truth)
            measured += f"; NMSE {worse_db:+.1f} dB from {RELEASE}'s"
            rows.append(Row(f"Cold, {name}", rival, measured, "+0.5 dB at most", worse_db <= 0.5))
        else:
            rows.append(Row(f"Cold, {name}", rival, f"{measured}; NMSE {nmse_db:.1f} dB", "report", None))
    ratio = totals[0] / totals[1]
    return [*rows, Row("Cold, all four scenes", "NumPy", f"{ratio:.1f} times faster", "15 times", bool(ratio >= 15))]


def _transfer_in(checkout: Checkout, uplink: np.ndarray, receive: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npy")
        np.savez(given, uplink=uplink, receive=receive)
        checkout.run(_TRANSFER, given, found, ANTENNAS, NOISE_VAR)
        return np.load(found)
