"""Carries OFDM grids over the air: access first, which puts each terminal on the array's time and frequency."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drivers.radio import Capture
from dsp.mimo.precoding import limit_peak
from dsp.modem.sync import Preamble, shift_frequency
from testbed.config import Config
from testbed.link.layout import Layout, Span
from testbed.link.rig import Direction, Rig, Transmission
from testbed.link.stopwatch import Stopwatch


@dataclass
class Lock:
    """What a terminal knows of the array's clock."""

    frequency: float
    """Of the beacon, in cycles per sample."""
    arrival: int
    """How many samples late the downlink comes."""
    round_trip: int = 0
    """How many samples late its request came, sent in step with the beacon."""


class Exchange:
    """The bursts of one frame. `locks` outlives it, for frames without a beacon."""

    def __init__(
        self, config: Config, layout: Layout, rig: Rig, frame: int, locks: dict[int, Lock], ahead: bool = False
    ) -> None:
        """`ahead` marks the bursts of a calibration, which count down from -1."""
        self.locks = locks
        self.log: list[tuple[Transmission, Capture]] = []
        self.stopwatch = Stopwatch()
        self.power_scale = 1.0
        """The lowest factor by which any burst was scaled to keep the DACs from clipping."""
        self._layout, self._rig, self._frame = layout, rig, frame
        self._indices = itertools.count(-1, -1) if ahead else itertools.count()
        self._receive, self._amplitude = config.receive, config.amplitude

    @property
    def time(self) -> float:
        """Of the latest burst, in seconds."""
        return self.log[-1][1].time

    def access(self, label: str, terminals: Sequence[int]) -> None:
        """Beacon, request, acknowledgement. A terminal that misses any of them is left without a lock."""
        with self.stopwatch.stage("access"):
            for terminal in terminals:
                self.locks.pop(terminal, None)
            found = self._beacon(f"{label} beacon", terminals)
            asked = self._requests(f"{label} request", terminals, found) if found else {}
            self.locks |= self._acknowledge(f"{label} acknowledgement", terminals, asked) if asked else {}

    def uplink(self, label: str, slots: str, grids: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Send each terminal's (symbols, F) grid. Returns the (N, symbols + quiet, F) grid in which each arrived.

        That is one grid for all, unless they run free: each then has a burst of its own, which may be missed.
        """
        layout = self._layout
        lead, size = layout.lead(layout.request), layout.content_length(slots)
        heard: dict[int, np.ndarray] = {}
        for terminals in [[each] for each in grids] if layout.free_running else [list(grids)]:
            content = layout.ofdm.modulate(np.stack([grids[terminal] for terminal in terminals])) * self._amplitude
            name = f"{label} from {terminals[0]}" if layout.free_running else label
            locks = {terminal: self.locks[terminal] for terminal in terminals}
            samples = self._up(name, locks, content, [lead] * len(locks), lead + size, layout.spans(slots, lead))
            start = self._content_start(samples, layout.request, 0)
            if start is not None:
                grid = layout.ofdm.demodulate(samples[:, start : start + size], layout.advance)
                heard |= dict.fromkeys(terminals, grid)
        return heard

    def downlink(
        self, label: str, slots: str, antennas: Sequence[int], grid: np.ndarray, terminals: Sequence[int]
    ) -> dict[int, np.ndarray]:
        """Send an (antennas, symbols, F) grid. Returns the (symbols + quiet, F) grid of each terminal that got it."""
        layout = self._layout
        content = layout.ofdm.modulate(grid)
        content *= self._amplitude
        locks = {terminal: self.locks[terminal] for terminal in terminals}
        spans = layout.spans(slots, layout.lead(layout.beacon))
        heard = self._down(label, antennas, content, layout.content_length(slots), locks, spans)
        return {terminal: layout.ofdm.demodulate(samples, layout.advance) for terminal, samples in heard.items()}

    def _beacon(self, label: str, terminals: Sequence[int]) -> dict[int, Lock]:
        layout, beacon = self._layout, self._layout.beacon
        samples = np.zeros((len(beacon.samples), layout.burst_length(layout.margin + beacon.length)), np.complex64)
        samples[:, layout.margin : layout.margin + beacon.length] = beacon.samples * layout.level
        spans = (Span("B", layout.margin, beacon.length),)
        heard = self._fire(label, "downlink", layout.beacon_antennas, samples, terminals, spans)
        window = heard if layout.free_running else heard[:, : 2 * layout.margin + beacon.length]
        arrivals = zip(terminals, (beacon.find(row[None], layout.max_frequency) for row in window), strict=True)
        return {
            terminal: Lock(arrival.frequency, 0 if layout.free_running else arrival.start - layout.margin)
            for terminal, arrival in arrivals
            if arrival
        }

    def _requests(self, label: str, terminals: Sequence[int], found: dict[int, Lock]) -> dict[int, Lock]:
        """The terminals ask in turn; the array times each request, and a terminal sends that much earlier after."""
        layout, request, asked = self._layout, self._layout.request, {}
        if layout.free_running:
            lead, nothing = layout.lead(request), np.zeros((1, 0), np.complex64)
            for terminal, lock in found.items():
                spans = (Span("B", layout.margin, request.length),)
                if request.find(self._up(f"{label} from {terminal}", {terminal: lock}, nothing, [lead], lead, spans)):
                    asked[terminal] = lock
            return asked
        starts = [layout.margin + terminals.index(terminal) * layout.request_turn for terminal in found]
        end = len(terminals) * layout.request_turn - layout.margin
        content = np.repeat(request.samples * layout.level, len(found), axis=0)
        heard = self._up(label, found, content, starts, end, (Span("B", layout.margin, end - layout.margin),))
        for (terminal, lock), start in zip(found.items(), starts, strict=True):
            arrival = request.find(heard[:, start - layout.margin :][:, : layout.request_turn])
            round_trip = arrival.start - layout.margin if arrival else 0
            if arrival and abs(lock.arrival - round_trip) <= layout.margin:
                asked[terminal] = Lock(lock.frequency, lock.arrival, round_trip)
        return asked

    def _acknowledge(self, label: str, terminals: Sequence[int], asked: dict[int, Lock]) -> dict[int, Lock]:
        layout, signal = self._layout, self._layout.acknowledgement
        turn, size = layout.acknowledgement_turn, len(terminals) * layout.acknowledgement_turn
        content = np.zeros((len(signal.samples), len(terminals), turn), np.complex64)
        turns = [terminals.index(terminal) for terminal in asked]
        content[:, turns, layout.advance : turn - layout.advance] = signal.samples[:, None] * layout.level
        spans = (Span("B", layout.lead(layout.beacon), size),)
        heard = self._down(label, layout.beacon_antennas, content.reshape(-1, size), size, asked, spans)
        return {
            terminal: asked[terminal]
            for terminal, samples in heard.items()
            if signal.find(samples.reshape(-1, 1, turn)[terminals.index(terminal)])
        }

    def _up(
        self,
        label: str,
        locks: dict[int, Lock],
        content: np.ndarray,
        starts: list[int],
        end: int,
        spans: tuple[Span, ...],
    ) -> np.ndarray:
        """Each terminal sends its row so that it arrives at its start, on the array's frequency."""
        layout = self._layout
        samples = np.zeros((len(locks), layout.burst_length(end)), np.complex64)
        if layout.free_running:
            samples[:, layout.margin : layout.lead(layout.request)] = layout.request.samples * layout.level
        for row, lock, own, start in zip(samples, locks.values(), content, starts, strict=True):
            row[start + lock.arrival - lock.round_trip :][: len(own)] = own
        samples = shift_frequency(samples, np.array([lock.frequency for lock in locks.values()]))
        return self._fire(label, "uplink", list(locks), samples, self._receive, spans)

    def _down(
        self,
        label: str,
        antennas: Sequence[int],
        content: np.ndarray,
        size: int,
        locks: dict[int, Lock],
        spans: tuple[Span, ...],
    ) -> dict[int, np.ndarray]:
        """`size` samples from the start of the content, as each terminal has them after its corrections."""
        layout = self._layout
        lead = layout.lead(layout.beacon)
        senders = np.union1d(antennas, layout.beacon_antennas) if layout.free_running else np.asarray(antennas)
        samples = np.zeros((len(senders), layout.burst_length(lead + size)), np.complex64)
        samples[np.searchsorted(senders, antennas), lead : lead + content.shape[1]] = content
        if layout.free_running:
            rows = np.searchsorted(senders, layout.beacon_antennas)
            samples[rows, layout.margin : lead] = layout.beacon.samples * layout.level
        heard = self._fire(label, "downlink", senders.tolist(), samples, list(locks), spans)
        heard = shift_frequency(heard, -np.array([lock.frequency for lock in locks.values()]))
        aligned = {}
        for (terminal, lock), row in zip(locks.items(), heard, strict=True):
            start = self._content_start(row[None], layout.beacon, lock.arrival)
            if start is not None:
                aligned[terminal] = row[start : start + size]
        return aligned

    def _content_start(self, heard: np.ndarray, preamble: Preamble, late: int) -> int | None:
        if not self._layout.free_running:
            return self._layout.margin + late
        arrival = preamble.find(heard[:, : heard.shape[1] // 2 + preamble.length + self._layout.margin])
        return arrival.start + preamble.length if arrival else None

    def _fire(
        self,
        label: str,
        direction: Direction,
        senders: Sequence[int],
        samples: np.ndarray,
        listeners: Sequence[int],
        spans: tuple[Span, ...],
    ) -> np.ndarray:
        """(listeners, samples) without each receiver's DC."""
        samples, scale = limit_peak(samples)
        self.power_scale = min(self.power_scale, scale)
        sent = Transmission(
            label, direction, tuple(senders), samples, tuple(listeners), spans, self._layout.free_running
        )
        with self.stopwatch.stage("radios"):
            capture = self._rig.fire(self._frame, next(self._indices), sent)
        self.log.append((sent, capture))
        return capture.samples - capture.samples.mean(axis=1, keepdims=True)
