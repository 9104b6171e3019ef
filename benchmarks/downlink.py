"""What users receive on other people's channels, in whole runs: `python -m benchmarks.downlink DATA [TABLE...]`.

DATA is the folder of public channel sets that docs/downlink.md lists. Every run has the default precoder, a cyclic
prefix of 32 samples and 1 ms between bursts. Each seed draws its own receivers, users and noise.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import channels
from tests.dsp.transfer.plain_numpy import complex_normal
from tests.simulated import figures

SCENES = ("uma_los", "uma_nlos", "inh_los", "inh_nlos")
OPEN_LOOP = {"frame.schedule": "BGPUNGD"}
BEAMS = {"frame.schedule": "BGPUNGRD"}
FEEDBACK = {"frame.schedule": "BGPUNGCD", "processing.transfer": "feedback"}
NONE = OPEN_LOOP | {"processing.transfer": "none"}
ZERO_FORCING = OPEN_LOOP | {"processing.precoder": "zf"}


class Runs:
    """The same seeds and frames for every method."""

    def __init__(self, data: Path, folder: Path, seeds: range, frames: int) -> None:
        self.data, self.folder, self.seeds, self.frames = data, folder, seeds, frames

    def each(self, keys: dict, played: np.ndarray | None = None, preset: str = "paper") -> list[dict]:
        """The figures of each seed. Played channels are dealt to the users in an order of the seed's own."""
        runs = []
        for seed in self.seeds:
            own = {"seed": seed, "frame.cyclic_prefix": 32} | keys
            if played is not None:
                file = self.folder / f"{len(list(self.folder.iterdir()))}.npy"
                np.save(file, np.random.default_rng(seed).permutation(played)[: own["users.count"] * self.frames])
                own |= {"sim.channel.file": file, "sim.channel.antenna_axis": played.ndim - 1}
                own |= {"sim.channel.subcarrier_axis": 1} if played.ndim == 3 else {}
            runs.append(figures(*(f"{key}={value}" for key, value in own.items()), preset=preset, frames=self.frames))
        return runs

    def sum_se(self, keys: dict, played: np.ndarray | None = None, preset: str = "paper") -> float:
        return float(np.mean([run["downlink"]["sum_se"] for run in self.each(keys, played, preset)]))

    def scene(self, name: str) -> np.ndarray:
        with np.load(self.data / "tr38901" / "channels.npz") as file:
            return channels.unit_power(file[name])


def sizes(antennas: int, receivers: int, users: int, snr_db: float = 20) -> dict:
    return {"array.antennas": antennas, "array.receivers": receivers, "users.count": users, "sim.snr_db": snr_db}


def played_sets(runs: Runs) -> Iterator[tuple[str, dict, np.ndarray]]:
    for name in SCENES:
        for snr_db in (20, 5):
            yield f"TR 38.901 {name}", sizes(64, 16, 10, snr_db), runs.scene(name)
    with np.load(runs.data / "techtile" / "places.npz") as file:
        yield "Techtile", sizes(42, 12, 6), channels.unit_power(file["h"])
    planar = {"array.rows": 6, "array.spacing": 0.94, "array.row_spacing": 0.79}
    yield "POWDER", sizes(24, 8, 4) | planar, channels.powder(runs.data)[0]
    yield "Berlin, line of sight", sizes(32, 8, 4), channels.berlin(runs.data, line_of_sight=True)
    yield "Berlin, no line of sight", sizes(32, 8, 4), channels.berlin(runs.data, line_of_sight=False)


def open_loop(runs: Runs) -> Iterator[list]:
    yield ["Channels", "M, N, K", "SNR, dB", "`none`", "Default", "Ratio", "Default with `zf`"]
    for name, keys, played in [*played_sets(runs), ("The paper's", sizes(128, 32, 10), None)]:
        none, default, zf = (runs.sum_se(keys | method, played) for method in (NONE, OPEN_LOOP, ZERO_FORCING))
        *counts, snr_db = list(keys.values())[:4]
        yield [
            name,
            ", ".join(map(str, counts)),
            snr_db,
            f"{none:.1f}",
            f"{default:.1f}",
            f"{default / none:.2f}",
            f"{zf:.1f}",
        ]


def closed_loop(runs: Runs) -> Iterator[list]:
    yield ["Channels", "`R`", "`feedback`", "Ratio", "Bits of `R`", "Bits of `feedback`"]
    for name in SCENES:
        both = [runs.each(sizes(64, 16, 10) | method, runs.scene(name)) for method in (BEAMS, FEEDBACK)]
        beams, feedback = (np.mean([run["downlink"]["sum_se"] for run in each]) for each in both)
        bits = (f"{each[0]['feedback']['bits_per_frame']:,.0f}" for each in both)
        yield [f"TR 38.901 {name}", f"{beams:.1f}", f"{feedback:.1f}", f"{beams / feedback:.2f}", *bits]


def calibration(runs: Runs) -> Iterator[list]:
    yield ["Phase error of each chain, rms", "Open loop", "`R`"]
    for degrees in (0, 20):
        keys = {"sim.chains.drift_deg": degrees}
        yield [f"{degrees} degrees", *(f"{runs.sum_se(keys | method):.1f}" for method in (OPEN_LOOP, BEAMS))]


def ageing(runs: Runs) -> Iterator[list]:
    yield ["Doppler, Hz", "Channel", "True NMSE, dB", "Expected, dB", "Sum SE", "With `zf`"]
    for redraw, kind in ((1, "New in every frame"), (0, "Kept")):
        for doppler in (0, 5, 15, 40, 80, 120):
            keys = {"sim.channel.doppler": doppler, "sim.channel.redraw_every": redraw}
            each = runs.each(keys)
            errors = (
                np.mean([10 ** (run["transfer"][key] / 10) for run in each]) for key in ("nmse_db", "expected_nmse_db")
            )
            sum_se = np.mean([run["downlink"]["sum_se"] for run in each]), runs.sum_se(keys | ZERO_FORCING)
            yield [
                doppler,
                kind,
                *(f"{10 * np.log10(error):.1f}" for error in errors),
                *(f"{value:.1f}" for value in sum_se),
            ]


def gap(runs: Runs) -> Iterator[list]:
    yield ["Burst interval, ms", "From pilots to downlink, ms", "`none`", "Default", "Default with `zf`"]
    for milliseconds in (1, 10, 30, 100):
        keys = {"sim.burst_interval": milliseconds / 1e3}
        methods = ({"processing.transfer": "none"}, {}, {"processing.precoder": "zf"})
        yield [
            milliseconds,
            2 * milliseconds,
            *(f"{runs.sum_se(keys | each, preset='impaired'):.1f}" for each in methods),
        ]


def playback(runs: Runs) -> Iterator[list]:
    yield ["Three paths, up to so many samples late", "Downlink SINR at 46 dB of SNR"]
    rng = np.random.default_rng(runs.seeds[0])
    paths = complex_normal(rng, 12, 3, 1) * np.exp(-1j * np.pi * rng.uniform(-0.85, 0.85, (12, 3, 1)) * np.arange(32))
    delays = rng.random((12, 1, 3))
    for longest in (0, 3, 8):
        played = np.exp(-2j * np.pi * longest * delays * np.arange(52)[:, None] / 64) @ paths
        each = runs.each(sizes(32, 16, 3, 46), played)
        yield [longest, f"{np.mean([run['downlink']['sinr_db'] for run in each]):.1f}"]


TABLES = {table.__name__: table for table in (open_loop, closed_loop, calibration, ageing, gap, playback)}


def main() -> None:
    """Print each table in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; all when left out")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--frames", type=int, default=4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        runs = Runs(options.data, Path(folder), seeds, options.frames)
        for name in options.tables or TABLES:
            for number, row in enumerate(TABLES[name](runs)):
                print(
                    "| " + " | ".join(map(str, row)) + " |" + ("" if number else "\n|" + "---|" * len(row)), flush=True
                )
            print()


if __name__ == "__main__":
    main()
