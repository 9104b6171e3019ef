"""What the receivers hear before anything is sent."""

from collections.abc import Iterator

import numpy as np

from drivers.radio import Burst
from dsp.interference.noise import NoiseProfile
from dsp.interference.spurs import cancel_spurs, find_spurs
from testbed.metrics.health import is_leak, noisy_place, place_of
from testbed.phy.band import path_window
from testbed.runs.doctor.lab import Lab

_CAPTURES, _LENGTH, _BLOCK = 8, 8192, 256
_BURST = 4.0
"""Times the power of the quiet blocks."""
_STRONG_LEAK = 1.0
"""Against the noise of the whole band."""


def band(lab: Lab) -> str:
    """Tell each board's tones, carrier leaks, bands of noise and bursts. The link copes with all, so none fails."""
    names = sorted(lab.wiring.radios(lab.terminals))
    heard: dict[str, list[str]] = {}
    leaks: list[float] = []
    captures = [
        lab.fleet.fire({name: Burst(0, -1 - count, _LENGTH, capture=_LENGTH) for name in names})
        for count in range(_CAPTURES)
    ]
    for name in names:
        wired = [
            chain for radio, chain in (*lab.wiring.receive.values(), *lab.wiring.terminals.values()) if radio == name
        ]
        if wired:
            for text in _findings(lab, name, [each[name].samples[wired] for each in captures], leaks):
                heard.setdefault(text, []).append(name)
    texts = [f"{text}, at {', '.join(boards)}" for text, boards in heard.items()] or ["no other transmitter is heard"]
    if leaks and max(leaks) > _STRONG_LEAK:
        texts.append(
            f"the boards' carriers leak at up to {10 * np.log10(max(leaks)):.0f} dB above the noise, which the link "
            "cancels. To lower that, raise tx_gain_db and put as many dB of attenuation after each transmitter"
        )
    return "; ".join(texts)


def _findings(lab: Lab, board: str, captures: list[np.ndarray], leaks: list[float]) -> Iterator[str]:
    """From (chains, samples) captures. The levels of carrier leaks go to `leaks`."""
    layout = lab.layout
    spurs = find_spurs(captures, leak_reach=layout.max_frequency)
    for spur in spurs:
        lab.note(board, "tones_db", round(spur.frequency * layout.sample_rate), 10 * np.log10(spur.level))
        if is_leak(layout, spur.frequency):
            leaks.append(spur.level)
        else:
            yield f"a tone at {place_of(layout, spur.frequency)}, {10 * np.log10(spur.level):+.0f} dB against the noise"
    rests = [cancel_spurs(capture, [spur.frequency for spur in spurs]) for capture in captures]
    blocks = np.mean(np.abs(np.concatenate(rests, axis=1).reshape(len(rests[0]), -1, _BLOCK)) ** 2, axis=(0, 2))
    floor = np.quantile(blocks, 0.1) + 1e-20
    lab.note(board, "band", "noise_dbfs", 10 * np.log10(floor))
    lab.note(board, "band", "busy_share", busy := np.mean(blocks > _BURST * floor))
    if busy:
        yield f"bursts for {busy:.0%} of the time"
    profile, whole = (
        NoiseProfile(layout.subcarriers, path_window(layout)),
        _LENGTH - _LENGTH % layout.ofdm.symbol_length,
    )
    for rest in rests:
        profile.learn(layout.ofdm.demodulate(rest[:, :whole]).reshape(-1, len(layout.subcarriers)))
    if profile.shape is not None and (place := noisy_place(layout, profile.shape)):
        yield f"noise around {place}"
