"""What the boards' skew, slips, delay and sample clocks cost on emulated boards, in whole runs.

python -m benchmarks.board_timing [SEEDS] [FRAMES] [pluto|usrp]
"""

from typing import Any

import numpy as np

from benchmarks.command import call_with_arguments
from testbed import load_config
from testbed.metrics.summary import Summary
from testbed.nodes.local import in_this_process
from testbed.runs.experiment import Experiment

_Cases = dict[str, dict[str, Any]]
"""Overrides, by the name of their row."""


def eight_boards() -> dict[str, Any]:
    """Overrides for twice the preset's array."""
    boards = [board.model_dump(exclude_none=True) for board in load_config("pluto-emulated").boards]
    more = [boards[1] | {"name": f"array{n}", "chains": [f"antenna {2 * n + c}" for c in (0, 1)]} for n in range(4, 8)]
    selection = [0, 1, 2, 5, 6, 8, 11, 15]
    return {"array.antennas": 16, "array.receivers": 8, "array.selection": selection, "boards": boards + more}


def run(overrides: dict[str, Any], frames: int, preset: str = "pluto-emulated") -> dict[str, Any]:
    """One run's figures. The boards are driven from this process, which spares starting a node for each."""
    config = load_config(preset, overrides)
    with in_this_process(config) as fleet:
        experiment, summary = Experiment(config, fleet), Summary(config)
        for number in range(frames):
            summary.add(experiment.run_frame(number).metrics)
    return summary.as_dict()


def plutos() -> list[_Cases]:
    """Changes to `pluto-emulated`."""
    eight, fast = eight_boards(), {"emulator.oscillator_ppm": 25}
    long = fast | {"frame.data_symbols": 400}
    fused = {"frame.schedule": "BGPUNGRD", "processing.transfer": "fused"}
    return [
        {"4 boards, ideal trigger": {"emulator.trigger": "ideal"}, "4 boards": {}},
        {"8 boards, ideal trigger": eight | {"emulator.trigger": "ideal"}, "8 boards": eight},
        {"`BGPUNGRD`, `fused`, ideal trigger": fused | {"emulator.trigger": "ideal"}, "`BGPUNGRD`, `fused`": fused},
        {"No delay": {"emulator.latency": 0}, "Delay of 45": {"emulator.latency": 45}},
        {"25 ppm, 12 symbols": fast, "25 ppm, 400 symbols": long, "... untracked": long | {"users.track_clock": False}},
    ]


def usrps() -> list[_Cases]:
    """Changes to `usrp-emulated`."""
    wires = {"trigger": "pps", "reference": "shared"}
    wired = {f"boards.{name}.{key}": value for name in ("user0", "user1", "probe") for key, value in wires.items()}
    room = {
        "sim.channel": {"model": "room"},
        "sim.room": {"walkers": [0, 1], "speed": 1.2},
        "uplink.modulation": "qpsk",
    }
    room |= {"frame.schedule": "BGPUN", "calibration.method": "none"}  # A downlink would measure this host's speed.
    return [
        {"Wired": wired} | {f"No wire, {ppm} ppm": {"emulator.oscillator_ppm": ppm} for ppm in (2, 20)},
        {"Walking, wired": room | wired, "Walking, no wire": room},
    ]


def main(seeds: int = 10, frames: int = 10, kind: str = "pluto") -> None:
    """Each row is held against the first of its group, seed by seed."""
    print("| Case | Frames dropped | Blocks lost, % | SINR up, dB | SINR down, dB | Worst seed's loss, dB |")
    print("|---" * 6 + "|")
    for cases in {"pluto": plutos, "usrp": usrps}[kind]():
        first = None
        for name, overrides in cases.items():
            runs = [run(overrides | {"seed": seed}, frames, f"{kind}-emulated") for seed in range(seeds)]
            sinr, lost = (
                np.array(
                    [[(each[direction] or {}).get(figure) for direction in ("uplink", "downlink")] for each in runs],
                    float,
                )
                for figure in ("sinr_db", "block_error_rate")
            )
            dropped, (up, down) = sum(each["frames"]["dropped"] for each in runs), sinr.mean(axis=0)
            loss, first = ("", sinr) if first is None else (f"{np.nanmax(first - sinr):.1f}", first)
            figures = f"{dropped} of {seeds * frames} | {100 * np.nanmean(lost):.3g} | {up:.1f} | {down:.1f} | {loss}"
            print(f"| {name} | {figures.replace('nan', '')} |", flush=True)


if __name__ == "__main__":
    call_with_arguments(main)
