"""Prints the speed table, every ratio from this one run."""

import subprocess
import sys

from benchmarks import mnomp, modem, scaling
from benchmarks.timing import Row, median_seconds
from testbed.nodes import local_fleet
from testbed.runs.experiment import Experiment
from tests.simulated import experiment


def orchestration() -> Row:
    """The default frame through a node process, against the same frame by direct calls."""
    direct = experiment()
    with local_fleet(direct.config) as fleet:
        remote = Experiment(direct.config, fleet)
        called, sent = median_seconds(lambda: direct.run_frame(0), lambda: remote.run_frame(0), rounds=60)
    baseline, overhead = f"direct calls, {1e3 * called:.0f} ms", sent / called - 1
    return Row("A whole frame through ZeroMQ", baseline, f"{overhead:.0%} overhead", "under 25%", overhead < 0.25)


def help_time() -> Row:
    """From the shell, with Python's own start."""
    (seconds,) = median_seconds(lambda: subprocess.check_output([sys.executable, "-m", "testbed", "--help"]))
    return Row("`testbed --help`", "", f"{seconds:.2f} s", "0.3 s", seconds < 0.3)


def main() -> None:
    """Print Markdown."""
    print("| Work | Baseline | Measured | Target | Met |\n|---|---|---|---|---|")
    for row in [*mnomp.rows(), *modem.rows(), orchestration(), *scaling.rows(), help_time()]:
        met = "" if row.met is None else "yes" if row.met else "no"
        print(f"| {row.work} | {row.baseline} | {row.measured} | {row.target} | {met} |")


if __name__ == "__main__":
    main()
