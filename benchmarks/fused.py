"""`fused` in whole runs: on measured channels, and by the period of its soundings in the preset `lab`.

python -m benchmarks.fused DATA [--seeds N] [--first-seed S] [--only nomadic techtile steps periods]

DATA holds kuleuven/nomadic.npz, kuleuven/ula_steps.npz and techtile/places.npz. The exit status is 1 if a figure
misses its target.
"""

import argparse
import itertools
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dsp.metrics import decibels
from testbed.metrics.results import FrameMetrics
from tests.simulated import experiment, figures

_MEASURED = ("frame.schedule=BGPUNGCD", "feedback.period=10")
_FUSED, _NONE = "processing.transfer=fused", "processing.transfer=none"
_FEEDBACK = ("processing.transfer=feedback", "feedback.period=1")
_FRAMES = 20
_STEP_MM = 5
_PERIODS = (1, 3, 10, 30, "auto")
_PERIOD_FRAMES = 30


class Figure(NamedTuple):
    """One line of the table."""

    name: str
    value: float
    least: float = -np.inf
    most: float = np.inf

    def __str__(self) -> str:
        limits = [f"{sign} {limit:g}" for sign, limit in ((">=", self.least), ("<=", self.most)) if np.isfinite(limit)]
        return f"{self.name:<62}{self.value:8.2f}  {''.join(limits)}{'' if self.met else '  MISSED'}"

    @property
    def met(self) -> bool:
        """Whether it lies within its limits."""
        return self.least <= self.value <= self.most


def _frames(preset: str, overrides: Sequence[str], seed: int, count: int = _FRAMES) -> list[FrameMetrics]:
    running = experiment(*overrides, f"seed={seed}", preset=preset)
    return [running.run_frame(number).metrics for number in range(count)]


def _sum_se(preset: str, overrides: Sequence[str], seeds: range) -> np.ndarray:
    """(seeds, frames) of the downlink, in bit/s/Hz."""
    runs = (_frames(preset, overrides, seed) for seed in seeds)
    return np.array([[sum(block.spectral_efficiency for block in frame.downlink) for frame in run] for run in runs])


def _played(file: Path, antennas: int, receivers: int, users: int, **axes: int) -> list[str]:
    channel = {"file": file.as_posix(), "variable": "h"} | {f"{name}_axis": axis for name, axis in axes.items()}
    sizes = [f"array.antennas={antennas}", f"array.receivers={receivers}", f"users.count={users}"]
    return [*_MEASURED, *sizes, *(f"sim.channel.{key}={value}" for key, value in channel.items())]


def nomadic(data: Path, seeds: range) -> Iterator[Figure]:
    """Four users at rest, 4 of 16 antennas receiving."""
    played = _played(data / "kuleuven" / "nomadic.npz", 16, 4, 4, time=1, subcarrier=2, antenna=3)
    fused, none, feedback = (_sum_se("paper", [*played, *each], seeds) for each in ([_FUSED], [_NONE], _FEEDBACK))
    yield from _means(fused=fused, none=none, feedback=feedback)
    yield Figure("fused / none", fused.sum() / none.sum(), least=1.5)
    # One seed's gain is bounded by that of `feedback`, which is the last line's target.
    yield Figure("  worst seed", (fused.sum(axis=1) / none.sum(axis=1)).min())
    yield Figure("feedback / none, worst seed", (feedback.sum(axis=1) / none.sum(axis=1)).min())
    yield Figure("fused / feedback, worst frame of any seed", (fused / feedback).min(), least=0.85)


def techtile(data: Path, seeds: range) -> Iterator[Figure]:
    """Four users under 42 antennas, each at a new place in every frame."""
    file, unsounded = data / "techtile" / "places.npz", np.arange(_FRAMES) % 10 > 0
    with tempfile.TemporaryDirectory() as folder, np.load(file) as measured:
        np.savez(walks := Path(folder, "walks.npz"), h=measured["h"][:1200].reshape(4, 300, 42))
        scenes = {
            "12 receivers, the file's next four places": _played(file, 42, 12, 4, antenna=1),
            "12 receivers, each user to its next place": _played(walks, 42, 12, 4, time=1),
            "4 receivers, each user to its next place": _played(walks, 42, 4, 4, time=1),
        }
        for name, played in scenes.items():
            fused, none = (_sum_se("paper", [*played, method], seeds) for method in (_FUSED, _NONE))
            yield Figure(f"fused / none, {name}", fused.sum() / none.sum())
            yield Figure("  worst seed", (fused.sum(axis=1) / none.sum(axis=1)).min(), least=0.97)
            yield Figure("  in the frames with no sounding", fused[:, unsounded].sum() / none[:, unsounded].sum())
            yield from _means(fused=fused, none=none)


def steps(data: Path, seeds: range) -> Iterator[Figure]:
    """One user who moves 5 mm in each frame, 16 of 64 antennas receiving."""
    played = _played(data / "kuleuven" / "ula_steps.npz", 64, 16, 1, time=0, subcarrier=1, antenna=2)
    runs = [_frames("paper", [*played, _FUSED], seed, 11) for seed in seeds]
    true, expected = decibels(np.array([[(each.nmse, each.expected_nmse) for each in run] for run in runs])).T
    for step, (found, stated) in enumerate(zip(true.mean(axis=1), expected.mean(axis=1), strict=True)):
        yield Figure(f"NMSE at {_STEP_MM * step} mm, dB (expected: {stated:.1f})", found)
    yield Figure("NMSE after 10 mm, dB, worst seed", true[10 // _STEP_MM].max(), most=-12)
    excess = expected - true
    yield Figure("expected against true NMSE, dB, worst step of the seeds' mean", np.abs(excess.mean(1)).max(), most=3)
    # One seed's receivers are a small sample of the array, so its extremes only grow with the number of seeds.
    yield Figure("  most too hopeful, in any step of any seed", -excess.min())
    yield Figure("  most too cautious, in any step of any seed", excess.max())
    yield Figure("  seeds that are within 3 dB at every step", np.sum(np.abs(excess).max(axis=0) <= 3))


def periods(_: Path, seeds: range) -> Iterator[Figure]:
    """Downlink goodput in Mbit/s of air time, with the soundings and their reports charged."""
    scenes = {
        "at rest": ["sim.room.speed=0"],
        "all at 0.02 m/s, 4 D slots": [
            "sim.room.speed=0.02",
            "sim.room.walkers=[0,1,2,3]",
            "frame.schedule=BGPNGCDDDD",
        ],
    }
    for (name, scene), period in itertools.product(scenes.items(), _PERIODS):
        overrides = [*scene, _FUSED, f"feedback.period={period}"]
        runs = [figures(*overrides, f"seed={seed}", preset="lab", frames=_PERIOD_FRAMES) for seed in seeds]
        yield Figure(f"{name}, period {period}", np.mean([run["downlink"]["goodput"] for run in runs]) / 1e6)


def _means(**sum_se: np.ndarray) -> Iterator[Figure]:
    return (Figure(f"sum SE of {method}", values.mean()) for method, values in sum_se.items())


def main() -> None:
    """Print each scene's figures."""
    scenes = {scene.__name__: scene for scene in (nomadic, techtile, steps, periods)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=scenes, default=list(scenes))
    options = parser.parse_args()
    missed = False
    for name in options.only:
        print(f"\n{name}: {scenes[name].__doc__}")
        for figure in scenes[name](options.data, range(options.first_seed, options.first_seed + options.seeds)):
            print(figure, flush=True)
            missed |= not figure.met
    sys.exit(missed)


if __name__ == "__main__":
    main()
