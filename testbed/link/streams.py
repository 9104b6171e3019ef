"""One direction's data: from payload to symbols, and from equalised symbols to scored blocks."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from dsp.metrics import measured_sinr
from dsp.modem.coding import BlockCode
from dsp.modem.equalisation import track_phase
from dsp.modem.qam import BITS_PER_SYMBOL, map_bits, soft_demap
from dsp.modem.sequences import known_symbols
from testbed.config import Config
from testbed.config.schedule import Part
from testbed.errors import InputError
from testbed.link.layout import DOWNLINK_PILOTS, Layout
from testbed.link.payload import Payload
from testbed.link.results import Block, BlockMetrics
from testbed.link.rig import Direction


@dataclass(frozen=True)
class Sent:
    """One data slot: a block for each of some users."""

    place: slice
    """Its symbols within the burst."""
    users: tuple[int, ...]
    payload: np.ndarray
    """(users, bytes) uint8."""
    bits: np.ndarray
    """(users, coded bits) uint8."""
    pilots: np.ndarray
    """(users, 2, F), which only the downlink sends."""
    symbols: np.ndarray
    """(users, symbols, F), with the tracking tones."""

    def rows(self, users: Container[int]) -> list[int]:
        """Those of its rows that belong to any of `users`."""
        return [row for row, user in enumerate(self.users) if user in users]


class Streams:
    """The coding and modulation of one direction."""

    def __init__(self, config: Config, layout: Layout, direction: Direction, payload: Payload) -> None:
        settings = config.uplink if direction == "uplink" else config.downlink
        self._layout, self._direction, self._payload = layout, direction, payload
        self._letter, self._schedule = direction[0].upper(), config.frame.schedule
        self._symbols, self._bits = config.frame.data_symbols, BITS_PER_SYMBOL[settings.modulation]
        try:
            self._code = BlockCode(self._symbols * len(layout.data) * self._bits, settings.code_rate)
        except ValueError as error:
            raise InputError(f"a {direction} slot is too small ({error}). Raise frame.data_symbols.") from error
        slots = self._schedule.count(self._letter)
        self.frames_per_file = -(-payload.count(self._code.payload_bytes) // slots) if slots else 0

    def encode(self, frame: int, part: Part, users: tuple[int, ...]) -> list[Sent]:
        """The data for each of this direction's slots in a part of a frame."""
        number = frame * self._schedule.count(self._letter) + self._schedule[: part.position].count(self._letter)
        places = self._layout.where(part.slots, self._letter) if users else []
        return [self._encode(number + slot, place, users) for slot, place in enumerate(places)]

    def decode(self, sent: Sent, rows: list[int], equalised: tuple[np.ndarray, np.ndarray] | None) -> list[Block]:
        """Score a slot from the (rows, symbols, F) equalised symbols of some of its users and their (rows, F) error.

        The other users sat the frame out, and are scored on silence, so that an outage never flatters a figure.
        """
        layout, count = self._layout, len(sent.users)
        received: np.ndarray = np.zeros((count, self._symbols, len(layout.data)), np.complex64)
        error = np.ones((count, 1, len(layout.data)), np.float32)
        if equalised:
            symbols, error_var = equalised
            known = sent.symbols[rows][..., layout.tones]
            received[rows] = track_phase(symbols, error_var, layout.tones, known, self._bits)[..., layout.data]
            error[rows, 0] = error_var[:, layout.data]
        soft = soft_demap(received, error, self._bits).reshape(count, -1)
        payload, intact = self._code.decode(soft, streams=np.array(sent.users))
        received, wanted = received.reshape(count, -1), sent.symbols[..., layout.data].reshape(count, -1)
        bit_errors = ((soft < 0) != sent.bits).sum(axis=1)
        error_power, sinr = np.mean(np.abs(received - wanted) ** 2, axis=1), measured_sinr(received, wanted)
        blocks = []
        for row, user in enumerate(sent.users):
            delivered = 8 * payload.shape[1] * bool(intact[row])
            figures = BlockMetrics(
                user, soft.shape[1], int(bit_errors[row]), delivered, float(error_power[row]), float(sinr[row])
            )
            blocks.append(Block(figures, sent.payload[row], payload[row] if intact[row] else None, received[row]))
        return blocks

    def _encode(self, number: int, place: slice, users: tuple[int, ...]) -> Sent:
        layout = self._layout
        payload = self._payload.blocks(self._direction, number, users, self._code.payload_bytes)
        bits = self._code.encode(payload, streams=np.array(users))
        shape = (DOWNLINK_PILOTS + self._symbols, len(layout.subcarriers))
        grid = np.stack([known_symbols(f"stream {user}", shape) for user in users])
        grid[:, DOWNLINK_PILOTS:, layout.data] = map_bits(bits, self._bits).reshape(len(users), self._symbols, -1)
        return Sent(place, users, payload, bits, grid[:, :DOWNLINK_PILOTS], grid[:, DOWNLINK_PILOTS:])
