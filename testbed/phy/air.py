"""Carries OFDM grids over the air, with each terminal on the array's time, frequency and sample clock."""

import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drivers.radio import Capture
from dsp.mimo.precoding import limit_peak
from dsp.modem.resampling import resample
from dsp.modem.sync import Preamble, shift_frequency
from testbed.frame.bursts import BurstTransport, Span, Transmission
from testbed.frame.layout import Layout
from testbed.frame.slots import Direction
from testbed.phy.stopwatch import Stopwatch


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


Synchronised = Mapping[int, SyncState]
"""By terminal."""


@dataclass(frozen=True)
class ArrayGrid:
    """What the array sends in one burst."""

    antennas: Sequence[int]
    grid: np.ndarray
    """(antennas, symbols, F)."""
    terminals: Sequence[int]
    """Whom it is for."""


@dataclass(frozen=True)
class Look:
    """One noisy view of a terminal's uplink channel."""

    channel: np.ndarray
    """(S, N), at any scale."""
    error_var: float
    subcarriers: np.ndarray
    """(S,) signed indices."""
    time: float
    """In seconds on the array's clock."""


class WallTimes(NamedTuple):
    """When a burst was handed to the radios and when it came back, in seconds on the host's clock."""

    armed: float
    collected: float


class AirInterface:
    """The bursts of one frame."""

    def __init__(
        self,
        layout: Layout,
        transport: BurstTransport,
        frame: int,
        ahead: bool = False,
        margins: Mapping[str, int] | None = None,
    ) -> None:
        """`ahead` marks the bursts of a calibration, which count down from -1. A replay gives `margins` by label."""
        self._recorded_margins = margins or {}
        self.layout = layout
        self.log: list[tuple[Transmission, Capture]] = []
        self.wall_times: list[WallTimes] = []
        self.requests: dict[int, Look] = {}
        """The channel of each terminal's access request, as the array heard it."""
        self.stopwatch = Stopwatch()
        self.power_scale = 1.0
        """The lowest factor by which any burst was scaled to keep the DACs from clipping."""
        self._transport, self._frame = transport, frame
        self._indices = itertools.count(-1, -1) if ahead else itertools.count()

    @property
    def time(self) -> float:
        """Of the latest burst, in seconds."""
        return self.log[-1][1].time if self.log else 0.0

    def uplink(
        self, label: str, slots: str, grids: Mapping[int, np.ndarray], sync: Synchronised
    ) -> dict[int, np.ndarray]:
        """Send each terminal's (symbols, F) grid. Returns the (N, symbols + quiet, F) grid in which each arrived.

        That is one grid for all, unless they run free: each then has a burst of its own, which may be missed.
        """
        if not grids:
            return {}
        layout = self._fitted(label, [sync[terminal].arrival - sync[terminal].round_trip for terminal in grids])
        offset, size = layout.preamble_offset(layout.request), layout.content_length(slots)
        received: dict[int, np.ndarray] = {}
        for terminals in [[each] for each in grids] if layout.free_running else [list(grids)]:
            content = layout.ofdm.modulate(np.stack([grids[terminal] for terminal in terminals])) * layout.amplitude
            name = f"{label} from {terminals[0]}" if layout.free_running else label
            senders = {terminal: sync[terminal] for terminal in terminals}
            starts, spans = [offset] * len(senders), layout.spans(slots, offset)
            samples = self.send_up(name, senders, content, starts, offset + size, spans, layout)
            start = _content_start(layout, samples, layout.request, 0)
            if start is not None:
                grid = layout.ofdm.demodulate(samples[:, start : start + size], layout.advance)
                received |= dict.fromkeys(terminals, grid)
        return received

    def downlink(self, label: str, slots: str, sent: ArrayGrid | None, sync: Synchronised) -> dict[int, np.ndarray]:
        """Send from the array, if it has anything for anyone. Returns each terminal's (symbols + quiet, F) grid."""
        if sent is None or not sent.terminals:
            return {}
        layout = self._fitted(label, [sync[terminal].arrival for terminal in sent.terminals])
        content = layout.ofdm.modulate(sent.grid)
        content *= layout.amplitude
        listeners = {terminal: sync[terminal] for terminal in sent.terminals}
        spans = layout.spans(slots, layout.preamble_offset(layout.beacon))
        size = layout.content_length(slots)
        received = self.send_down(label, sent.antennas, content, size, listeners, spans, layout)
        grids = layout.ofdm.demodulate(np.array(list(received.values())), layout.advance) if received else ()
        return dict(zip(received, grids, strict=True))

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
        return self.fire(label, "uplink", list(senders), samples, layout.receive, spans)

    def send_down(
        self,
        label: str,
        antennas: Sequence[int],
        content: np.ndarray,
        size: int,
        listeners: Synchronised,
        spans: tuple[Span, ...],
        layout: Layout | None = None,
    ) -> dict[int, np.ndarray]:
        """`size` samples from the start of the content, as each terminal has them after its corrections."""
        layout = layout or self.layout
        offset = layout.preamble_offset(layout.beacon)
        senders = np.union1d(antennas, layout.beacon_antennas) if layout.free_running else np.asarray(antennas)
        samples = np.zeros((len(senders), layout.burst_length(offset + size)), np.complex64)
        samples[np.searchsorted(senders, antennas), offset : offset + content.shape[1]] = content
        if layout.free_running:
            rows = np.searchsorted(senders, layout.beacon_antennas)
            samples[rows, layout.margin : offset] = layout.beacon.samples * layout.level
        received = self.fire(label, "downlink", senders.tolist(), samples, list(listeners), spans)
        frequency = np.array([state.frequency for state in listeners.values()])
        received = shift_frequency(received, -frequency)
        if layout.clock_per_carrier:
            received = resample(received, 0, layout.clock_speed(frequency))
        aligned = {}
        for (terminal, state), row in zip(listeners.items(), received, strict=True):
            start = _content_start(layout, row[None], layout.beacon, state.arrival)
            if start is not None:
                aligned[terminal] = row[start : start + size]
        return aligned

    def fire(
        self,
        label: str,
        direction: Direction,
        senders: Sequence[int],
        samples: np.ndarray,
        listeners: Sequence[int],
        spans: tuple[Span, ...],
    ) -> np.ndarray:
        """One burst of (senders, length) samples. Returns (listeners, samples) without each receiver's DC."""
        samples, scale = limit_peak(samples)
        self.power_scale = min(self.power_scale, scale)
        repeat = self.layout.free_running
        sent = Transmission(label, direction, tuple(senders), samples, tuple(listeners), spans, repeat)
        armed = time.perf_counter()
        with self.stopwatch.stage("radios"):
            capture = self._transport.send(self._frame, next(self._indices), sent)()
        self.wall_times.append(WallTimes(armed, time.perf_counter()))
        self.log.append((sent, capture))
        return capture.samples - capture.samples.mean(axis=1, keepdims=True)

    def _fitted(self, label: str, offsets: Sequence[int]) -> Layout:
        """The layout of a burst whose terminals are off by so many samples. The prefix leaves room for late paths."""
        layout = self.layout
        if not layout.tight_margins:
            return layout
        needed = min(layout.margin, max(map(abs, offsets)) + layout.ofdm.cyclic_prefix)
        return layout.with_margin(self._recorded_margins.get(label, needed))


def _content_start(layout: Layout, received: np.ndarray, preamble: Preamble, late: int) -> int | None:
    if not layout.free_running:
        return layout.margin + late
    arrival = preamble.find(received[:, : received.shape[1] // 2 + preamble.length + layout.margin])
    return arrival.start + preamble.length if arrival else None
