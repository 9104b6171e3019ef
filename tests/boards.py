"""Emulated boards for tests."""

import ctypes.util
import os
from contextlib import contextmanager

import pytest

from testbed import load_config
from testbed.config import change_config
from testbed.radios.emulation import build_bench, served

needs_libiio = pytest.mark.skipif(not ctypes.util.find_library("iio") and not os.environ.get("CI"), reason="no libiio")

PAIR = {
    "array.antennas": 1,
    "array.receivers": 1,
    "array.selection": [0],
    "users.count": 1,
    "frame.schedule": "BGPUNGD",
    "calibration.method": "none",
    "boards": [{"name": "array", "chains": ["antenna 0"]}, {"name": "far", "chains": ["user 0"]}],
}
"""Overrides for two plain Plutos, with one chain each."""


def small(model="pluto", trigger=True):
    """Overrides for one board as the whole array, and one for a user and the probe."""
    antennas = 4 if model == "fmcomms5" else 2
    array = {"name": "array", "model": model, "chains": [f"antenna {n}" for n in range(antennas)]}
    boards = [array, {"name": "far", "chains": ["user 0", "probe 0"]}]
    if trigger:
        boards = [boards[0] | {"trigger": "leader"}, boards[1] | {"trigger": "follower"}]
    selection = [0, 1, 3][: antennas // 2 + 1]
    sizes = {"array.antennas": antennas, "array.receivers": len(selection), "array.selection": selection}
    return sizes | {"users.count": 1, "boards": boards}


@contextmanager
def emulated(overrides=(), preset="pluto-emulated"):
    """A config that reaches emulated boards as it would real ones, and their bench."""
    config = load_config(preset, overrides)
    bench = build_bench(config)
    with served(config, bench) as addressed:
        yield change_config(addressed, {"radio.backend": "boards"}), bench
