"""Records a long run of a small array, and shows that memory stays flat and that every frame opens."""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.command import call_with_arguments
from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.metrics.summary import Summary
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.recording import Recorder, Recording
from testbed.runs.experiment import Experiment

SMALL = {"array.antennas": 8, "array.receivers": 4, "users.count": 1, "frame.data_symbols": 2}
LIMIT = 0.05


def resident_megabytes() -> float:
    """Of this process, now."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main(frames: int = 10_000) -> bool:
    """Print the figures, and say whether they hold. Growth counts from the end of the first twentieth of the run."""
    config = load_config("paper", SMALL | {"processing.transfer": "dft"})
    experiment = Experiment(config, DirectFleet(simulated_radios(build_world(config))))
    live, memory = Summary(config), []
    with tempfile.TemporaryDirectory() as folder:
        with Recorder(folder, config) as recorder:
            for number in range(frames):
                recorder.write(result := experiment.run_frame(number))
                live.add(result.metrics)
                if (number + 1) % max(1, frames // 20) == 0:
                    memory.append(resident_megabytes())
        growth = max(memory) / memory[0] - 1
        print(f"Memory: {memory[0]:.1f} MB, then at most {max(memory):.1f} MB: {growth:+.2%}", flush=True)
        recording = Recording(folder)
        readable = sum(bool(result.bursts) for result in recording)
        same = recording.summary() == live.as_dict()
    print(f"Frames that open, with samples that match their checksums: {readable} of {frames}")
    print(f"The stored figures equal the live ones: {same}")
    return growth <= LIMIT and readable == frames and same


if __name__ == "__main__":
    sys.exit(not call_with_arguments(main))
