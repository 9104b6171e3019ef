"""Warnings of dead, weak and clipping antennas, and of interferers. Each text stays the same from frame to frame."""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.frame.layout import Layout
from testbed.frame.slots import Direction
from testbed.link.link import FrameLog
from testbed.metrics.results import FrameResult
from testbed.settings.link import LinkSettings

SIDES: dict[Direction, str] = {"uplink": "array's", "downlink": "terminals'"}
_CLIPPED_SHARE = 1e-3
_WEAK_DB, _WEAK_SPREADS = 15.0, 8.0
"""A weak chain is this far below the median, and so many times further than fading takes the others."""
_FEW_LOOKS_DB = 5.0
"""Added for fewer than three users, and again for fewer than four chains."""
_MOST_NAMED = 4
_STRONG_TONE, _STRONG_NOISE = 0.1, 10.0
"""Against the noise of the whole band, and of a clean subcarrier."""


def antennas(settings: LinkSettings, log: FrameLog, result: FrameResult) -> Iterator[str]:
    """Transmitters show in a sounding or a calibration, and receivers in the pilots or a calibration."""
    layout, chains = settings.layout, log.calibration.chains if log.calibration else None
    if chains is not None:
        yield from _weak("transmitter", range(layout.antennas), _power(chains.transmit[None]))
        yield from _weak("receiver", layout.receive, _power(chains.receive[None]))
    elif result.uplink_channel is not None and log.station.uplink:
        yield from _weak("receiver", layout.receive, _power(result.uplink_channel))
    if result.sounded_channel is not None and (chains is None or not _weakest(_power(chains.transmit[None]))):
        yield from _weak("transmitter", range(layout.antennas), _power(result.sounded_channel))


def clipping(log: FrameLog) -> Iterator[str]:
    """Each end whose receivers touch their rails, and the few that do so far more than the rest."""
    for direction, side in SIDES.items():
        clipped = [
            (sent.listeners, capture.clipped)
            for sent, capture in log.air.log
            if sent.direction == direction and capture.clipped.max() > _CLIPPED_SHARE
        ]
        if clipped:
            yield f"The {side} receivers clipped. Lower their gain."
            listeners, shares = max(clipped, key=lambda each: each[1].max())
            worst = np.flatnonzero(shares > 10 * max(np.quantile(shares, 0.5, method="lower"), _CLIPPED_SHARE))
            kind = "antenna" if direction == "uplink" else "terminal"
            for row in worst[:_MOST_NAMED]:
                yield f"The receiver of {kind} {listeners[row]} clips far more than the others. Lower its rx_gain_db."


def tones(log: FrameLog) -> Iterator[str]:
    """Strong tones other than the radios' own carriers."""
    layout = log.air.layout
    for direction, listeners in log.air.band.heard.items():
        strong = (spur for heard in listeners for spur in heard.spurs if spur.level > _STRONG_TONE)
        for place in sorted(
            {place_of(layout, spur.frequency) for spur in strong if not is_leak(layout, spur.frequency)}
        ):
            yield (
                f"A steady tone at {place} reaches the {SIDES[direction]} receivers. They cancel it, but it may still "
                "spoil an access. Find its source, or move the carrier."
            )


def noisy_bands(log: FrameLog) -> Iterator[str]:
    """Parts of the band that are far noisier than the rest."""
    for direction, listeners in log.air.band.heard.items():
        shapes = [heard.shape for heard in listeners if heard.shape is not None]
        if shapes and (middle := noisy_place(log.air.layout, np.mean(shapes, axis=0))):
            yield (
                f"The {SIDES[direction]} receivers hear far more noise around {middle} than elsewhere, and rely less "
                "on those subcarriers. Find its source, or move the carrier."
            )


def bursts(log: FrameLog) -> Iterator[str]:
    """Noise that came and went within the frame."""
    hit = [direction for direction, listeners in log.air.band.heard.items() if any(each.hit for each in listeners)]
    for direction in hit:
        yield f"A burst of interference hit the {SIDES[direction]} receivers. Find its source, or move the carrier."
    if not hit and log.station.spoilt:
        yield (
            "The pilots arrived far noisier than the silence after them. Bursts of interference hit them, or the "
            "users' DACs or amplifiers distort."
        )


def is_leak(layout: Layout, frequency: float) -> bool:
    """Whether a tone, at cycles per sample, is as near to the carrier as a terminal's own may be."""
    return abs(frequency) <= layout.max_frequency


def place_of(layout: Layout, frequency: float) -> str:
    """Cycles per sample, to about a tenth of a subcarrier, as a warning gives them."""
    digits = max(0, int(np.ceil(-np.log10(layout.sample_rate / layout.ofdm.fft_size / 1e7))))
    megahertz, subcarrier = frequency * layout.sample_rate / 1e6, frequency * layout.ofdm.fft_size
    return f"{megahertz:+.{digits}f} MHz from the carrier (subcarrier {subcarrier:.1f})"


def noisy_place(layout: Layout, shape: np.ndarray) -> str | None:
    """The middle of the noisiest run of subcarriers in an (F,) shape of the noise, if that is strong."""
    if shape.max() < _STRONG_NOISE:
        return None
    runs = np.cumsum(quiet := shape < np.sqrt(shape.max()))
    middle = np.median(layout.subcarriers[(runs == runs[shape.argmax()]) & ~quiet])
    return place_of(layout, round(middle) / layout.ofdm.fft_size)


def _power(channel: np.ndarray) -> np.ndarray:
    """(users, F, chains) -> (users, chains), for the users that have a row."""
    power = np.vecdot(channel.mT, channel.mT).real
    return power[power.any(axis=1)]


def _weakest(power: np.ndarray) -> list[int]:
    """The chains, of (users, chains), that are weak for every user."""
    users, chains = power.shape
    if not users or (power > power.max(axis=1, keepdims=True) * 10 ** (-_WEAK_DB / 10)).any(axis=0).all():
        return []
    level = 10 * np.log10(np.mean(power / power.mean(axis=1, keepdims=True), axis=0) + 1e-30)
    level -= np.quantile(level, 0.5, method="higher")
    spread = 1.48 * np.quantile(np.abs(level), 0.5, method="lower")
    least = max(_WEAK_DB + _FEW_LOOKS_DB * ((users < 3) + (chains < 4)), _WEAK_SPREADS * spread)
    return np.flatnonzero(level < -least).tolist()


def _weak(kind: str, numbers: Sequence[int], power: np.ndarray) -> Iterator[str]:
    for chain in _weakest(power)[:_MOST_NAMED]:
        yield (
            f"The {kind} of antenna {numbers[chain]} is dead, or far weaker than the others. Check its cable, its port "
            "and its gain."
        )
