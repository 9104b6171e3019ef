"""Speed of whole runs, by the wall clock and with the simulator in its own process, as `testbed run` has it."""

import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import testbed
from benchmarks import wideband
from benchmarks.baseline import RELEASE, Checkout
from benchmarks.timing import Row
from testbed.metrics.results import FrameResult

USERS, STEADY_FRAMES = 10, 12


def steady_rows(data: Path | None, seed: int) -> list[Row]:
    """From the pilots to the downlink, on urban channels with no line of sight that do not change."""
    with tempfile.TemporaryDirectory() as folder:
        if data is None:
            np.savez(Path(folder, "channels.npz"), uma_nlos=wideband.scenes(None)["uma_nlos"])
        keys = {
            "seed": seed,
            "array.antennas": wideband.ANTENNAS,
            "array.receivers": wideband.RECEIVERS,
            "users.count": USERS,
            "sim.channel.file": str((data / "tr38901" if data else Path(folder)) / "channels.npz"),
            "sim.channel.variable": "uma_nlos",
            "sim.channel.subcarrier_axis": 1,
            "sim.channel.redraw_every": 0,
        }
        frames: list[FrameResult] = []
        at_once = testbed.run("paper", STEADY_FRAMES, keys | {"processing.defer": False})
        deferred = testbed.run("paper", STEADY_FRAMES, keys, on_frame=frames.append)
        receive = np.array(testbed.load_config("paper", keys).receive)
    rng, truth = np.random.default_rng(seed), frames[-1].true_channel
    assert truth is not None
    with threadpool_limits(1):
        rounds = [[wideband.numpy_seconds(wideband.heard(rng, h, receive), receive) for h in truth] for _ in range(3)]
    numpy_ms = 1e3 * np.median(np.sum(rounds, axis=1))
    quick, slow = (run["latency_ms"]["median"] for run in (deferred, at_once))
    rate, full_rate = (run["downlink"]["sum_se"] for run in (deferred, at_once))
    rival, change = f"NumPy, {numpy_ms:.0f} ms for {USERS} users", rate / full_rate - 1
    return [
        Row(
            "Steady uma_nlos, `latency_ms.median`",
            rival,
            f"{quick:.1f} ms: {numpy_ms / quick:.0f} times faster",
            "100 times",
            bool(numpy_ms >= 100 * quick),
        ),
        Row("The same, nothing deferred", rival, f"{slow:.0f} ms: {numpy_ms / slow:.1f} times faster", "report", None),
        Row(
            "Steady uma_nlos, downlink `sum_se`",
            f"nothing deferred, {full_rate:.1f} bit/s/Hz",
            f"{rate:.1f} bit/s/Hz: {change:+.1%}",
            "2% less at most",
            change >= -0.02,
        ),
    ]


def release_rows(ours: Checkout, released: Checkout) -> list[Row]:
    """The first compilation beside the last release's. Neither checkout may have compiled anything yet."""
    old_wait, wait = (_seconds_to_start(each) - _seconds_to_start(each) for each in (released, ours))
    compiling = f"{wait:.1f} s: {wait / old_wait:.2f} of it"
    return [Row("The first compilation", f"{RELEASE}, {old_wait:.1f} s", compiling, "report", None)]


def _seconds_to_start(checkout: Checkout) -> float:
    start = time.perf_counter()
    checkout.run("import testbed; testbed.run('paper', 2)")
    return time.perf_counter() - start
