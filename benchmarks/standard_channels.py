"""Whole runs on the CDL and on lists of paths: `python -m benchmarks.standard_channels DATA [TABLE...]`.

DATA holds sionna_paths/{walking_los,walking_nlos,dual_polarised}.npz, which docs/channels.md describes.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tests.simulated import figures

SIZES = {"array.antennas": 32, "array.receivers": 8, "users.count": 4, "frame.cyclic_prefix": 32}
METHODS = (
    {"processing.transfer": "none"},
    {"processing.transfer": "auto"},
    {"processing.transfer": "feedback", "frame.schedule": "BGCGD"},
)


def sum_se(keys: dict, seeds: range, frames: int) -> float:
    runs = (figures(*(f"{key}={value}" for key, value in (keys | {"seed": s}).items()), frames=frames) for s in seeds)
    return float(np.mean([run["downlink"]["sum_se"] for run in runs]))


def moving(data: Path, seeds: range) -> Iterator[list]:
    yield ["Channel", "Gap", "`none`", "`auto`", "`feedback`"]
    cdl = {"sim.channel.model": "cdl", "sim.channel.redraw_every": 0, "sim.cdl.delay_spread": "100ns"}
    scenes = {f"CDL-{name}": cdl | {"sim.cdl.profile": name, "sim.cdl.speed": 1.2} for name in "BD"}
    for name in ("walking_los", "walking_nlos"):
        scenes[f"`{name}`"] = {"sim.channel.file": data / f"{name}.npz", "sim.channel.time_step": "4ms"}
    for name, scene in scenes.items():
        for gap_ms in (0, 4):
            timing = {"sim.burst_interval": f"{gap_ms}ms", "sim.frame_interval": "8ms", "frame.access_period": 100}
            yield [name, f"{gap_ms} ms", *(sum_se(SIZES | scene | timing | each, seeds, 24) for each in METHODS)]


def antennas(data: Path, seeds: range) -> Iterator[list]:
    yield [
        "One antenna",
        "Two, one stream",
        "Two streams",
        "`auto`",
        "Two streams at half power",
        "Eight separate users",
    ]
    scene = {"array.antennas": 32, "array.receivers": 16, "array.polarisations": 2, "users.count": 4}
    scene |= {"sim.channel.file": data / "dual_polarised.npz"}
    kinds = [{}, *({"users.antennas": 2, "users.streams": streams} for streams in (1, 2, "auto"))]
    kinds.append(kinds[2] | {"sim.downlink_snr_db": 17})
    kinds.append({"users.count": 8, "sim.channel.axes": "0,0,antenna,user,user,path,0"})
    yield [sum_se(scene | kind, seeds, 4) for kind in kinds]


def main() -> None:
    tables = {"moving": moving, "antennas": antennas}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(tables)}; all when left out")
    parser.add_argument("--seeds", type=int, default=4, help="how many, from 100")
    arguments = parser.parse_args()
    for name in arguments.tables or tables:
        for row in tables[name](arguments.data / "sionna_paths", range(100, 100 + arguments.seeds)):
            print("|", " | ".join(f"{cell:.1f}" if isinstance(cell, float) else cell for cell in row), "|", flush=True)


if __name__ == "__main__":
    main()
