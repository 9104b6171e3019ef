"""What each heuristic of `auto` gains: `python -m benchmarks.tune [--groups N] [--seed N] [--search] [NAME ...]`.

It turns each value of dsp/transfer/auto/tuning.py off in turn, and prints what that costs on the generated scene that
needs it most. With --search it tries each a step up and a step down on all the scenes, and prints the change in the
loss. NAME picks the values whose names contain it. Nothing is written.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import channels
from dsp import ArrayGeometry, Tracker, error_aware_precoder, explain_transfer, explain_wideband
from dsp.transfer.auto import narrowband, one_band, reuse, tuning
from tests.dsp.transfer.plain_numpy import complex_normal

USERS, FRAMES = 3, 10
PAIRS = ArrayGeometry(32, polarisations=2)
MEASURES = {
    "nmse": "NMSE, dB",
    "heard": "At the receivers, dB",
    "expected": "Expected is off by, dB",
    "rate": "Sum SE lost, %",
    "sets": "Sets of paths tried",
    "diffuse": "Diffuse fits",
    "fits": "Full fits",
}
LOSS = {"nmse": 1, "heard": 0.3, "expected": 0.2}
Draw = Callable[[np.random.Generator], np.ndarray]


def clusters(tones: int, band_hz: float, line_of_sight: bool, indoor: bool = False, antennas: int = 64) -> Draw:
    """What draws an (S, M) channel of TR 38.901's kind."""
    frequencies = np.arange(tones) * band_hz / tones
    return lambda rng: channels.clustered(rng, ArrayGeometry(antennas), frequencies, line_of_sight, indoor)


def paths(count: int, tones: int, spread: float, antennas: int = 64, doppler: float | None = None) -> Draw:
    """Likewise of the paper's kind. With a `doppler` in cycles a frame, (2 FRAMES, S, M) at every half frame."""

    def draw(rng: np.random.Generator) -> np.ndarray:
        azimuth, gain = channels.paper_paths(rng, count)
        steering, delay = ArrayGeometry(antennas).steering(azimuth), rng.uniform(0, spread, count)
        if doppler is None:
            return channels.over_band(steering, gain, delay, np.arange(tones))
        turns = np.outer(np.arange(2 * FRAMES) / 2, doppler * np.cos(rng.uniform(0, np.pi, count)))
        return np.array(
            [channels.over_band(steering, each, delay, np.arange(tones)) for each in gain * np.exp(2j * np.pi * turns)]
        )

    return draw


def uncalibrated(draw: Draw, radians: float) -> Draw:
    """With a phase error at each antenna."""
    return lambda rng: (channel := draw(rng)) * np.exp(1j * radians * rng.standard_normal(channel.shape[-1]))


def drifting(draw: Draw, radians: float) -> Draw:
    """One channel that turns into another, by so much in each frame."""
    angle = radians * (np.arange(2 * FRAMES) // 2)[:, None, None]
    return lambda rng: np.tensordot(
        np.stack([np.cos(angle), np.sin(angle)], axis=-1)[:, 0, 0],
        channels.unit_power(np.array([draw(rng), draw(rng)])),
        1,
    )


def one_polarisation_each(rng: np.random.Generator) -> np.ndarray:
    """The `PAIRS` hear two paths in one polarisation, and two others in the other."""
    return np.hstack([paths(2, 32, 0.05, PAIRS.columns)(rng) for _ in range(2)])


def new_gains(rng: np.random.Generator) -> np.ndarray:
    """Three fixed directions and delays, whose gains are drawn again for each frame."""
    steering, delay = ArrayGeometry(64).steering(channels.paper_paths(rng)[0]), rng.uniform(0, 0.05, 3)
    frames = [channels.over_band(steering, gain, delay, np.arange(32)) for gain in complex_normal(rng, FRAMES, 3)]
    return np.repeat(frames, 2, axis=0)


# By name: what draws a channel, the number of receivers and the SNR in dB.
SCENES: dict[str, tuple[Draw, int, float]] = {
    "line of sight": (clusters(64, 8e6, True), 16, 20),
    "urban": (clusters(64, 8e6, False), 16, 20),
    "wide band": (clusters(32, 1e8, False), 16, 25),
    "indoor": (clusters(64, 8e6, False, True), 16, 20),
    "half receive": (clusters(32, 4e6, False, antennas=32), 16, 25),
    "one polarisation each": (one_polarisation_each, 16, 20),
    "short array": (clusters(32, 1e7, False, antennas=16), 8, 20),
    "four receivers": (paths(3, 52, 0.03, 16), 4, 20),
    "three paths": (paths(3, 52, 0.05), 16, 20),
    "ten paths": (paths(10, 52, 0.05), 16, 20),
    "flat": (paths(4, 52, 0, 16), 8, 20),
    "flat clusters": (clusters(52, 0, True, True, 32), 8, 20),
    "no order in delay": (
        lambda rng: complex_normal(rng, 32, 4) @ ArrayGeometry(64).steering(rng.uniform(-1, 1, 4)),
        16,
        10,
    ),
    "calibrated": (uncalibrated(paths(3, 52, 0.05), 0.05), 16, 30),
    "poorly calibrated": (uncalibrated(paths(3, 52, 0.05), 0.3), 16, 20),
    "uncalibrated": (uncalibrated(clusters(64, 2e7, True, True), 10), 32, 25),
    "one subcarrier": (paths(3, 1, 0, 128), 32, 25),
    "one subcarrier, weak": (paths(3, 1, 0, 128), 16, 10),
    "one subcarrier, faint": (paths(3, 1, 0, 128), 32, 0),
    "one subcarrier, short": (paths(3, 1, 0, 16), 8, 20),
    "one subcarrier, clusters": (clusters(1, 0, False, antennas=32), 12, 20),
    "one subcarrier, uncalibrated": (uncalibrated(paths(3, 1, 0, 32), 10), 12, 20),
    "at rest": (drifting(clusters(32, 4e6, False), 0), 16, 20),
    "creeping": (drifting(clusters(32, 4e6, False), 0.005), 16, 20),
    "drifting": (drifting(clusters(32, 4e6, False), 0.3), 16, 20),
    "slow paths": (paths(3, 32, 0.05, doppler=0.003), 16, 10),
    "fast paths": (paths(3, 32, 0.05, doppler=0.1), 16, 10),
    "new gains": (new_gains, 16, 20),
}
# By value of `tuning`: what turns it off, the scene that needs it, and the measure that then grows.
HEURISTICS: dict[str, tuple[Any, str, str]] = {
    "PATHS.path_penalty": (0.0, "one subcarrier, faint", "expected"),
    "PATHS.tilt": (1e-3, "one subcarrier, short", "nmse"),
    "PATHS.mismatch_penalty": (1e9, "calibrated", "expected"),
    "PATHS.patience": (0, "one subcarrier, weak", "nmse"),
    "PATHS.greedy_patience": (2, "ten paths", "nmse"),
    "PATHS.hopeless": (1e9, "urban", "sets"),
    "PATHS.wide_beam": (1, "four receivers", "nmse"),
    "PATHS.wide_levels": (99, "half receive", "sets"),
    "PATHS.faint_side": (0.0, "one polarisation each", "nmse"),
    "PATHS.rivals": (1e-9, "one subcarrier, weak", "expected"),
    "PATHS.nearly_sparse": (1e9, "indoor", "sets"),
    "PATHS.calibration_error": (0.0, "calibrated", "diffuse"),
    "PATHS.spare_receivers": (-99, "one subcarrier, clusters", "nmse"),
    "PATHS.low_noise": (0.0, "one subcarrier", "diffuse"),
    "PATHS.receivers_per_path": (0, "four receivers", "nmse"),
    "ONE_SUBCARRIER.chance": (0.0, "one subcarrier, uncalibrated", "expected"),
    "ONE_SUBCARRIER.blur": (0.0, "one subcarrier, clusters", "nmse"),
    "CLUSTERED.chance_at_rank_one": (0.0, "uncalibrated", "expected"),
    "CLUSTERED.blur": (0.0, "urban", "nmse"),
    "CLUSTERED.long_steps": (0, "wide band", "nmse"),
    "LONG_ARRAY": (0, "short array", "nmse"),
    "GROUP_SIZE": (1, "wide band", "nmse"),
    "TAPS_PER_SHAPE": (1e9, "no order in delay", "nmse"),
    "MINOR_SHARE": (0.0, "poorly calibrated", "nmse"),
    "SIGHT_PATHS": (0, "line of sight", "diffuse"),
    "ABSORBED": (1.0, "line of sight", "expected"),
    "DELAY_CREDIT": (0.0, "flat", "nmse"),
    "TRIES": (1e6, "flat clusters", "nmse"),
    "SLACK": (0.0, "flat clusters", "nmse"),
    "SURENESS": (1, "flat", "expected"),
    "MOST_CHANGE": (1e9, "drifting", "nmse"),
    "SUSPICIOUS": (1e99, "creeping", "heard"),
    "HELD_ERROR": (0.0, "slow paths", "nmse"),
    "MOST_FRAMES": (0, "at rest", "fits"),
    "SAME_PATH": (0.0, "fast paths", "nmse"),
    "RATE_DRIFT": (1e3, "fast paths", "nmse"),
    "MOST_GROWTH": (1e9, "new gains", "nmse"),
}


class Group(NamedTuple):
    """Some users' channels of unit power, and what the receivers that they share hear of them."""

    truth: np.ndarray  # (K, S, M), or (K, 2 FRAMES, S, M)
    receive: np.ndarray
    array: ArrayGeometry
    uplink: np.ndarray
    noise_var: float


def draw_group(scene: str, rng: np.random.Generator) -> Group:
    """With receivers of its own."""
    draw, receivers, snr_db = SCENES[scene]
    truth, noise_var = channels.unit_power(np.array([draw(rng) for _ in range(USERS)])), 10 ** (-snr_db / 10)
    receive = np.sort(rng.choice(truth.shape[-1], receivers, replace=False))
    noise = np.sqrt(noise_var) * complex_normal(rng, *truth.shape[:-1], receivers)
    array = PAIRS if draw is one_polarisation_each else ArrayGeometry(truth.shape[-1])
    return Group(truth, receive, array, truth[..., receive] + noise, noise_var)


def _transfer(group: Group) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (K, S, M) truth and estimate, and the (K,) NMSE expected. Frames from the third on count as subcarriers."""
    truth, receive, array, uplink, noise_var = group
    if truth.ndim == 3:
        found = (explain_wideband if truth.shape[1] > 1 else explain_transfer)(uplink, receive, array, noise_var)
        return truth, found.channel, np.asarray(found.expected_nmse).ravel()
    later, estimate, expected = truth[:, 1::2], np.empty_like(truth[:, 1::2]), np.empty((USERS, FRAMES))
    for user in range(USERS):
        tracker = Tracker(receive, array)
        for frame in range(FRAMES):
            found = tracker.update(uplink[user, 2 * frame], noise_var, frame, 0.5, defer=True)
            tracker.learn()
            turn = np.exp(1j * np.angle(np.vdot(found.channel, later[user, frame])))  # No beam depends on it.
            estimate[user, frame], expected[user, frame] = found.channel * turn, found.expected_nmse
    flat = USERS, -1, truth.shape[-1]
    return later[:, 2:].reshape(flat), estimate[:, 2:].reshape(flat), expected[:, 2:].mean(axis=1)


def _sum_se(group: Group, truth: np.ndarray, estimate: np.ndarray, expected: np.ndarray) -> float:
    error_var = np.repeat(expected[:, None], truth.shape[-1], axis=1)
    error_var[:, group.receive] = np.minimum(expected, group.noise_var)[:, None]
    weights = error_aware_precoder(estimate[:, ::8], error_var, USERS * group.noise_var)
    power = abs(np.einsum("ksm,jsm->skj", truth[:, ::8], weights)) ** 2 / USERS
    wanted = np.einsum("skk->sk", power)
    return float(np.log2(1 + wanted / (power.sum(axis=2) - wanted + group.noise_var)).sum(axis=1).mean())


def measure(scene: str, groups: int, seed: int) -> dict[str, float]:
    """The mean of each of `MEASURES` for a user. Less is better in all of them."""
    rng, totals = np.random.default_rng(seed), dict.fromkeys(MEASURES, 0.0)

    def counted(module: Any, name: str, key: str, count: Callable[[Any], float]) -> Any:
        def call(*arguments: Any, original: Any = getattr(module, name)) -> Any:  # noqa: B008
            totals[key] += count(result := original(*arguments))
            return result

        return patch.object(module, name, call)

    with (
        counted(one_band, "fit_paths", "sets", lambda fit: fit.tried.sum()),
        counted(narrowband, "fit_paths", "sets", lambda fit: fit.tried.sum()),
        counted(one_band, "fit_diffuse_band", "diffuse", lambda _: 1),
        counted(narrowband, "fit_diffuse", "diffuse", lambda found: len(found[0].error)),
        counted(reuse, "fit_band", "fits", lambda _: 1),
    ):
        for group in (draw_group(scene, rng) for _ in range(groups)):
            truth, estimate, expected = _transfer(group)
            error = abs(estimate - truth) ** 2
            nmse, heard = (10 * np.log10(each.mean(axis=(1, 2))) for each in (error, error[..., group.receive]))
            totals["nmse"] += nmse.sum()
            totals["heard"] += heard.sum()
            totals["expected"] += abs(10 * np.log10(expected) - nmse).sum()
            totals["rate"] -= 100 * USERS * np.log(_sum_se(group, truth, estimate, expected))
    return {key: total / (groups * USERS) for key, total in totals.items()}


as_tuned = cache(measure)


@contextmanager
def changed(name: str, change: Callable[[Any], Any]) -> Iterator[None]:
    """Within the block, a value of `tuning` or a field of one is what `change` makes of it."""
    constant, _, field = name.partition(".")
    whole = getattr(tuning, constant)
    value = whole._replace(**{field: change(getattr(whole, field))}) if field else change(whole)
    with patch.object(tuning, constant, value):
        yield


def cost(name: str, change: Callable[[Any], Any], scene: str, groups: int, seed: int) -> dict[str, float]:
    """How much each measure grows with a value changed, on the same channels."""
    before = as_tuned(scene, groups, seed)
    with changed(name, change):
        return {key: value - before[key] for key, value in measure(scene, groups, seed).items()}


def cost_without(name: str, groups: int, seed: int) -> dict[str, float]:
    """`cost` with a heuristic off, on its own scene. One subcarrier is so quick that it gets more channels."""
    off, scene, _ = HEURISTICS[name]
    return cost(name, lambda _: off, scene, groups * (8 if scene.startswith("one subcarrier") else 1), seed)


def _stepped(sign: int, value: Any) -> Any:
    return value + sign * max(value // 5, 1) if isinstance(value, int) else value * 1.15**sign


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--groups", type=click.IntRange(1), default=10, show_default=True, help="Of three users, in each scene.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--search", is_flag=True, help="Step each value up and down, which takes a minute for each.")
def main(names: tuple[str, ...], groups: int, seed: int, search: bool) -> None:
    """Print a row for each value."""
    chosen = [each for each in HEURISTICS if not names or any(name.lower() in each.lower() for name in names)]
    if not chosen:
        raise click.UsageError(f"no value has such a name; choose from {', '.join(HEURISTICS)}")
    columns = ["Loss a step down, dB", "Loss a step up, dB"] if search else ["Scene", *MEASURES.values()]
    print(f"| Value | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    with threadpool_limits(1):
        for name in chosen:
            if search:
                steps = (
                    [cost(name, partial(_stepped, sign), each, groups, seed) for each in SCENES] for sign in (-1, 1)
                )
                losses = (np.mean([sum(LOSS[key] * each[key] for key in LOSS) for each in step]) for step in steps)
                cells = [f"{loss:+.3f}" for loss in losses]
            else:
                cells = [HEURISTICS[name][1], *(f"{each:+.1f}" for each in cost_without(name, groups, seed).values())]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
