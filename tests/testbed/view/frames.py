"""Small simulated runs, with no node processes."""

from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.recording import Recorder
from testbed.runs.experiment import Experiment

SMALL = ["array.antennas=16", "array.receivers=8", "users.count=2", "processing.transfer=mnomp"]
MARKUP = "<img src=x id=injected><!--<script>&amp;"


def experiment(*overrides, preset="paper"):
    config = load_config(preset, [*SMALL, *overrides])
    return Experiment(config, DirectFleet(simulated_radios(build_world(config))))


def record(folder, *overrides, frames=8, dropped=()):
    running = experiment(*overrides)
    with Recorder(folder, running.config) as recorder:
        for number in range(frames):
            recorder.write(
                running.drop(number, f"</script>{MARKUP}") if number in dropped else running.run_frame(number)
            )
    return folder
