"""What users receive by the clock, and while they walk: `python -m benchmarks.live [OPTIONS] [TABLE ...]`.

The tables are clock, walking and files; all of them run if none is named. The first needs an idle machine. `make bench`
sets the same work beside the last release.
"""

import json
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.fft

from benchmarks.baseline import RELEASE, Checkout
from benchmarks.timing import Row
from testbed import run
from tests.simulated import figures

RARE_ACCESS = {"frame.access_period": 100}
AT_REST = {"sim.room.speed": 0}
WALKING = RARE_ACCESS | {"sim.room.speed": 1.2, "sim.room.walkers": [0, 1, 2, 3], "feedback.period": 3}
_LONG_FRAME = {"frame.schedule": "BGPUNGCDDDD", "frame.data_symbols": 96, "frame.shared_pilots": True}
_ROUNDS = 3

# It runs in either release, and measures both alike.
_RUN = """
import json, statistics, sys, time, testbed
ends, bits = [], []
def note(result):
    ends.append(time.perf_counter())
    bits.append(sum(block.delivered_bits for block in result.metrics.downlink))
run = testbed.run(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3]), on_frame=note)
frame = statistics.median(later - earlier for earlier, later in zip(ends, ends[1:]))
figures = {"frame": 1e3 * frame, "goodput": sum(bits[1:]) / (ends[-1] - ends[0]) / 1e6, "gap": run["gap_ms"]}
print(json.dumps(figures | run["latency_ms"] | {"sum_se": run["downlink"]["sum_se"]}))
"""


def bare_ms(antennas: int = 16, receivers: int = 4, users: int = 4, symbols: int = 14) -> float:
    """The least that a base station does from pilots to downlink, in plain NumPy: FFTs, a solve and a product."""
    rng, seconds = np.random.default_rng(0), []

    def draw(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    heard, data, memory = draw(receivers, users, 80), draw(52, users, symbols), draw(52, users, antennas)
    for _ in range(2000):
        began = time.perf_counter()
        known = memory.copy()
        known[..., :receivers] = scipy.fft.fft(heard[..., 16:])[..., :52].T
        beams = np.linalg.solve(known @ known.conj().mT + np.eye(users, dtype=known.dtype), known).conj().mT
        spectra = np.zeros((antennas, symbols, 64), known.dtype)
        spectra[..., :52] = np.moveaxis(beams / np.linalg.norm(beams, axis=1, keepdims=True) @ data, 0, -1)
        samples = scipy.fft.ifft(spectra)
        np.concatenate([samples[..., -16:], samples], axis=-1)
        seconds.append(time.perf_counter() - began)
    return 1e3 * statistics.median(seconds)


def _measured(checkout: Checkout, preset: str, frames: int, keys: dict[str, Any]) -> dict[str, float]:
    return json.loads(checkout.run(_RUN, preset, frames, json.dumps(keys)))


def _in_turn(figure: str, *rivals: tuple[Checkout, str, int, dict[str, Any]]) -> tuple[float, float]:
    """The first rival's median, and the second's median ratio to it."""
    turns = np.array([[_measured(*rival)[figure] for rival in rivals] for _ in range(_ROUNDS)])
    return float(np.median(turns[:, 0])), float(np.median(turns[:, 1] / turns[:, 0]))


def rows(ours: Checkout, released: Checkout, seed: int) -> Iterator[Row]:
    """The link by the clock, beside the last release."""
    seeded = {"seed": seed}
    old, new = (_measured(each, "lab", 300, seeded | RARE_ACCESS) for each in (released, ours))
    bare = bare_ms()
    for key, most in (("median", 5), ("p99", 25)):
        rival, found = f"bare NumPy, {bare:.2f} ms; {RELEASE}, {old[key]:g} ms", new[key] / bare
        yield Row(f"`lab`, `latency_ms.{key}`", rival, f"{new[key]:g} ms: {found:.1f} times", f"{most}", found <= most)
    for name, preset, most in (("`lab`", "lab", 0.4), ("default", "paper", 0.6)):
        before, share = _in_turn("frame", (released, preset, 30, seeded), (ours, preset, 30, seeded))
        found = f"{share * before:.0f} ms: {share:.2f} of it"
        yield Row(f"The {name} frame", f"{RELEASE}, {before:.0f} ms", found, f"{most}", share <= most)
    long_frames = seeded | AT_REST | RARE_ACCESS | _LONG_FRAME
    before, gain = _in_turn("goodput", (released, "lab", 30, long_frames), (ours, "live", 100, seeded | AT_REST))
    found = f"{gain * before:.1f} Mbit/s: {gain:.1f} times"
    yield Row("`live` at rest, by the clock", f"{RELEASE}, long frames, {before:.1f} Mbit/s", found, "5", gain >= 5)
    its_gap = {"sim.burst_interval": (old["median"] + 2) / 1e3}
    before = _measured(released, "lab", 100, seeded | WALKING | its_gap)["sum_se"]
    now = _measured(ours, "lab", 100, seeded | WALKING | {"sim.burst_interval": "host"})["sum_se"]
    rival, found = f"{RELEASE}, {before:.1f} bit/s/Hz", f"{now:.1f} bit/s/Hz: {now / before:.1f} times"
    yield Row("Four walkers on the host's time", rival, found, "2.5", now >= 2.5 * before)


def clock(seeds: range, _: Path | None) -> Iterator[list[str]]:
    """Whole runs of `live` on this host."""
    yield ["Users", "Gap, ms", "Frame, ms", "On the air", "Sum SE", "Downlink, Mbit/s", "Uplink, Mbit/s"]
    walkers = {"sim.room.walkers": [0, 1, 2, 3]}
    scenes = {"All at rest": AT_REST, "One walks at 0.5 m/s": {}, "All walk at 0.5 m/s": walkers}
    scenes["All walk at 1.2 m/s"] = walkers | {"sim.room.speed": 1.2}
    # The scenes take turns, so that a change in the host's speed meets them all.
    turns = [[run("live", 60, keys | {"seed": seed}) for keys in scenes.values()] for seed in seeds]
    for name, runs in zip(scenes, zip(*turns, strict=True), strict=True):
        frame, duty, down, up = (
            np.mean([each["wall_clock"][key] for each in runs])
            for key in ("frame_ms", "duty_cycle", "downlink_goodput", "uplink_goodput")
        )
        gap, sum_se = np.mean([(each["gap_ms"], each["downlink"]["sum_se"]) for each in runs], axis=0)
        yield [
            name,
            f"{gap:.1f}",
            f"{frame:.0f}",
            f"{duty:.1%}",
            f"{sum_se:.1f}",
            f"{down / 1e6:.1f}",
            f"{up / 1e6:.1f}",
        ]


def _downlink(preset: str, frames: int, keys: dict[str, Any], seeds: range) -> dict[str, float]:
    runs = [
        figures(*(f"{key}={value}" for key, value in keys.items()), f"seed={seed}", preset=preset, frames=frames)
        for seed in seeds
    ]
    return {
        key: np.mean([each["downlink"][key] for each in runs]) for key in ("sum_se", "sinr_db", "predicted_sinr_db")
    }


def walking(seeds: range, _: Path | None) -> Iterator[list[str]]:
    """All four users of `lab`, sounded in one frame of three."""
    yield ["Speed, m/s", "Burst interval, ms", "Sum SE, held", "Predicted", "SINR, dB", "Expected SINR, dB"]
    for speed, interval in ((0, 4), (0.5, 4), (1.2, 4), (2, 4), (3, 4), (0.5, 20), (1.2, 20)):
        keys = WALKING | {"sim.room.speed": speed, "sim.burst_interval": interval / 1e3, "sim.frame_interval": 8e-3}
        held, found = (_downlink("lab", 60, keys | {"processing.prediction": on}, seeds) for on in ("false", "true"))
        yield [f"{speed:g}", f"{interval:g}", f"{held['sum_se']:.1f}", *(f"{value:.1f}" for value in found.values())]


def files(seeds: range, data: Path | None) -> Iterator[list[str]]:
    """Sionna's walkers with no line of sight, with 8 of 32 antennas receiving and no reports."""
    if data is None:
        return
    yield ["Transfer", "Sum SE with no gap", "Held for 4 ms", "Predicted for 4 ms"]
    keys = RARE_ACCESS | {"array.antennas": 32, "array.receivers": 8, "users.count": 4, "frame.cyclic_prefix": 32}
    keys |= {"sim.channel.file": data / "sionna_paths" / "walking_nlos.npz", "sim.channel.time_step": 4e-3}
    keys |= {"sim.frame_interval": 8e-3, "sim.burst_interval": 4e-3}
    for method in ("none", "auto"):
        cases = {"sim.burst_interval": 0}, {"processing.prediction": "false"}, {}
        found = (_downlink("paper", 45, keys | case | {"processing.transfer": method}, seeds) for case in cases)
        yield [f"`{method}`", *(f"{each['sum_se']:.1f}" for each in found)]


TABLES = {table.__name__: table for table in (clock, walking, files)}


@click.command(help=__doc__)
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Holds sionna_paths.")
@click.option("--first-seed", type=click.IntRange(0), default=700, show_default=True)
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
def main(tables: tuple[str, ...], data: Path | None, first_seed: int, seeds: int) -> None:
    """Print Markdown."""
    if "files" in tables and data is None:
        raise click.UsageError("the table `files` needs --data")
    for name in tables or TABLES:
        for number, row in enumerate(TABLES[name](range(first_seed, first_seed + seeds), data)):
            click.echo("| " + " | ".join(row) + " |" + ("" if number else "\n|" + "---|" * len(row)))
        click.echo()


if __name__ == "__main__":
    main()
