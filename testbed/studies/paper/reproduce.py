"""Runs every study of the paper."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.studies.paper import accuracy, efficiency, resolution

_CHANNELS_PER_DRAW = 4


def reproduce(folder: Path, draws: int, seed: int, on_draw: Callable[[], None]) -> list[dict[str, Any]]:
    """Save every figure and claims.md in a new folder, and return the claims."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is already in use; give --out a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    rates, nmse = [], {scene: list[np.ndarray]() for scene in accuracy.SCENES}
    for draw in range(draws):
        rates.append(efficiency.draw_rates(seed, draw))
        for scene, found in nmse.items():
            channels = range(draw * _CHANNELS_PER_DRAW, (draw + 1) * _CHANNELS_PER_DRAW)
            found += [accuracy.draw_nmse(seed, channel, scene) for channel in channels]
        on_draw()
    results = [
        resolution.merged_paths(),
        resolution.beam_patterns(seed),
        resolution.snr_loss(),
        *(accuracy.accuracy(scene, np.array(found)) for scene, found in nmse.items()),
        efficiency.spectral_efficiency(np.array(rates)),
        efficiency.energy_efficiency(np.array(rates)),
        efficiency.cost_and_power(),
    ]
    for result in results:
        result.save(folder)
    claims = [asdict(claim) | {"figure": result.name} for result in results for claim in result.claims]
    lines = ["| Claim | Holds | Evidence | Figure |", "|---|---|---|---|"]
    lines += [
        f"| {c['text']} | {'yes' if c['holds'] else '**no**'} | {c['evidence']} | {c['figure']} |" for c in claims
    ]
    (folder / "claims.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return claims
