"""The U and D slots: from payload to symbols at one end, and from equalised symbols to payload at the other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dsp.fec.block_code import BlockCode
from dsp.fec.transport import TransportCode, decode_tries
from dsp.interference.noise import NoiseProfile
from dsp.metrics import effective_sinr
from dsp.modem.equalisation import track_phase
from dsp.modem.qam import BITS_PER_SYMBOL, soft_demap
from dsp.modem.sequences import known_symbols
from dsp.modem.tones import extract_data, fit_tones, insert_data
from dsp.streams.joint_receiver import COVERS
from testbed.errors import InputError
from testbed.frame.layout import Layout
from testbed.frame.slots import DATA_SLOTS, DOWNLINK_PILOTS, Direction, Part
from testbed.phy.pilots import equalise_streams
from testbed.settings.data import DataSettings

MAX_RANK = len(COVERS)


@dataclass(frozen=True)
class Mcs:
    """A modulation and coding scheme."""

    bits_per_symbol: int
    code_rate: float
    rank: int = 1
    """Over how many of its user's streams a block is spread."""

    def __post_init__(self) -> None:
        if self.bits_per_symbol not in BITS_PER_SYMBOL.values() or not 0 < self.code_rate < 1:
            raise ValueError(f"no scheme has {self.bits_per_symbol} bits a symbol at a rate of {self.code_rate}")
        if not 1 <= self.rank <= MAX_RANK:
            raise ValueError(f"a block has from 1 to {MAX_RANK} streams, not {self.rank}")

    @property
    def efficiency(self) -> float:
        """Information bits in a symbol."""
        return self.bits_per_symbol * self.code_rate

    @property
    def modulation(self) -> str:
        """As a config spells it."""
        return next(name for name, bits in BITS_PER_SYMBOL.items() if bits == self.bits_per_symbol)


def fixed_scheme(settings: DataSettings) -> Mcs:
    """Of a direction whose modulation is not adaptive."""
    return Mcs(BITS_PER_SYMBOL[settings.modulation], float(Fraction(settings.code_rate)))


@dataclass(frozen=True)
class DataSlot:
    """Where a data slot is."""

    symbols: slice
    """Its data, within its burst."""
    pilots: slice
    """The precoded pilots that it is equalised from, which may be an earlier slot's. Empty on the uplink."""


@dataclass(frozen=True)
class SoftBlock:
    """What a receiver makes of one user's slot before decoding, knowing nothing of what was sent."""

    symbols: np.ndarray
    """(data symbols x rank,) as equalised."""
    llr: np.ndarray
    """(coded bits,)."""
    sinr: float
    """As the receiver estimates it; linear."""


class DataCodec:
    """The coding and modulation of one direction. It holds no state, so both ends may use the same one."""

    def __init__(self, layout: Layout, direction: Direction, settings: DataSettings) -> None:
        self.direction, self.settings = direction, settings
        self.layout, self._letter = layout, DATA_SLOTS[direction]
        self._codes: dict[Mcs, BlockCode | TransportCode] = {}
        self._slots = dict[Part, dict[int, DataSlot]]()
        self.slots_per_frame = layout.schedule.count(self._letter)
        self.fixed_mcs = None if settings.modulation == "adaptive" else fixed_scheme(settings)
        if self.fixed_mcs:
            self._code(self.fixed_mcs)

    def slots(self, part: Part) -> dict[int, DataSlot]:
        """This direction's data slots in a part of a frame, by their number among the frame's."""
        if part not in self._slots:
            slots, pilots = {}, slice(0, 0)
            first = self.layout.schedule[: part.position].count(self._letter)
            for number, span in enumerate(self.layout.where(part.slots, self._letter), first):
                start = span.stop - self.layout.data_symbols
                pilots = slice(span.start, start) if span.start < start else pilots
                slots[number] = DataSlot(slice(start, span.stop), pilots)
            self._slots[part] = slots
        return self._slots[part]

    def fits(self, mcs: Mcs) -> bool:
        """Whether a slot has room for a byte in a scheme."""
        try:
            return self.payload_bytes(mcs) > 0
        except InputError:
            return False

    def payload_bytes(self, mcs: Mcs) -> int:
        """Of one block."""
        return self._code(mcs).payload_bytes

    def encode(self, users: Sequence[int], mcs: Mcs, payload: np.ndarray, version: int) -> np.ndarray:
        """(blocks, bytes) uint8 -> (blocks, coded bits) in a redundancy version."""
        code = self._code(mcs)
        return code.encode(payload, users) if isinstance(code, BlockCode) else code.encode(payload, users, version)

    def place(self, grids: np.ndarray, slot: DataSlot, user: int, symbols: np.ndarray) -> None:
        """Deal a block's symbols out in turn to its user's (rank, symbols, F) grids, with the tones and any pilots."""
        for stream, grid in enumerate(grids):
            known, own = self._reference(user, stream), np.ascontiguousarray(symbols[stream :: len(grids)])
            insert_data(own, self.layout.data, known[DOWNLINK_PILOTS:], grid[slot.symbols])
            if self.direction == "downlink":
                grid[slot.pilots] = known[:DOWNLINK_PILOTS]

    def equalise(
        self,
        grids: Mapping[int, np.ndarray],
        blocks: Sequence[tuple[int, DataSlot]],
        rank: int,
        noise: Mapping[int, NoiseProfile] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The users' ([antennas,] symbols, F) grids -> (blocks, rank, symbols, F), and the (blocks, rank, F) variance.

        Each block is named by its user and its slot. Those that share pilots are equalised as one.
        """
        sharing: dict[tuple[int, int], list[int]] = {}
        for at, (user, slot) in enumerate(blocks):
            sharing.setdefault((user, slot.pilots.start), []).append(at)
        subcarriers, count = self.layout.subcarriers, self.layout.data_symbols
        symbols = np.empty((len(blocks), rank, count, len(subcarriers)), np.complex64)
        error_var = np.empty((len(blocks), rank, len(subcarriers)))
        for slots in {len(rows) for rows in sharing.values()}:
            batch = {key: rows for key, rows in sharing.items() if len(rows) == slots}
            rows, length = np.array(list(batch.values())), DOWNLINK_PILOTS + slots * count
            pilots = np.array([self._reference(user)[:DOWNLINK_PILOTS] for user, _ in batch])
            received = np.stack([grids[user][..., start : start + length, :] for user, start in batch])
            profiles = [noise.get(user) for user, _ in batch] if noise else ()
            equalised, variance = equalise_streams(self.layout, received, pilots, rank, profiles)
            symbols[rows] = equalised.reshape(len(rows), rank, slots, count, -1).swapaxes(1, 2)
            error_var[rows] = variance.reshape(len(rows), 1, rank, -1)
        return symbols, error_var

    def demodulate(
        self, users: Sequence[int], bits_per_symbol: int, equalised: np.ndarray, error_var: np.ndarray
    ) -> list[SoftBlock]:
        """From (blocks, [rank,] symbols, F) symbols of one modulation, and their (blocks, [rank,] F) variance."""
        tones, data, blocks = self.layout.tones, self.layout.data, len(users)
        equalised, error_var = equalised.reshape(-1, *equalised.shape[-2:]), error_var.reshape(-1, error_var.shape[-1])
        rank = len(equalised) // blocks
        known = [self._reference(user, stream)[DOWNLINK_PILOTS:] for user in users for stream in range(rank)]
        reference = np.array([each.take(tones, axis=1) for each in known])
        symbols = track_phase(equalised, error_var, tones, reference, bits_per_symbol)
        gain = np.ones(len(symbols), np.float32)
        if self.settings.ldpc:  # Unlike Viterbi's, this decoder needs the true scale, and so does link adaptation.
            gain, error_var = fit_tones(symbols, error_var, tones, reference)
        symbols = extract_data(symbols, data, gain).reshape(blocks, rank, -1, len(data))
        symbols = np.moveaxis(symbols, 1, -1).reshape(blocks, -1, len(data) * rank)  # As `place` dealt them out.
        error_var = np.maximum(error_var[:, data], 1e-15).astype(np.float32)
        error_var = error_var.reshape(blocks, rank, -1).mT.reshape(blocks, -1)
        llr = soft_demap(symbols, error_var[:, None], bits_per_symbol)
        sinr = effective_sinr(1 / error_var) if self.settings.ldpc else 1 / error_var.mean(axis=1)
        return [SoftBlock(symbols[row].ravel(), llr[row].ravel(), float(sinr[row])) for row in range(blocks)]

    def decode(
        self, users: Sequence[int], mcs: Mcs, tries: Sequence[Sequence[np.ndarray]], versions: Sequence[int]
    ) -> list[np.ndarray | None]:
        """Each block's tries, of (coded bits,) soft bits -> its (bytes,) uint8, or None if its CRC fails."""
        code = self._code(mcs)
        if isinstance(code, BlockCode):
            decoded = code.decode(np.reshape(tries, (len(tries), -1)), users)
        else:
            decoded = decode_tries(code, tries, users, versions)
        return [payload if intact else None for payload, intact in zip(*decoded, strict=True)]

    def _reference(self, user: int, stream: int = 0) -> np.ndarray:
        """(2 + symbols, F) that both ends know: the downlink's pilots, then the tracking tones."""
        return _reference(user, stream, DOWNLINK_PILOTS + self.layout.data_symbols, len(self.layout.subcarriers))

    def _code(self, mcs: Mcs) -> BlockCode | TransportCode:
        if mcs not in self._codes:
            size = self.layout.data_symbols * len(self.layout.data) * mcs.bits_per_symbol * mcs.rank
            try:
                if self.settings.ldpc:
                    self._codes[mcs] = _transport_code(size, mcs.code_rate, mcs.bits_per_symbol)
                else:
                    self._codes[mcs] = BlockCode(size, str(self.settings.code_rate))
            except ValueError as error:
                problem = f"a {self.direction} slot is too small ({error}). Raise frame.data_symbols."
                raise InputError(problem) from error
        return self._codes[mcs]


_transport_code = lru_cache(maxsize=160)(TransportCode)
"""Both ends, and all the methods of a list, share a code and the tables that it builds on first use."""


@lru_cache(maxsize=256)
def _reference(user: int, stream: int, symbols: int, subcarriers: int) -> np.ndarray:
    known = known_symbols(f"stream {user}", (symbols, subcarriers))
    if not stream:
        return known
    tones = known_symbols(f"stream {user}.{stream}", (symbols - DOWNLINK_PILOTS, subcarriers))
    return np.vstack([known[:DOWNLINK_PILOTS] * COVERS[stream, :, None], tones])
