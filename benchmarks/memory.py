"""The memory that frames take, over the run's process and its nodes, beside the estimate that refuses them."""

import subprocess
import sys
import time
from contextlib import suppress

import psutil

from benchmarks.command import call_with_arguments
from testbed import load_config
from testbed.runs.memory import needed_memory

_LEAN = ("processing.transfer=dft", "control.max_memory_gb=100")
_SMALLEST = (*_LEAN, "array.antennas=4", "array.receivers=2", "users.count=1", "frame.data_symbols=2")


def peak_bytes(preset: str, overrides: tuple[str, ...]) -> int:
    """The most that `testbed run` and its nodes hold together, over two frames."""
    words = [sys.executable, "-m", "testbed", "run", preset, "--frames=2", *(f"--set={each}" for each in overrides)]
    peak = 0
    with psutil.Popen(words, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (run, *run.children())))
            time.sleep(0.02)
    if run.returncode:
        sys.exit(f"{preset} did not run")
    return peak


def main(slots: int = 48) -> None:
    """Print a row for each of some long frames."""
    cases = {
        f"`throughput`, {slots} D slots": ("throughput", f"frame.schedule=BP{'D' * slots}"),
        f"`throughput`, {slots // 2} U slots": ("throughput", f"frame.schedule=BP{'U' * (slots // 2)}"),
        f"`impaired`, {slots // 2} D slots": ("impaired", f"frame.schedule=BP{'D' * (slots // 2)}"),
        f"`lab`, {slots} D slots": ("lab", f"frame.schedule=BP{'D' * slots}", "frame.data_symbols=48"),
        "`paper`, 512 antennas, 32 users": ("paper", "array.antennas=512", "users.count=32"),
    }
    programs = peak_bytes("throughput", _SMALLEST)
    print(f"The programs take {programs / 1e6:.0f} MB.\n")
    print("| Frame | Taken beyond that, MB | Estimate, MB |\n|---|---|---|")
    for name, (preset, *overrides) in cases.items():
        taken = peak_bytes(preset, (*_LEAN, *overrides)) - programs
        print(f"| {name} | {taken / 1e6:.0f} | {needed_memory(load_config(preset, overrides)) / 1e6:.0f} |")


if __name__ == "__main__":
    call_with_arguments(main)
