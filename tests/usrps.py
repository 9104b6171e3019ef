"""Emulated USRPs for tests. UHD is only ever given their type, with a serial and a loopback port."""

import ctypes.util
import os
from contextlib import contextmanager

import pytest

from testbed import load_config
from testbed.config import change_config
from testbed.nodes.local import in_this_process
from testbed.radios.emulation import build_bench, served

needs_uhd = pytest.mark.skipif(not ctypes.util.find_library("uhd") and not os.environ.get("CI"), reason="no UHD")
WIRED = {"model": "usrp", "trigger": "pps", "reference": "shared"}


def small(far=None, boards=2):
    """Overrides for an array of B210s, and one more board that holds a user and the probe; by default with no wire."""
    array = [
        WIRED | {"name": f"array{n}", "chains": [f"antenna {2 * n}", f"antenna {2 * n + 1}"]} for n in range(boards)
    ]
    selection = [0, 1, 3, 4][: boards + 1]
    sizes = {"array.antennas": 2 * boards, "array.receivers": len(selection), "array.selection": selection}
    terminals = {"name": "far", "model": "usrp", "chains": ["user 0", "probe 0"]} | (far or {})
    return sizes | {"users.count": 1, "boards": [*array, terminals]}


@contextmanager
def emulated(overrides=()):
    """A config that reaches emulated boards as it would real ones, and their bench."""
    config = load_config("usrp-emulated", overrides)
    bench = build_bench(config)
    with served(config, bench) as addressed:
        yield change_config(addressed, {"radio.backend": "boards"}), bench


@contextmanager
def opened(overrides=()):
    """The same, and a fleet of those boards in this process."""
    with emulated(overrides) as (config, bench), in_this_process(config) as fleet:
        yield config, bench, fleet


def pass_time(bench, seconds):
    with bench.changed:
        bench.time.advance(bench.time.now + seconds)
