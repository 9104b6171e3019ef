"""Prints the speed table, every ratio from this one run."""

from benchmarks import mnomp, modem, view
from benchmarks.timing import Row, median_seconds
from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.experiment import Experiment
from testbed.fleet import DirectFleet
from testbed.nodes import local_fleet
from testbed.simulation import build_world


def orchestration() -> Row:
    """The default frame through a node process, against the same frame by direct calls."""
    config = load_config("paper")
    direct = Experiment(config, DirectFleet(simulated_radios(build_world(config))))
    with local_fleet(config) as fleet:
        remote = Experiment(config, fleet)
        called, sent = median_seconds(lambda: direct.run_frame(0), lambda: remote.run_frame(0), rounds=30)
    baseline, overhead = f"direct calls, {1e3 * called:.0f} ms", sent / called - 1
    return Row("A whole frame through ZeroMQ", baseline, f"{overhead:.0%} overhead", "under 25%", overhead < 0.25)


def main() -> None:
    """Print Markdown."""
    print("| Work | Baseline | Measured | Target | Met |\n|---|---|---|---|---|")
    for row in [*mnomp.rows(), *modem.rows(), orchestration(), *view.rows()]:
        met = "" if row.met is None else "yes" if row.met else "no"
        print(f"| {row.work} | {row.baseline} | {row.measured} | {row.target} | {met} |")


if __name__ == "__main__":
    main()
