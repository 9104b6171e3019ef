"""Compiles or loads the kernels ahead of the first frame, whose channel would otherwise age while it waits."""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from dsp.compiled import on_compiling
from dsp.csi import ChannelEstimate
from dsp.delay import smooth_band
from dsp.fusion.fusion import ChannelFusion
from dsp.mimo.detection import detect
from dsp.mimo.error_aware import error_aware_weights
from dsp.modem.sequences import known_symbols
from dsp.modem.warm_up import warm_up_data
from dsp.motion.track import Track
from dsp.transfer.api import transfer_channel
from dsp.transfer.auto import transfer_wideband
from dsp.transfer.auto.tracker import Tracker

_RECEIVE, _ANTENNAS = [0, 1, 3], 4
_CHANNEL = np.ones((1, 8, len(_RECEIVE)), np.complex64)
_BAND = np.arange(8)
_KEPT_BYTES = 1 << 24


@cache
def warm_up(method: str) -> None:
    """Call every kernel of a frame with one transfer method, on next to nothing."""
    _keep_freed_memory()
    with ExitStack() as helpers, on_compiling(lambda: _compile_modem_beside(helpers)):
        if method in ("auto", "fused"):
            scattered = known_symbols("warm-up", _CHANNEL.shape[1:])  # No few paths fit this, so every model is tried.
            transfer_wideband([_CHANNEL[0], scattered], _RECEIVE, _ANTENNAS, 1e-3)
            tracker = Tracker([0, 1, 3, 4], 5)
            for time in (0, 1):  # The second look gets the quick answer.
                tracker.update(np.ones((16, 4)), 1e-3, time, 0, defer=True)
        elif method in ("dft", "mnomp"):
            transfer_channel(_CHANNEL, _RECEIVE, _ANTENNAS, 0.1, method)
    _warm_up_modem()
    _warm_up_tracking(method == "fused")


def _warm_up_tracking(fusing: bool) -> None:
    pilots, track = ChannelEstimate(_CHANNEL, np.ones((1, 1)), 1.0), Track(1, len(_RECEIVE), _BAND)
    for time in (0.0, 1.0):
        track.observe("pilots", _CHANNEL, np.ones(1), np.array([time]))
    track.learn()
    track.looks.add(np.ones(1, bool), _CHANNEL, np.ones(1), np.ones(1))
    error_aware_weights(pilots)
    if fusing:
        fusion = ChannelFusion(_RECEIVE, _ANTENNAS, _BAND)
        for _ in range(2):
            fusion.take_pilots(pilots)
            fusion.take_soundings(replace(pilots, channel=np.ones((1, len(_BAND), _ANTENNAS), np.complex64)))
        fusion.estimate(0.0)


def _keep_freed_memory() -> None:
    """glibc hands freed arrays back to the kernel, to fault them in again, up to the size of the largest so far."""
    np.empty(_KEPT_BYTES, np.uint8)


def _warm_up_modem() -> None:
    detect(np.ones((len(_RECEIVE), 8, 8)), _CHANNEL, 0.1, "zf")
    warm_up_data(ldpc=False)
    smooth_band(_CHANNEL.mT, _BAND, np.ones(1), _BAND)


def _warm_up_beside() -> None:
    _warm_up_modem()
    _warm_up_tracking(fusing=False)


def _compile_modem_beside(helpers: ExitStack) -> None:
    """Have another core put all but the transfer's kernels in the cache. Should that fail, they are compiled here."""
    if (os.cpu_count() or 1) > 1:
        root = str(Path(__file__).parents[2])
        script = f"import sys; sys.path.insert(0, sys.argv[1]); import {__name__} as this; this._warm_up_beside()"
        with suppress(OSError):
            command, silent = [sys.executable, "-P", "-c", script, root], subprocess.DEVNULL
            helper = helpers.enter_context(subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent))
            helpers.push(lambda failure, *_: helper.kill() if failure else None)


@cache
def warm_up_ldpc() -> None:
    """Call the LDPC code's kernels, which a run with the convolutional code never needs."""
    warm_up_data(ldpc=True)
