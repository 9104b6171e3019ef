"""What the boards' skew, slips, delay and sample clocks cost on emulated boards, in whole runs of `pluto-emulated`.

python -m benchmarks.board_timing [SEEDS] [FRAMES]
"""

from typing import Any

import numpy as np

from benchmarks.command import call_with_arguments
from testbed import load_config
from testbed.metrics.summary import Summary
from testbed.nodes.local import in_this_process
from testbed.runs.experiment import Experiment


def eight_boards() -> dict[str, Any]:
    """Overrides for twice the preset's array."""
    boards = [board.model_dump(exclude_none=True) for board in load_config("pluto-emulated").boards]
    more = [boards[1] | {"name": f"array{n}", "chains": [f"antenna {2 * n + c}" for c in (0, 1)]} for n in range(4, 8)]
    selection = [0, 1, 2, 5, 6, 8, 11, 15]
    return {"array.antennas": 16, "array.receivers": 8, "array.selection": selection, "boards": boards + more}


def run(overrides: dict[str, Any], frames: int) -> dict[str, Any]:
    """One run's figures. The boards are driven from this process, which spares starting a node for each."""
    config = load_config("pluto-emulated", overrides)
    with in_this_process(config) as fleet:
        experiment, summary = Experiment(config, fleet), Summary(config)
        for number in range(frames):
            summary.add(experiment.run_frame(number).metrics)
    return summary.as_dict()


def main(seeds: int = 10, frames: int = 10) -> None:
    """Each row is held against the one above it, seed by seed."""
    eight, fast = eight_boards(), {"emulator.oscillator_ppm": 25}
    long = fast | {"frame.data_symbols": 400}
    fused = {"frame.schedule": "BGPUNGRD", "processing.transfer": "fused"}
    comparisons = [
        {"4 boards, ideal trigger": {"emulator.trigger": "ideal"}, "4 boards": {}},
        {"8 boards, ideal trigger": eight | {"emulator.trigger": "ideal"}, "8 boards": eight},
        {"`BGPUNGRD`, `fused`, ideal trigger": fused | {"emulator.trigger": "ideal"}, "`BGPUNGRD`, `fused`": fused},
        {"No delay": {"emulator.latency": 0}, "Delay of 45": {"emulator.latency": 45}},
        {"25 ppm, 12 symbols": fast, "25 ppm, 400 symbols": long, "... untracked": long | {"users.track_clock": False}},
    ]
    print("| Case | Frames dropped | Blocks lost, % | SINR up, dB | SINR down, dB | Worst seed's loss, dB |")
    print("|---" * 6 + "|")
    for cases in comparisons:
        above = None
        for name, overrides in cases.items():
            runs = [run(overrides | {"seed": seed}, frames) for seed in range(seeds)]
            sinr, lost = (
                np.array([[each[direction][figure] for direction in ("uplink", "downlink")] for each in runs], float)
                for figure in ("sinr_db", "block_error_rate")
            )
            dropped, (up, down) = sum(each["frames"]["dropped"] for each in runs), sinr.mean(axis=0)
            loss, above = "" if above is None else f"{(above - sinr).max():.1f}", sinr
            figures = f"{dropped} of {seeds * frames} | {100 * lost.mean():.3g} | {up:.1f} | {down:.1f} | {loss}"
            print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    call_with_arguments(main)
