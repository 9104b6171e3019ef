"""Where everything sits in a frame, and the signals that both ends know."""

import itertools
from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import Self

import numpy as np
import scipy.fft

from dsp.modem.sequences import known_symbols
from dsp.modem.sync import Preamble
from dsp.streams.rows import StreamMap
from testbed.frame.bursts import Span
from testbed.frame.numerology import FrameSettings
from testbed.frame.slots import DOWNLINK_PILOTS, SLOTS, Part, parse_schedule

QUIET_SYMBOLS = 2
"""End every burst, so that a receiver can measure its noise."""
_BEACON_ANTENNAS = 4


class CombPilots:
    """Orthogonal pilots: sender i has symbol `i // comb`, on the subcarriers that leave `i % comb` over."""

    def __init__(self, label: str, senders: int, comb: int, subcarriers: np.ndarray, reserved: Sequence[int]) -> None:
        self._groups = lru_cache(maxsize=64)(self._find_groups)
        self.symbols = -(-senders // comb)
        self.known = known_symbols(label, (len(subcarriers),))
        self._comb = comb
        free = ~np.isin(np.arange(len(subcarriers)), reserved)
        self._positions = [np.flatnonzero(free & (subcarriers % comb == offset)) for offset in range(comb)]

    def grid(self, senders: Sequence[int]) -> np.ndarray:
        """(senders, symbols, F) to send."""
        grid = np.zeros((len(senders), self.symbols, len(self.known)), np.complex64)
        for rows, symbols, positions in self.groups(senders):
            grid[rows[:, None], symbols[:, None], positions] = self.known[positions]
        return grid

    def groups(self, senders: Sequence[int]) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each comb in use: which of `senders` are on it, their symbols, and its positions in the band."""
        return self._groups(tuple(senders))

    def _find_groups(self, senders: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        symbols, offsets = np.divmod(np.asarray(senders, int), self._comb)
        rows = {offset: np.flatnonzero(offsets == offset) for offset in np.unique(offsets)}
        return [(own, symbols[own], self._positions[offset]) for offset, own in rows.items()]


class Layout:
    """A frame. A burst is a margin, a preamble if users run free, the slots, quiet symbols and a margin."""

    def __init__(
        self,
        frame: FrameSettings,
        *,
        antennas: int,
        receive: tuple[int, ...],
        users: int,
        streams: int,
        sample_rate: float,
        amplitude: float,
        free_running: bool,
        max_frequency: float,
        clock_per_carrier: float = 0.0,
        user_antennas: int = 1,
    ) -> None:
        self.schedule, self.parts = frame.schedule, parse_schedule(frame.schedule, frame.riding_sounding)
        self.antennas, self.receive, self.rows = antennas, receive, StreamMap(users, user_antennas)
        self.users = self.ports = self.rows.ports
        """The users' antennas. Each is a terminal, with its own pilots and its own row in a channel."""
        self.sample_rate = sample_rate
        self.amplitude = amplitude
        """Of one subcarrier of one user's signal, at a full scale of 1."""
        self.max_frequency = max_frequency
        """How far from the carrier a terminal looks for one, in cycles per sample."""
        self.clock_per_carrier = clock_per_carrier
        """The sample rate over the carrier, if a terminal's one oscillator drives both; otherwise 0."""
        self.data_symbols = frame.data_symbols
        self.access_period, self._shared_pilots = frame.access_period, frame.shared_pilots
        self.ofdm = frame.ofdm
        self.subcarriers = self.ofdm.subcarriers
        self.margin = frame.timing_margin
        self.tight_margins = frame.tight_margins and not free_running
        self.advance = frame.prefix * 3 // 8
        """Timing follows the strongest path, so earlier ones need part of the prefix."""
        self.free_running = free_running

        tones = max(4, frame.used // 13)
        self.tones = ((np.arange(tones) + 0.5) * frame.used / tones).astype(int)
        """Positions, among the subcarriers, of the known symbols from which phase is tracked."""
        self.data = np.setdiff1d(np.arange(frame.used), self.tones)
        self.pilots = CombPilots("uplink pilots", self.ports, frame.pilot_comb, self.subcarriers, ())
        self.sounding = CombPilots("sounding", antennas, frame.widest_comb, self.subcarriers, self.tones.tolist())
        self.sounding_boost = frame.widest_comb**0.5
        """A sounding antenna puts its whole power into its comb."""
        sizes = frame.slot_sizes(antennas, self.ports, streams * user_antennas)
        self._symbols = {letter: slot.symbols(sizes) for letter, slot in SLOTS.items()}
        self._slices: dict[str, list[slice]] = {}

        count = min(_BEACON_ANTENNAS, antennas)
        self.beacon_antennas = tuple(np.linspace(0, antennas - 1, count).round().astype(int).tolist())
        self.occupancy = frame.used / frame.fft_size
        self.level = amplitude * self.occupancy**0.5
        """The amplitude at which a preamble has the power of one user's data."""
        self.beacon = Preamble("beacon", count, max(256, frame.fft_size // 2), frame.prefix, self.occupancy)
        self.request = Preamble("request", 1, 64, frame.prefix, self.occupancy)
        self.acknowledgement = Preamble("acknowledgement", count, 128, frame.prefix, self.occupancy)
        self.request_turn = self.request.length + 2 * self.margin
        """Samples that each terminal has for its request, whose timing is not yet known."""
        self.acknowledgement_turn = self.acknowledgement.length + 2 * self.advance

    def next_downlink(self, part: Part) -> Part | None:
        """The first downlink part from this one on."""
        return next((each for each in self.parts if each.kind == "downlink" and each.position >= part.position), None)

    def with_margin(self, margin: int) -> Self:
        """The same frame, with so many samples of silence around a burst."""
        if margin == self.margin:
            return self
        layout = copy(self)
        layout.margin = margin
        return layout

    def clock_speed(self, frequency: float | np.ndarray) -> float | np.ndarray:
        """A terminal's sample rate over the array's, if it hears the array at `frequency`, in cycles per sample."""
        return 1 - frequency * self.clock_per_carrier

    def symbols(self, slots: str) -> int:
        """OFDM symbols in some slots."""
        return self._slot_slices(slots)[-1].stop

    def empty_grid(self, slots: str, senders: int) -> np.ndarray:
        """(senders, symbols, F) zeros, for some slots."""
        return np.zeros((senders, self.symbols(slots), len(self.subcarriers)), np.complex64)

    def where(self, slots: str, letter: str) -> list[slice]:
        """The symbols of each slot of one kind."""
        return [symbols for each, symbols in zip(slots, self._slot_slices(slots), strict=True) if each == letter]

    def spans(self, slots: str, start: int) -> tuple[Span, ...]:
        """The slots in samples, from `start` on."""
        size = self.ofdm.symbol_length
        return tuple(
            Span(letter, start + symbols.start * size, (symbols.stop - symbols.start) * size)
            for letter, symbols in zip(slots, self._slot_slices(slots), strict=True)
        )

    def content_length(self, slots: str) -> int:
        """Samples in some slots and the quiet symbols after them."""
        return (self.symbols(slots) + QUIET_SYMBOLS) * self.ofdm.symbol_length

    def preamble_offset(self, preamble: Preamble) -> int:
        """Samples ahead of a burst's content."""
        return self.margin + preamble.length * self.free_running

    def burst_length(self, end: int) -> int:
        """Samples in a burst whose content ends at `end`: even, and quick to transform."""
        return 2 * scipy.fft.next_fast_len(-(-(end + self.margin) // 2), real=True)

    def _lengths(self, slots: str) -> list[int]:
        """OFDM symbols in each slot of a burst."""
        first = slots.find("D")
        return [
            self._symbols[letter] - DOWNLINK_PILOTS * (self._shared_pilots and letter == "D" and at > first)
            for at, letter in enumerate(slots)
        ]

    def _slot_slices(self, slots: str) -> list[slice]:
        if slots not in self._slices:
            ends = itertools.accumulate(self._lengths(slots), initial=0)
            self._slices[slots] = list(itertools.starmap(slice, itertools.pairwise(ends)))
        return self._slices[slots]
