"""Prints the speed table, every ratio from this one run."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import mnomp, modem, view
from benchmarks.timing import Row, median_seconds
from dsp import select_receivers, transfer_channel
from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.experiment import Experiment
from testbed.fleet import DirectFleet
from testbed.nodes import local_fleet
from testbed.simulation import build_world
from tests.dsp.transfer.plain_numpy import complex_normal, draw_channels


def orchestration() -> Row:
    """The default frame through a node process, against the same frame by direct calls."""
    config = load_config("paper")
    direct = Experiment(config, DirectFleet(simulated_radios(build_world(config))))
    with local_fleet(config) as fleet:
        remote = Experiment(config, fleet)
        called, sent = median_seconds(lambda: direct.run_frame(0), lambda: remote.run_frame(0), rounds=30)
    baseline, overhead = f"direct calls, {1e3 * called:.0f} ms", sent / called - 1
    return Row("A whole frame through ZeroMQ", baseline, f"{overhead:.0%} overhead", "under 25%", overhead < 0.25)


def ten_times_the_antennas() -> Iterator[Row]:
    """M = 1280 and N = 320, against M = 128 and N = 32. The angle search alone grows as M log M, 14 times."""
    rng, cases = np.random.default_rng(0), []
    for antennas in (128, 1280):
        receive = select_receivers(antennas, antennas // 4, "random")
        uplink = draw_channels(rng, 50, antennas)[0][:, receive] + 0.1 * complex_normal(rng, 50, len(receive))
        cases.append((uplink, receive, antennas, 0.01))
    for method in ("mnomp", "auto"):
        small, large = median_seconds(*(partial(transfer_channel, *case, method) for case in cases), rounds=3)
        ratio = large / small
        yield Row(
            f"`{method}`, ten times the antennas", "M = 128", f"{ratio:.0f} times the time", "14 times", ratio <= 14
        )


def help_time() -> Row:
    """From the shell, with Python's own start."""
    (seconds,) = median_seconds(lambda: subprocess.check_output([sys.executable, "-m", "testbed", "--help"]))
    return Row("`testbed --help`", "", f"{seconds:.2f} s", "0.3 s", seconds < 0.3)


def main() -> None:
    """Print Markdown."""
    print("| Work | Baseline | Measured | Target | Met |\n|---|---|---|---|---|")
    for row in [*mnomp.rows(), *modem.rows(), *ten_times_the_antennas(), orchestration(), *view.rows(), help_time()]:
        met = "" if row.met is None else "yes" if row.met else "no"
        print(f"| {row.work} | {row.baseline} | {row.measured} | {row.target} | {met} |")


if __name__ == "__main__":
    main()
