"""How accurate channel transfer is: `python -m benchmarks.accuracy [--data FOLDER] [--seed N] [--quick]`.

The folder holds the public channel sets that docs/accuracy.md names; without it only generated channels are scored.
Figures are mean NMSE in dB over all M antennas. The exit status is 1 if a target is missed.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import channels
from benchmarks.wideband import scenes
from dsp.array.bound import cramer_rao_nmse
from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import select_receivers
from dsp.delay import smooth_band
from dsp.mimo.estimation import average_subbands
from dsp.transfer.api import explain_transfer, transfer_channel
from dsp.transfer.auto import Tracker, distrust, explain_wideband
from tests.dsp.transfer.plain_numpy import complex_normal

PAPER_ARRAY, WIDEBAND_ARRAY = ArrayGeometry(128), ArrayGeometry(64)
DRAWS_PER_SELECTION = 10

Target = tuple[str, bool]


def db(ratios: np.ndarray | list[float]) -> float:
    """The mean, in decibels."""
    return float(10 * np.log10(np.mean(ratios)))


def nmse(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(B,) for (B, ...) channels."""
    axes = tuple(range(1, truth.ndim))
    return np.sum(abs(estimate - truth) ** 2, axis=axes) / np.sum(abs(truth) ** 2, axis=axes)


def table(title: str, *columns: str) -> None:
    """Start a Markdown table."""
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells: object) -> None:
    """Add a row to it."""
    print("|", " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def score(
    rng: np.random.Generator, truth: np.ndarray, geometry: ArrayGeometry, receivers: int, snr_db: float
) -> dict[str, np.ndarray]:
    """Each method's (B,) NMSE on (B, M) or (B, S, M) channels, with what `auto` expects and the (B, N) selections."""
    noise_var, parts = 10 ** (-snr_db / 10), []
    share = DRAWS_PER_SELECTION if truth.ndim == 2 else 1
    for batch in np.split(truth, range(share, len(truth), share)):
        receive = np.sort(rng.choice(geometry.antennas, receivers, replace=False))
        uplink = batch[..., receive] + complex_normal(rng, *batch.shape[:-1], receivers) * np.sqrt(noise_var)
        auto = (explain_transfer if truth.ndim == 2 else explain_wideband)(uplink, receive, geometry, noise_var)
        filled = np.zeros_like(batch)
        filled[..., receive] = uplink
        estimates = (auto.channel, transfer_channel(uplink, receive, geometry, noise_var, "mnomp"), filled)
        parts.append([*(nmse(each, batch) for each in estimates), auto.expected_nmse, [receive] * len(batch)])
    names = ("auto", "mnomp", "zeros", "expected", "receive")
    return {name: np.concatenate(values) for name, values in zip(names, zip(*parts, strict=True), strict=True)}


def paper_channel(rng: np.random.Generator, draws: int) -> Iterator[Target]:
    """Three paths on 128 antennas, against the bound."""
    table("The paper's channel", "N", "SNR", "`mnomp`", "`auto`", "Bound", "Expected within 3 dB")
    limits, gains, honest = {(32, 20): 1.0, (32, 30): 1.0, (16, 20): 1.5}, [], {32: [], 16: []}
    for receivers, snr_db in ((receivers, snr_db) for receivers in (32, 16) for snr_db in (0, 10, 20, 30)):
        azimuth, gain = map(np.array, zip(*(channels.paper_paths(rng) for _ in range(draws)), strict=True))
        scores = score(
            rng, np.einsum("bp,bpm->bm", gain, PAPER_ARRAY.steering(azimuth)), PAPER_ARRAY, receivers, snr_db
        )
        each_draw = zip(azimuth, gain, scores["receive"], strict=True)
        bound = db([cramer_rao_nmse(*draw, PAPER_ARRAY, 10 ** (-snr_db / 10)) for draw in each_draw])
        auto, mnomp = db(scores["auto"]), db(scores["mnomp"])
        honest[receivers].append(np.mean(abs(10 * np.log10(scores["expected"] / scores["auto"])) <= 3))
        gains.append(mnomp - auto)
        row(receivers, snr_db, mnomp, auto, bound, f"{honest[receivers][-1]:.0%}")
        if limit := limits.get((receivers, snr_db)):
            gap = auto - bound
            yield f"N = {receivers}, {snr_db} dB: {gap:.2f} dB from the bound (at most {limit})", gap <= limit
    yield f"paper's channel: least gain on mnomp {min(gains):.1f} dB (at least -0.3)", min(gains) >= -0.3
    share = np.mean(honest[32])
    yield f"N = 32, 0 to 30 dB: expected error within 3 dB in {share:.1%} (at least 80%)", share >= 0.8


def public_sets(rng: np.random.Generator, draws: int, data: Path) -> Iterator[Target]:
    """Channels that the paper did not model, on one subcarrier."""
    table("One subcarrier of public channels", "Channels", "M", "N", "SNR", "Zero-filling", "`mnomp`", "`auto`")
    sets = {
        "Berlin, line of sight": channels.berlin(data, line_of_sight=True),
        "Berlin, no line of sight": channels.berlin(data, line_of_sight=False),
        "Beijing": channels.beijing(data, WIDEBAND_ARRAY, np.zeros(1))[:, 0],
    }
    gains, margins = [], []
    for name, known in sets.items():
        antennas = known.shape[1]
        for receivers, snr_db in ((antennas // share, snr_db) for share in (4, 2) for snr_db in (10, 25)):
            truth = known[np.resize(rng.permutation(len(known)), draws)]
            scores = score(rng, truth, ArrayGeometry(antennas), receivers, snr_db)
            zeros, mnomp, auto = (db(scores[method]) for method in ("zeros", "mnomp", "auto"))
            row(name, antennas, receivers, snr_db, zeros, mnomp, auto)
            gains.append(mnomp - auto)
            margins.append(min(mnomp, zeros) - auto)
    yield f"public channels: mean gain on mnomp {np.mean(gains):.1f} dB (at least 2)", np.mean(gains) >= 2
    yield f"public channels: least gain on mnomp or zeros {min(margins):.1f} dB (at least -0.3)", min(margins) >= -0.3


def wideband(rng: np.random.Generator, draws: int, data: Path | None) -> Iterator[Target]:
    """16 of 64 antennas and a random timing offset. Each gain is between methods that have the same input."""
    columns = ("`mnomp`, one subcarrier", "`auto`, one subcarrier", "`mnomp`, band", "`auto`, band")
    table("Across a band, 16 of 64 antennas", "Channels", "Band, MHz", "SNR", *columns)
    gains = []
    for name, band_mhz, known, snrs_db in _wideband_sets(rng, draws, data):
        for snr_db in snrs_db:
            truth = np.resize(known, (draws, *known.shape[1:]))
            truth = truth * np.exp(2j * np.pi * np.outer(rng.random(draws), np.arange(truth.shape[1])))[..., None]
            errors = np.array([_four_ways(rng, channel, 10 ** (-snr_db / 10)) for channel in truth])
            mnomp, auto, auto_band, *mnomp_bands = map(db, errors.T)
            row(name, band_mhz, snr_db, mnomp, auto, min(mnomp_bands), auto_band)
            gains.append([mnomp - auto, min(mnomp_bands) - auto_band, mnomp - auto_band])
    (alone, across, unequal), least = np.mean(gains, axis=0), np.min(gains, axis=0)
    yield f"wideband sets, both on one subcarrier: mean gain on mnomp {alone:.1f} dB (at least 2)", alone >= 2
    yield f"both on the band: mean gain on mnomp {across:.1f} dB, least {least[1]:.1f} (at least 2)", least[1] >= 2
    yield f"auto on the band, mnomp on one subcarrier: mean gain {unequal:.1f} dB (at least 6)", unequal >= 6


def _wideband_sets(
    rng: np.random.Generator, draws: int, data: Path | None
) -> Iterator[tuple[str, float, np.ndarray, tuple[int, ...]]]:
    """Each set's name, band in MHz, (channels, S, M) values and SNRs."""
    for band_mhz in (20, 100):
        tones = np.arange(32) / 32 * band_mhz * 1e6
        for name, los in (("Clustered, line of sight", True), ("Clustered, no line of sight", False)):
            drawn = [channels.clustered(rng, WIDEBAND_ARRAY, tones, los) for _ in range(draws)]
            yield name, band_mhz, channels.unit_power(np.array(drawn)), (10, 25)
        if data:
            yield "Beijing", band_mhz, channels.beijing(data, WIDEBAND_ARRAY, tones), (10, 25)
    for name, known in scenes(data).items() if data else ():
        yield f"TR 38.901 `{name}`", 7.68, known, (20,)


def _four_ways(rng: np.random.Generator, truth: np.ndarray, noise_var: float) -> list[float]:
    """NMSE of `mnomp` and `auto` on single subcarriers, of `auto` on the band, then of `mnomp` on the band by each way.

    `mnomp` knows no band, so it gets the band's pilots smoothed, or averaged over sub-bands of each width.
    """
    receive, tones = np.sort(rng.choice(64, 16, replace=False)), np.arange(len(truth))
    uplink = truth[:, receive] + complex_normal(rng, len(truth), 16) * np.sqrt(noise_var)

    def transfer(values: np.ndarray, variance: float | np.ndarray, method: str = "mnomp") -> np.ndarray:
        return transfer_channel(values, receive, WIDEBAND_ARRAY, variance, method)

    some = slice(len(truth) // 8, None, len(truth) // 4)
    errors = [abs(transfer(uplink[some], noise_var, method) - truth[some]) ** 2 for method in ("mnomp", "auto")]
    smoothed, left = smooth_band(uplink.T[None], tones, np.array([noise_var]), tones)
    across = [explain_wideband(uplink, receive, WIDEBAND_ARRAY, noise_var).channel, transfer(smoothed[0].T, left[0])]
    for width in (1, 2, 4, 8, 16, 32):
        means, counts, band, ramp = average_subbands(uplink[None], tones, tones, width)
        across.append(transfer(means[0], noise_var / counts)[band] * ramp.T)
    return [float(error.mean()) for error in (*errors, *(abs(each - truth) ** 2 for each in across))]


def measured_arrays(rng: np.random.Generator, data: Path) -> Iterator[Target]:
    """Real arrays, with noise added at 25 dB."""
    columns = ("Zero-filling", "`mnomp`", "`auto`", "Expected", "Distrusted")
    table("Measured arrays", "Array", "Channels", "M", "N", *columns)
    flagged = {}
    for name, (known, geometry) in (("POWDER", channels.powder(data)), ("KU Leuven", channels.leuven(data))):
        for receivers in (geometry.antennas // 4, geometry.antennas // 2):
            scores = score(rng, np.concatenate([known] * 4), geometry, receivers, 25)
            each_draw = zip(scores["expected"], scores["receive"], strict=True)
            share = np.mean([distrust(error, 10**2.5, receive, geometry) is not None for error, receive in each_draw])
            figures = (db(scores[method]) for method in ("zeros", "mnomp", "auto", "expected"))
            row(name, len(known), geometry.antennas, receivers, *figures, f"{share:.0%}")
            flagged[name] = min(share, flagged.get(name, 1))
    yield f"KU Leuven: {flagged['KU Leuven']:.0%} distrusted (all)", flagged["KU Leuven"] == 1


def polarisations(rng: np.random.Generator, draws: int, data: Path | None) -> Iterator[Target]:
    """A line of crossed pairs at 20 dB. Both ways of transferring have the same receivers and noise."""
    table("Two polarisations", "Channels", "M", "N", "Apart", "Together")

    def three_paths(tones: int, pairs: int, shared: bool = True) -> np.ndarray:
        steering, delay = ArrayGeometry(pairs).steering(channels.paper_paths(rng)[0]), rng.uniform(0, 0.05, 3)
        gains = complex_normal(rng, 2, 3) * (1 if shared else np.array([[1, 1, 0], [0, 0, 1]]))
        return np.hstack([channels.over_band(steering, gain, delay, np.arange(tones)) for gain in gains])

    sets = [
        ("Three paths, one subcarrier", [three_paths(1, 64) for _ in range(10 * draws)], 32),
        ("Three paths, 52 subcarriers", [three_paths(52, 32) for _ in range(draws)], 16),
        ("The same, each path in one polarisation", [three_paths(52, 32, shared=False) for _ in range(draws)], 16),
    ]
    if data:
        ports = np.load(data / "sionna_paths" / "dual_polarised_response.npy").reshape(32, -1, 64).transpose(1, 2, 0)
        sets.append(("TR 38.901 urban micro", list(np.resize(ports, (draws, 64, 32))), 16))
    gains = []
    for name, known, receivers in sets:
        errors = np.array(
            [_apart_and_together(rng, truth, receivers) for truth in channels.unit_power(np.array(known))]
        )
        row(name, known[0].shape[1], receivers, *map(db, errors.T))
        gains.append(db(errors[:, 0]) - db(errors[:, 1]))
    yield f"two polarisations: least gain on few paths {min(gains[:2]):.1f} dB (at least 1)", min(gains[:2]) >= 1
    yield f"two polarisations: least gain {min(gains):.1f} dB (at least -0.5)", min(gains) >= -0.5


def _apart_and_together(rng: np.random.Generator, truth: np.ndarray, receivers: int) -> list[float]:
    pairs = ArrayGeometry(truth.shape[1] // 2, polarisations=2)
    receive = select_receivers(pairs, receivers, "random", rng)
    uplink = truth[:, receive] + 0.1 * complex_normal(rng, len(truth), receivers)
    explain = explain_wideband if len(truth) > 1 else explain_transfer
    halves = zip(np.split(uplink, 2, axis=1), np.split(receive % pairs.columns, 2), strict=True)
    apart = np.hstack([explain(*half, pairs.panel, 0.01).channel for half in halves])
    return [float(np.mean(abs(each - truth) ** 2)) for each in (apart, explain(uplink, receive, pairs, 0.01).channel)]


def tracking(rng: np.random.Generator, users: int) -> Iterator[Target]:
    """The paper's channel in motion: frames 1 ms apart, the downlink 0.5 ms after the pilots, at 10 dB."""
    table("Tracking, from the third frame on", "Doppler, Hz", "Held", "Predicted")
    gains = {}
    for doppler_hz in (0, 10, 50, 200):
        held, predicted = np.concatenate([_follow_user(rng, doppler_hz) for _ in range(users)]).T
        row(doppler_hz, db(held), db(predicted))
        gains[doppler_hz] = db(held) - db(predicted)
    yield f"tracking: gain at 50 Hz {gains[50]:.1f} dB (at least 3)", gains[50] >= 3
    yield f"tracking: least gain {min(gains.values()):.1f} dB (at least -0.3)", min(gains.values()) >= -0.3


def _follow_user(rng: np.random.Generator, doppler_hz: float) -> np.ndarray:
    """(frames, 2) NMSE at the downlink without and with prediction, up to the common gain that a user cannot feel."""
    receive, tones, noise_var, lead = rng.choice(128, 32, replace=False), np.r_[-26:0, 1:27], 0.1, 0.5e-3
    azimuth, gain = channels.paper_paths(rng)
    steering, delay = PAPER_ARRAY.steering(azimuth), rng.uniform(0, 3 / 64, 3)
    rate = 2 * np.pi * doppler_hz * np.cos(rng.uniform(0, np.pi, 3))
    tracker, errors = Tracker(receive, PAPER_ARRAY), []
    for time in np.arange(8) * 1e-3:
        common, offset = np.exp(2j * np.pi * rng.random()), rng.uniform(-2, 2) / 64
        now, later = (
            channels.over_band(steering, common * gain * np.exp(1j * rate * moment), delay + offset, tones)
            for moment in (time, time + lead)
        )
        uplink = now[:, receive] + complex_normal(rng, len(tones), 32) * np.sqrt(noise_var)
        held = explain_wideband(uplink, receive, PAPER_ARRAY, noise_var, subcarriers=tones)
        predicted = tracker.update(uplink, noise_var, time, lead, subcarriers=tones)
        beams = [each.channel / np.linalg.norm(each.channel) for each in (held, predicted)]
        errors.append([1 - abs(np.vdot(beam, later) / np.linalg.norm(later)) ** 2 for beam in beams])
    return np.array(errors[2:])


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The public channel sets.")
@click.option("--seed", type=click.IntRange(0), default=2026, show_default=True)
@click.option("--quick", is_flag=True, help="A tenth of the draws: too few to judge the targets by.")
def main(data: Path | None, seed: int, quick: bool) -> None:
    """Print the tables, then the targets."""
    rngs, scale = np.random.default_rng(seed).spawn(6), 1 if quick else 10
    with threadpool_limits(1):
        targets = [*paper_channel(rngs[0], 400 * scale)]
        targets += public_sets(rngs[1], 86 * scale, data) if data else []
        targets += wideband(rngs[2], 13 * scale, data)
        targets += measured_arrays(rngs[3], data) if data else []
        targets += polarisations(rngs[5], 8 * scale, data)
        targets += tracking(rngs[4], 10 * scale)
    print("", *(f"{'met   ' if met else 'MISSED'}  {text}" for text, met in targets), sep="\n")
    raise SystemExit(not quick and not all(met for _, met in targets))


if __name__ == "__main__":
    main()
