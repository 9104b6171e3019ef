"""What each heuristic of the track and the fusion gains: `python -m benchmarks.motion [--seeds N] [--all] [NAME ...]`.

It turns each value of dsp/motion/tuning.py and dsp/fusion/tuning.py off in turn, and prints what that costs on the
generated scene that needs it, or with --all on every scene. NAME picks the values whose names contain it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import click
import numpy as np
from threadpoolctl import threadpool_limits

from dsp import downlink_sinr
from dsp.fusion import tuning as fusion_tuning
from dsp.mimo.beam_sounding import sounding_beams
from dsp.mimo.error_aware import error_aware_weights
from dsp.motion import tuning as motion_tuning
from tests.dsp.fusion.scene import BAND, Scene, Waves, decibels
from tests.dsp.transfer.plain_numpy import complex_normal

FRAMES, FRAME, NOISE = 24, 8e-3, 0.01
MEASURES = {
    "learnt": "more looks kept to learn from",
    "rate": "sum SE lost, %",
    "expected": "expected error further off, dB",
    "transfers": "more transfers",
}


class Story(NamedTuple):
    """Four users, 4 of 16 antennas receiving, and a downlink half a frame after the pilots."""

    step: float = 0.0  # wavelengths in each frame
    period: int = 3  # of the soundings; 0 for none
    event: Callable[[Scene], object] = lambda scene: None  # ahead of each frame
    scene: dict[str, Any] = {}  # noqa: RUF012
    waves: float | None = None  # the error of a plane-wave transfer, if there is one
    lost_beams: float | None = None  # the share of an R slot's reports that is lost, if there is one
    echoes: float = 0.0  # the power of an error that soundings do not own up to


def _jump(scene: Scene) -> None:
    scene.redraw()


def _drift(scene: Scene) -> None:
    scene.transmit[:, scene.transmit_only] *= np.exp(0.08j * scene.rng.standard_normal(16))[scene.transmit_only]


STORIES = {
    "walking": Story(0.08),
    "jumping": Story(0, 6, _jump, {"spread": 0.0}),
    "resolved paths": Story(0.15, 8, scene={"paths": 3, "spread": 0.3}),
    "drift, unheard": Story(0, 2, _drift),
    "echoes": Story(0, 1, echoes=0.01),
    "no plane waves": Story(0, 0, scene={"calibrated": True}, waves=0.97),
    "beams, uncalibrated": Story(0, 0, waves=0.01, lost_beams=0),
    "beams, lost": Story(0, 0, scene={"calibrated": True, "receivers": 8}, waves=0.3, lost_beams=0.5),
}
# By tuned value: what turns it off, the story that needs it, and the measure that then grows.
HEURISTICS: dict[str, tuple[Any, str, str]] = {
    "TRACK.replaced": (9.0, "jumping", "learnt"),
    "TRACK.same_channel": (9.0, "jumping", "rate"),
    "TRACK.surprise": (1e9, "drift, unheard", "rate"),
    "TRACK.memory": (1.0, "echoes", "rate"),
    "TRACK.most_optimism": (1.0, "echoes", "rate"),
    "TRACK.steady_level": (0.0, "walking", "rate"),
    "LOOKS": (2, "walking", "rate"),
    "FULL_LOOKS": (1, "walking", "rate"),
    "LEARNING_STEPS": (0, "walking", "rate"),
    "FIRST_SHAPES": ((1, 0, 0, 0, 0), "resolved paths", "rate"),
    "MOST_RANK": (1, "resolved paths", "rate"),
    "MOST_INFLATION": (1.0, "drift, unheard", "expected"),
    "UNOWNED": (0.0, "echoes", "expected"),
    "LEAST_EXPLAINED": (0.0, "no plane waves", "transfers"),
    "LONGEST_REST": (1, "no plane waves", "transfers"),
    "BORNE_OUT": (9.0, "beams, uncalibrated", "rate"),
    "STILL_OF_USE": (-1.0, "beams, lost", "rate"),
}


def tell(story: Story, seed: int) -> tuple[float, ...]:
    """The sum SE, how far off the expected error is in dB, the transfers asked for, and the looks in the track."""
    scene, figures = Scene(seed, **{"spread": 0.1, "noise": 1e-3} | story.scene), []
    waves, scene.gains = story.waves and Waves(scene, story.waves, story.waves), (1, 1)
    for frame in range(FRAMES):
        story.event(scene)
        scene.pilots(time := frame * FRAME, plane_waves=waves or None)
        if story.period and frame % story.period == 0:
            echoes = story.echoes**0.5 * complex_normal(scene.rng, *scene.downlink.shape)
            scene.fusion.take_soundings(scene.measured(scene.downlink + echoes, time))
        if story.lost_beams is not None:
            lost = np.flatnonzero(scene.rng.random(4) < story.lost_beams).tolist()
            scene.sound_beams(sounding_beams(scene.fusion.estimate(time).channel, BAND), time, lost)
        scene.walked += story.step / 2
        weights = error_aware_weights(replace(scene.fusion.estimate(time + FRAME / 2), noise_var=NOISE))
        rate = np.log2(1 + 1 / np.mean(1 / (downlink_sinr(scene.downlink, weights, NOISE) + 1e-9), axis=1)).sum()
        true, expected = scene.errors(time + FRAME / 2)
        figures.append([rate, abs(decibels(expected.mean() / true.mean()))])
        scene.walked += story.step / 2
    return *np.mean(figures[2:], axis=0), waves.calls if waves else 0, scene.fusion._track.looks.held.mean()


@contextmanager
def turned_off(name: str) -> Iterator[None]:
    """For the length of a block."""
    outer, _, inner = name.partition(".")
    module, off = motion_tuning if hasattr(motion_tuning, outer) else fusion_tuning, HEURISTICS[name][0]
    with patch.object(module, outer, getattr(module, outer)._replace(**{inner: off}) if inner else off):
        yield


@cache
def _as_tuned(story: str, seeds: range) -> np.ndarray:
    return np.mean([tell(STORIES[story], seed) for seed in seeds], axis=0)


def cost(name: str, story: str, seeds: range) -> dict[str, float]:
    """Of turning a heuristic off, by measure."""
    tuned = _as_tuned(story, seeds)
    with turned_off(name):
        off = np.mean([tell(STORIES[story], seed) for seed in seeds], axis=0)
    grown = dict(zip(("expected", "transfers", "learnt"), off[1:] - tuned[1:], strict=True))
    return {"rate": 100 * (1 - off[0] / tuned[0])} | grown


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--seeds", type=click.IntRange(1), default=6, show_default=True)
@click.option("--all", "everywhere", is_flag=True, help="Try every story.")
def main(names: tuple[str, ...], seeds: int, everywhere: bool) -> None:
    """Print a line for each."""
    with threadpool_limits(1):
        for name, (_, story, measure) in HEURISTICS.items():
            if names and not any(each in name for each in names):
                continue
            if not everywhere:
                click.echo(f"{name}: {story}: {MEASURES[measure]}: {cost(name, story, range(seeds))[measure]:.1f}")
            for story in STORIES if everywhere else ():
                found = {key: value for key, value in cost(name, story, range(seeds)).items() if abs(value) > 0.4}
                if found:
                    click.echo(f"{name}: {story}: " + ", ".join(f"{key} {value:+.1f}" for key, value in found.items()))


if __name__ == "__main__":
    main()
