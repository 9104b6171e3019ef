"""Carries OFDM grids over the air, with each terminal on the array's time, frequency and sample clock."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from drivers.radio import Capture
from dsp.csi import PilotEstimate
from dsp.mimo.precoding import limit_peak, precode
from dsp.modem.resampling import resample
from dsp.modem.sync import Preamble, shift_frequency
from testbed.frame.bursts import BurstTransport, Span, Transmission
from testbed.frame.layout import Layout
from testbed.frame.slots import Direction
from testbed.phy.band import Band
from testbed.phy.stopwatch import Stopwatch

_MOST_KEPT = 1 << 25
"""Samples. The log holds a larger burst without its rows, as a recording does, so that they go once it is sent."""
_SYMBOLS_AT_ONCE = 128
"""Precoded together: few enough to stay in the cache, and to add little to a long burst's memory."""


@dataclass(frozen=True)
class SyncState:
    """What a terminal knows of the array's clock, and how strongly it sends."""

    frequency: float
    """Of the beacon, in cycles per sample."""
    arrival: int
    """How many samples late the downlink comes."""
    round_trip: int = 0
    """How many samples late its request came, sent in step with the beacon."""
    amplitude: float = 1.0
    """By which it scales all that it sends."""
    snr: float = 0.0
    """At which it heard one antenna of the beacon; linear."""


Synchronised = Mapping[int, SyncState]
"""By terminal."""


class ArrayGrid(NamedTuple):
    """Some of the slots that the array sends."""

    antennas: Sequence[int]
    grid: np.ndarray  # (antennas, symbols, F); or (streams, symbols, F), if there are weights
    weights: np.ndarray | None = None  # (streams, F, antennas)


class ArrayBurst(NamedTuple):
    """What the array sends in one burst."""

    grids: Sequence[ArrayGrid]  # one after another; the last has every antenna that any has
    terminals: Sequence[int]  # whom it is for
    margin: int
    start: float | None = None  # the time for which it was made


class WallTimes(NamedTuple):
    """When a burst was handed to the radios and when it came back, in seconds on the host's clock."""

    armed: float
    collected: float


class AirInterface:
    """The bursts of one frame."""

    def __init__(
        self, layout: Layout, transport: BurstTransport, frame: int, ahead: bool = False, band: Band | None = None
    ) -> None:
        """`ahead` marks the bursts of a calibration, which count down from -1."""
        self.layout, self.frame, self._transport = layout, frame, transport
        self.band = band or Band(layout)
        self.log: list[tuple[Transmission, Capture]] = []
        self.wall_times: list[WallTimes] = []
        self.leads: dict[str, float] = {}
        """The frame's plan: seconds from the burst before, by a burst's number and label."""
        self.heard_at: dict[int, float] = {}
        """When each terminal's latest uplink was sent."""
        self.requests: list[PilotEstimate] = []
        """The access requests that the array has heard."""
        self.stopwatch = Stopwatch()
        self.power_scale = 1.0
        """The lowest factor by which any burst was scaled to keep the DACs from clipping."""
        self._indices = itertools.count(-1, -1) if ahead else itertools.count()

    @property
    def time(self) -> float:
        """Of the latest burst, in seconds."""
        return self.log[-1][1].time if self.log else 0.0

    def plan(self, label: str) -> float:
        """When the next burst is to start if it has this label, in seconds."""
        return self.time + self.leads.setdefault(f"{len(self.log)} {label}", self._transport.lead(label))

    def take_requests(self) -> list[PilotEstimate]:
        """The access requests that the array has heard since the last call."""
        requests, self.requests = self.requests, []
        return requests

    def uplink(
        self,
        label: str,
        slots: str,
        grids: Mapping[int, np.ndarray],
        sync: Synchronised,
        expected: Sequence[int] | None = None,
        margin: int | None = None,
    ) -> dict[int, np.ndarray]:
        """Send each terminal's (symbols, F) grid. Returns the (N, symbols + quiet, F) grid of each that is expected.

        That is one grid for all, whether they sent or not. Users that run free each have a burst of their own,
        which may be missed.
        """
        layout = self.layout.with_margin(margin or self.layout.margin)
        offset, size = layout.preamble_offset(layout.request), layout.content_length(slots)
        received: dict[int, np.ndarray] = {}
        for terminals in layout.rows.together(grids) if layout.free_running else [list(grids)] * bool(grids):
            content = layout.ofdm.modulate(np.stack([grids[terminal] for terminal in terminals]))
            content *= layout.amplitude
            name = f"{label} from {terminals[0]}" if layout.free_running else label
            senders = {terminal: sync[terminal] for terminal in terminals}
            starts, spans = [offset] * len(senders), layout.spans(slots, offset)
            samples = self.send_up(name, senders, content, starts, offset + size, spans, layout)
            start = _content_start(layout, samples, layout.request, 0)
            if start is not None:
                heard = terminals if layout.free_running or expected is None else expected
                grid = layout.ofdm.demodulate(samples[:, start : start + size], layout.advance)
                self.band.array.hear_grid(grid)
                received |= dict.fromkeys(heard, grid)
                self.heard_at |= dict.fromkeys(heard, self.time)
        return received

    def downlink(
        self, label: str, slots: str, burst: ArrayBurst | None, sync: Synchronised
    ) -> Callable[[], dict[int, np.ndarray]]:
        """Send from the array, if anyone listens. The result collects each terminal's (symbols + quiet, F) grid."""
        listeners = {terminal: sync[terminal] for terminal in burst.terminals if terminal in sync} if burst else {}
        if burst is None or not listeners:
            return dict
        layout = self.layout.with_margin(burst.margin)
        spans = layout.spans(slots, layout.preamble_offset(layout.beacon))
        size, fill = layout.content_length(slots), partial(_modulate, layout, burst.grids)
        pending = self.send_down(label, burst.grids[-1].antennas, fill, size, listeners, spans, layout, burst.start)

        def collect() -> dict[int, np.ndarray]:
            received = pending()
            grids = layout.ofdm.demodulate(np.array(list(received.values())), layout.advance) if received else ()
            for terminal, grid in zip(received, grids, strict=True):
                self.band.terminal(terminal).hear_grid(grid)
            return dict(zip(received, grids, strict=True))

        return collect

    def send_up(
        self,
        label: str,
        senders: Synchronised,
        content: np.ndarray,
        starts: list[int],
        end: int,
        spans: tuple[Span, ...],
        layout: Layout | None = None,
    ) -> np.ndarray:
        """Each terminal sends its row of samples so that it arrives at its start, on the array's frequency."""
        layout = layout or self.layout
        samples = np.zeros((len(senders), layout.burst_length(end)), np.complex64)
        if layout.free_running:
            samples[:, layout.margin : layout.preamble_offset(layout.request)] = layout.request.samples * layout.level
        for row, state, own, start in zip(samples, senders.values(), content, starts, strict=True):
            first = (start + state.arrival - state.round_trip) % len(row)
            ahead, wrapped = own[: len(row) - first], own[len(row) - first :]
            row[first : first + len(ahead)], row[: len(wrapped)] = ahead, wrapped
            row *= state.amplitude
        frequency = np.array([state.frequency for state in senders.values()])
        if layout.clock_per_carrier:
            samples = resample(samples, 0, 1 / layout.clock_speed(frequency))
        samples = shift_frequency(samples, frequency)
        return self.fire(label, "uplink", list(senders), samples, layout.receive, spans)()

    def send_down(
        self,
        label: str,
        antennas: Sequence[int],
        fill: Callable[[np.ndarray, np.ndarray], object],
        size: int,
        listeners: Synchronised,
        spans: tuple[Span, ...],
        layout: Layout | None = None,
        start: float | None = None,
    ) -> Callable[[], dict[int, np.ndarray]]:
        """Send what `fill` writes into the (senders, size) content, given the senders.

        The result collects that span of samples, as each terminal has it after its corrections.
        """
        layout = layout or self.layout
        offset = layout.preamble_offset(layout.beacon)
        senders = np.union1d(antennas, layout.beacon_antennas) if layout.free_running else np.asarray(antennas)
        samples = np.zeros((len(senders), layout.burst_length(offset + size)), np.complex64)
        fill(samples[:, offset : offset + size], senders)
        if layout.free_running:
            rows = np.searchsorted(senders, layout.beacon_antennas)
            samples[rows, layout.margin : offset] = layout.beacon.samples * layout.level
        pending = self.fire(label, "downlink", senders.tolist(), samples, list(listeners), spans, start)
        return lambda: _corrected(layout, pending(), listeners, size)

    def fire(
        self,
        label: str,
        direction: Direction,
        senders: Sequence[int],
        samples: np.ndarray,
        listeners: Sequence[int],
        spans: tuple[Span, ...],
        start: float | None = None,
    ) -> Callable[[], np.ndarray]:
        """Send (senders, length) samples. The result collects (listeners, samples), without DC and steady tones."""
        samples, scale = limit_peak(samples, in_place=True)
        self.power_scale = min(self.power_scale, scale)
        repeat = self.layout.free_running
        sent = Transmission(label, direction, tuple(senders), samples, tuple(listeners), spans, repeat, start)
        kept = sent if samples.size <= _MOST_KEPT else replace(sent, samples=samples[:0].copy())
        armed = time.perf_counter()
        with self.stopwatch.stage("radios"):
            pending = self._transport.send(self.frame, next(self._indices), sent)

        def collect() -> np.ndarray:
            with self.stopwatch.stage("radios"):
                capture = pending()
            self.wall_times.append(WallTimes(armed, time.perf_counter()))
            self.log.append((kept, capture))
            return self.band.cleaned(direction, listeners, capture.samples)

        return collect


def _modulate(layout: Layout, grids: Sequence[ArrayGrid], content: np.ndarray, senders: np.ndarray) -> None:
    """Write some grids, one after another, into (senders, samples)."""
    at = 0
    for antennas, grid, weights in grids:
        rows = slice(None) if len(antennas) == len(senders) else np.searchsorted(senders, antennas)
        weights = None if weights is None else weights * np.float32(layout.amplitude)
        for first in range(0, grid.shape[1], _SYMBOLS_AT_ONCE):
            symbols = grid[:, first : first + _SYMBOLS_AT_ONCE]
            samples = layout.ofdm.modulate(symbols * layout.amplitude if weights is None else precode(symbols, weights))
            content[rows, at : at + samples.shape[1]] = samples
            at += samples.shape[1]


def _corrected(layout: Layout, received: np.ndarray, listeners: Synchronised, size: int) -> dict[int, np.ndarray]:
    """`size` samples of each terminal's row, from the start of the content, on the array's frequency and clock."""
    frequency = np.array([state.frequency for state in listeners.values()])
    received = shift_frequency(received, -frequency)
    if layout.clock_per_carrier:
        received = resample(received, 0, layout.clock_speed(frequency))
    aligned, first = dict[int, np.ndarray](), 0
    for own in layout.rows.together(listeners):  # A user's antennas share one timing.
        rows, first = received[first : first + len(own)], first + len(own)
        start = _content_start(layout, rows, layout.beacon, listeners[own[0]].arrival)
        if start is not None:
            aligned.update(zip(own, rows[:, start : start + size], strict=True))
    return aligned


def _content_start(layout: Layout, received: np.ndarray, preamble: Preamble, late: int) -> int | None:
    if not layout.free_running:
        return layout.margin + late
    arrival = preamble.find(received[:, : received.shape[1] // 2 + preamble.length + layout.margin])
    return arrival.start + preamble.length if arrival else None
