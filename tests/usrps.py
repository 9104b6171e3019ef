"""Emulated USRPs for tests. UHD is only ever given their type, with a serial and a loopback port."""

import ctypes.util
import os
from contextlib import contextmanager
from functools import partial

import pytest

from testbed.nodes.local import in_this_process
from tests.boards import emulated as boards_emulated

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


emulated = partial(boards_emulated, preset="usrp-emulated")


@contextmanager
def opened(overrides=()):
    """What `emulated` gives, and a fleet of those boards in this process."""
    with emulated(overrides) as (config, bench), in_this_process(config) as fleet:
        yield config, bench, fleet


def pass_time(bench, seconds):
    with bench.changed:
        bench.time.advance(bench.time.now + seconds)
