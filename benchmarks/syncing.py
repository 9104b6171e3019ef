"""What syncing costs a recorded run, on the disk of a folder: in batches, and after every frame."""

import tempfile
import time
from unittest.mock import patch

from benchmarks.command import call_with_arguments
from benchmarks.lab import TINY
from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.recording import Recorder, writer
from testbed.recording.disk import SYNC_SECONDS, sync_paths
from testbed.runs.experiment import Experiment

SIZES = {"8 antennas": (TINY, 300), "paper": ((), 40)}


def share_of_syncs(experiment: Experiment, frames: int, interval: float, parent: str | None) -> tuple[float, float]:
    """The seconds that a frame takes, and the share of them that goes to syncing."""
    syncing = 0.0

    def timed(paths: list) -> None:
        nonlocal syncing
        began = time.perf_counter()
        sync_paths(paths)
        syncing += time.perf_counter() - began

    with (
        tempfile.TemporaryDirectory(dir=parent) as folder,
        Recorder(folder, experiment.config) as recorder,
        patch.multiple(writer, sync_paths=timed, SYNC_SECONDS=interval),
    ):
        start = time.perf_counter()
        for number in range(frames):
            recorder.write(experiment.run_frame(number))
        recorder.sync()
        seconds = time.perf_counter() - start
    return seconds / frames, syncing / seconds


def main(parent: str | None = None) -> None:
    """Print a line for each size."""
    for name, (overrides, frames) in SIZES.items():
        config = load_config("paper", overrides)
        experiment = Experiment(config, DirectFleet(simulated_radios(build_world(config))))
        experiment.run_frame(0)
        (seconds, batched), (_, each) = (share_of_syncs(experiment, frames, gap, parent) for gap in (SYNC_SECONDS, 0))
        print(f"{name}: {1e3 * seconds:.0f} ms a frame, {batched:.1%} of it in syncs; {each:.1%} if each is synced")


if __name__ == "__main__":
    call_with_arguments(main)
