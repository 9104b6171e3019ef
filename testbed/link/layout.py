"""Where everything sits in a frame, and the signals that both ends know."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from dsp.modem.sequences import known_symbols
from dsp.modem.sync import Preamble
from testbed.config import Config

DOWNLINK_PILOTS = 2
QUIET_SYMBOLS = 2
"""End every burst, so that a receiver can measure its noise."""
_NOISE_SYMBOLS = 4
_BEACON_ANTENNAS = 4


@dataclass(frozen=True)
class Span:
    """A slot's place in a burst, in samples."""

    letter: str
    start: int
    length: int


class CombPilots:
    """Orthogonal pilots: sender i has symbol `i // comb`, on the subcarriers that leave `i % comb` over."""

    def __init__(self, label: str, senders: int, comb: int, subcarriers: np.ndarray, reserved: Sequence[int]) -> None:
        self.symbols = -(-senders // comb)
        self.known = known_symbols(label, (len(subcarriers),))
        self._comb = comb
        free = ~np.isin(np.arange(len(subcarriers)), reserved)
        self._places = [np.flatnonzero(free & (subcarriers % comb == offset)) for offset in range(comb)]

    def grid(self, senders: Sequence[int]) -> np.ndarray:
        """(senders, symbols, F) to send."""
        grid = np.zeros((len(senders), self.symbols, len(self.known)), np.complex64)
        for rows, symbols, places in self.groups(senders):
            grid[rows[:, None], symbols[:, None], places] = self.known[places]
        return grid

    def groups(self, senders: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each comb in use: which of `senders` are on it, their symbols, and its places among the subcarriers."""
        symbols, offsets = np.divmod(np.asarray(senders, int), self._comb)
        for offset in np.unique(offsets):
            rows = np.flatnonzero(offsets == offset)
            yield rows, symbols[rows], self._places[offset]


class Layout:
    """A config's frame. A burst is a margin, a preamble if users run free, the slots, quiet symbols and a margin."""

    def __init__(self, config: Config) -> None:
        frame, antennas = config.frame, config.array.antennas
        self.antennas = antennas
        self.ofdm = config.ofdm
        self.subcarriers = self.ofdm.subcarriers
        self.margin = frame.timing_margin
        self.advance = frame.prefix * 3 // 8
        """Timing follows the strongest path, so earlier ones need part of the prefix."""
        self.free_running = config.free_running

        tones = max(4, frame.used // 13)
        self.tones = ((np.arange(tones) + 0.5) * frame.used / tones).astype(int)
        """Places, among the subcarriers, of the known symbols from which phase is tracked."""
        self.data = np.setdiff1d(np.arange(frame.used), self.tones)
        self.pilots = CombPilots("uplink pilots", config.users.count, frame.pilot_comb, self.subcarriers, ())
        self.sounding = CombPilots("sounding", antennas, frame.widest_comb, self.subcarriers, self.tones.tolist())
        self.sounding_boost = frame.widest_comb**0.5
        """A sounding antenna puts its whole power into its comb."""
        self._symbols = {"P": self.pilots.symbols, "C": self.sounding.symbols, "N": _NOISE_SYMBOLS, "G": 1, "L": 1}
        self._symbols |= {"U": frame.data_symbols, "D": DOWNLINK_PILOTS + frame.data_symbols}

        count = min(_BEACON_ANTENNAS, antennas)
        self.beacon_antennas = tuple(np.linspace(0, antennas - 1, count).round().astype(int).tolist())
        self.occupancy = frame.used / frame.fft_size
        self.level = config.amplitude * self.occupancy**0.5
        """The amplitude at which a preamble has the power of one user's data."""
        self.max_frequency = config.users.max_frequency_offset_ppm * 1e-6 * config.carrier / config.radio.sample_rate
        """How far from the carrier a terminal looks for one, in cycles per sample."""
        self.beacon = Preamble("beacon", count, max(256, frame.fft_size // 2), frame.prefix, self.occupancy)
        self.request = Preamble("request", 1, 64, frame.prefix, self.occupancy)
        self.acknowledgement = Preamble("acknowledgement", count, 128, frame.prefix, self.occupancy)
        self.request_turn = self.request.length + 2 * self.margin
        """Samples that each terminal has for its request, whose timing is not yet known."""
        self.acknowledgement_turn = self.acknowledgement.length + 2 * self.advance

    def symbols(self, slots: str) -> int:
        """OFDM symbols in some slots."""
        return sum(self._symbols[letter] for letter in slots)

    def empty_grid(self, slots: str, senders: int) -> np.ndarray:
        """(senders, symbols, F) zeros, for some slots."""
        return np.zeros((senders, self.symbols(slots), len(self.subcarriers)), np.complex64)

    def where(self, slots: str, letter: str) -> list[slice]:
        """The symbols of each slot of one kind."""
        ends = np.cumsum([self._symbols[each] for each in slots]).tolist()
        return [
            slice(end - self._symbols[letter], end) for each, end in zip(slots, ends, strict=True) if each == letter
        ]

    def spans(self, slots: str, start: int) -> tuple[Span, ...]:
        """The slots in samples, from `start` on."""
        size = self.ofdm.symbol_length
        return tuple(
            Span(letter, start + self.symbols(slots[:at]) * size, self._symbols[letter] * size)
            for at, letter in enumerate(slots)
        )

    def content_length(self, slots: str) -> int:
        """Samples in some slots and the quiet symbols after them."""
        return (self.symbols(slots) + QUIET_SYMBOLS) * self.ofdm.symbol_length

    def lead(self, preamble: Preamble) -> int:
        """Samples ahead of a burst's content."""
        return self.margin + preamble.length * self.free_running

    def burst_length(self, end: int) -> int:
        """Samples in a burst whose content ends at `end`: even, and quick to transform."""
        return 2 * scipy.fft.next_fast_len(-(-(end + self.margin) // 2), real=True)
