"""Bursts of one's own samples, for waveforms that are not the testbed's frame."""

import itertools
import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from drivers.radio import Capture
from dsp.checks import complex64_array
from testbed.config import Config, load_config
from testbed.config.derived import frame_layout
from testbed.config.loading import Overrides
from testbed.config.model import MAX_FRAME_SAMPLES
from testbed.errors import FrameDropped, InputError, RunError
from testbed.frame.bursts import Transmission
from testbed.frame.slots import Direction
from testbed.nodes import local_fleet
from testbed.radios.alignment import open_transport
from testbed.radios.transport import FleetTransport


class Radios:
    """A config's radios, open for the length of a `with` block, and silent after it.

    They are tuned as in a run, within `radio.max_tx_gain_db`. Nothing is calibrated, synchronised or scaled, but
    boards are timed before the first burst, which takes their delay and their slips out of every capture. Each
    burst has `margin` zeros before the samples and at least as many after, and all of it is captured. Free-running
    terminals get the burst over and over, and the capture is then twice as long.

    Attributes:
        config: as loaded.
        margin: `frame.timing_margin`, in samples.
    """

    def __init__(self, config: str | os.PathLike[str] | Config = "paper", overrides: Overrides = ()) -> None:
        self.config = load_config(config, overrides)
        self._layout = frame_layout(self.config)
        self.margin = self._layout.margin
        self._stack, self._bursts = ExitStack(), itertools.count()
        self._transport: FleetTransport | None = None

    def __enter__(self) -> Self:
        self._transport = open_transport(self.config, self._stack.enter_context(local_fleet(self.config)))
        return self

    def __exit__(self, *_: object) -> None:
        self._transport = None
        self._stack.close()

    def downlink(self, samples: ArrayLike, antennas: Sequence[int]) -> Capture:
        """Send (antennas, length) samples, with I and Q within -1..1. Returns what each user's antennas heard."""
        return self._send("downlink", samples, antennas, range(self._layout.ports))

    def uplink(self, samples: ArrayLike, users: Sequence[int]) -> Capture:
        """Send (users, length) samples. Returns what the N receivers heard, in the order of `config.receive`."""
        return self._send("uplink", samples, users, self.config.receive)

    def _send(self, way: Direction, samples: ArrayLike, senders: Sequence[int], listeners: Sequence[int]) -> Capture:
        if self._transport is None:
            raise InputError("the radios are not open; send inside `with testbed.Radios(...) as radios:`")
        chosen = self._checked_senders(way, senders)
        rows = _checked_samples(samples, len(chosen))
        length = self._layout.burst_length(self.margin + rows.shape[1])
        if length * max(len(chosen), len(listeners)) > MAX_FRAME_SAMPLES:
            raise InputError(f"a burst holds at most {MAX_FRAME_SAMPLES:,} samples over all chains; send fewer")
        padded = np.pad(rows, ((0, 0), (self.margin, length - self.margin - rows.shape[1])))
        burst = Transmission("own samples", way, chosen, padded, tuple(listeners), (), self._layout.free_running)
        try:
            # All are bursts of one frame, so that a simulated channel ages between them but is not drawn afresh.
            return self._transport.fire(0, next(self._bursts), burst)
        except FrameDropped as error:
            raise RunError(f"the burst was not sent: {error}") from error

    def _checked_senders(self, way: Direction, senders: Sequence[int]) -> tuple[int, ...]:
        name, count = ("antennas", self._layout.antennas) if way == "downlink" else ("users", self._layout.ports)
        indices = np.atleast_1d(senders)
        whole = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
        if not whole or len(set(indices.tolist())) < len(indices) or indices.min() < 0 or indices.max() >= count:
            raise InputError(f"{name} must list distinct indices from 0 to {count - 1}; got {senders!r:.60}")
        return tuple(indices.tolist())


def _checked_samples(samples: ArrayLike, senders: int) -> np.ndarray:
    try:
        rows = complex64_array("samples", np.atleast_2d(np.asarray(samples)), "senders, length")
    except ValueError as error:
        raise InputError(str(error)) from None
    if len(rows) != senders or not rows.size:
        raise InputError(f"samples needs a row for each of the {senders} senders; its shape is {rows.shape}")
    if (peak := max(np.abs(rows.real).max(), np.abs(rows.imag).max())) > 1:
        raise InputError(f"samples reach {peak:.3g}, past the full scale of 1, so nothing was sent; scale them down")
    return rows
