"""What a frame sent and worked out, as one .npz file."""

from pathlib import Path
from typing import Any

import numpy as np

from dsp.transfer.result import Paths
from testbed.config import Config
from testbed.frame.slots import DIRECTIONS, Direction
from testbed.metrics.results import Block, FrameMetrics, FrameResult
from testbed.recording.layout import reading

_TRANSMIT = ("port", "subcarrier", "antenna")
AXES: dict[str, tuple[str, ...]] = {
    "uplink_channel": ("port", "subcarrier", "receiver"),
    "noise_var": (),
    "downlink_channel": _TRANSMIT,
    "downlink_time": (),
    "weights": ("stream", "subcarrier", "antenna"),
    "beams": _TRANSMIT,
    "sounded_channel": _TRANSMIT,
    "sounded_noise_var": ("port",),
    "true_channel": _TRANSMIT,
}
"""The fields of a `FrameResult` that are stored as they are."""


def coordinates(config: Config) -> dict[str, np.ndarray]:
    """What each place along the axes of a config's arrays stands for."""
    rows = config.users.rows
    return {
        "user": np.arange(rows.users),
        "port": np.arange(rows.ports),
        "stream": np.arange(rows.streams),
        "terminal": np.arange(rows.ports + config.probes),
        "subcarrier": config.ofdm.subcarriers,
        "receiver": np.array(config.receive),
        "antenna": np.arange(config.array.antennas),
    }


def write_contents(path: Path, result: FrameResult) -> None:
    """Store all of a result but its metrics, captures and calibration."""
    arrays: dict[str, Any] = {name: getattr(result, name) for name in AXES}
    arrays["directions"] = sorted({sent.direction for sent, _ in result.bursts}) or None
    for direction in DIRECTIONS:
        if blocks := getattr(result, f"{direction}_blocks"):
            received = [np.zeros_like(block.sent) if block.received is None else block.received for block in blocks]
            arrays[f"{direction}_sizes"] = np.array([len(block.sent) for block in blocks])
            arrays[f"{direction}_sent"] = _padded([block.sent for block in blocks])
            arrays[f"{direction}_received"] = _padded(received)
            arrays[f"{direction}_symbols"] = np.stack([block.symbols for block in blocks])
    for port, paths in result.paths.items():
        arrays |= {f"paths_{port}_{name}": getattr(paths, name) for name in ("frequency", "gain", "delay")}
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})


def read_contents(path: Path, config: Config, metrics: FrameMetrics) -> tuple[FrameResult, list[Direction]]:
    """The result without its captures and calibration, and the directions in which it has captures."""
    result, coords = FrameResult(metrics), coordinates(config)
    with reading(path), path.open("rb") as file:
        arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        for name in AXES.keys() & arrays.keys():
            value = arrays[name]
            if value.shape != tuple(len(coords[axis]) for axis in AXES[name]) or value.dtype.kind not in "fc":
                raise ValueError(f"{name} does not fit the recording's config")
            setattr(result, name, value if value.ndim else float(value))
        result.uplink_blocks, result.downlink_blocks = (_blocks(arrays, metrics, each) for each in DIRECTIONS)
        for port in range(config.users.rows.ports):
            if (gain := arrays.get(f"paths_{port}_gain")) is not None:
                frequency, delay = arrays[f"paths_{port}_frequency"], arrays.get(f"paths_{port}_delay")
                result.paths[port] = Paths(frequency, gain, np.asarray(len(gain)), delay)
        return result, [direction for direction in DIRECTIONS if direction in list(arrays.get("directions", ()))]


def _padded(payloads: list[np.ndarray]) -> np.ndarray:
    """(blocks, bytes of the longest)."""
    rows = np.zeros((len(payloads), max(map(len, payloads))), np.uint8)
    for row, payload in zip(rows, payloads, strict=True):
        row[: len(payload)] = payload
    return rows


def _blocks(arrays: dict[str, np.ndarray], metrics: FrameMetrics, direction: Direction) -> list[Block]:
    blocks = getattr(metrics, direction)
    stored = (arrays.get(f"{direction}_{name}", ()) for name in ("sent", "received", "symbols"))
    sizes = arrays.get(f"{direction}_sizes", [None] * len(blocks))  # In version 1, all blocks fill their rows.
    return [
        Block(figures, sent[:size], received[:size] if figures.delivered_bits else None, symbols)
        for figures, size, sent, received, symbols in zip(blocks, sizes, *stored, strict=True)
    ]
