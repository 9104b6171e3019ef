"""What an emulated board of any kind hears: the others through the simulated air, itself, and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.fft

from drivers.settings import BoardSettings
from dsp.modem.sync import tone
from sim_backend import flaws
from sim_backend.chains import FrontEnd, open_air
from sim_backend.emulator.emission import Emission
from sim_backend.noise import complex_normal
from sim_backend.world import World

_TX_GAIN, _RX_GAIN = 10 ** (-40 / 20), 10 ** (30 / 20)
"""The gains at which `sim.snr_db` and `sim.rx_level_db` hold."""
_OWN_GAIN = 10 ** (-24 / 20)
"""From a transmitter to its own receiver. A fresh Pluto's leak then stands 26 dB out of a spectrum of 1024 lines."""
_PAD = 64


class Transceiver(Protocol):
    """One chip of a board."""

    chains: int

    def filter_corner(self, transmit: bool) -> float:
        """Where the analogue filter is 3 dB down, in Hz from the carrier."""


class OnAir(Protocol):
    """What the air asks of a board. Each chip has two chains, or the board's only one."""

    settings: BoardSettings
    faults: set[str]
    chains: int
    rng: np.random.Generator

    @property
    def chips(self) -> Sequence[Transceiver]:
        """In the order of their chains."""

    def speed(self) -> float:
        """Its sample rate over the nominal."""

    def receive_carrier(self, chip: int) -> float:
        """Where a chip's receive LO really is, in Hz."""

    def receive_lag(self, chip: int) -> float:
        """Nominal samples by which a chip's captures start late."""

    def receive_gain(self) -> np.ndarray:
        """(chains,) complex."""

    def emissions(self) -> Sequence[Emission | None]:
        """What each chip sends, as things stand; None for one that radiates nothing."""


@dataclass(frozen=True)
class Moment:
    """The air as a capture began."""

    start: float
    """In samples, on the bench's clock."""
    time: float
    """In seconds."""
    emissions: Mapping[OnAir, Sequence[Emission | None]]


class Medium:
    """The boards of one end do not hear one another."""

    def __init__(self, world: World, latency: int, boards: Sequence[BoardSettings]) -> None:
        self._world, self._latency, self._air = world, latency, open_air(world)
        chips = {True: np.arange(world.geometry.antennas), False: np.arange(world.terminals)}
        for number, board in enumerate(boards):
            for port, chain in self._wired(board).items():
                chips[_in_array(board)][port] = 2 * number + chain // 2
        self._ends = {array: FrontEnd(world, "array" if array else "terminals", chips[array]) for array in chips}

    def heard(self, board: OnAir, moment: Moment, count: int) -> np.ndarray:
        """(chains, count) complex64 at a board's ADCs."""
        size, chips = scipy.fft.next_fast_len(count + 2 * _PAD), range(len(board.chips))
        arrived = np.concatenate([self._arrived(board, chip, moment, size) for chip in chips]) / _TX_GAIN
        end, ports = self._ends[_in_array(board.settings)], {chain: port for port, chain in self._ports(board).items()}
        noise, gain = complex_normal(board.rng, arrived.shape), board.receive_gain() / _RX_GAIN
        for chain in range(board.chains):
            detuning = board.receive_carrier(chain // 2) - self._world.carrier
            row, port = slice(chain, chain + 1), [ports[chain]] if chain in ports else []
            noise[row] = end.receive(arrived[row], noise[row], port, moment.time, detuning, complex(gain[chain]))
        return noise[:, _PAD : _PAD + count]

    def _arrived(self, board: OnAir, chip: int, moment: Moment, size: int) -> np.ndarray:
        """(chains, size) at one chip, from `_PAD` samples ahead of the moment."""
        arrived, own = np.zeros((board.chips[chip].chains, size), np.complex64), self._ports(board, chip)
        array, step, nominal = _in_array(board.settings), 1 / board.speed(), self._world.sample_rate
        first, corner = moment.start + board.receive_lag(chip) - _PAD * step, board.chips[chip].filter_corner(False)
        frequencies = scipy.fft.fftfreq(size, step / nominal)
        channel_time = moment.time if self._world.settings.channel.follows_clock else 0.0
        for sender, emissions in moment.emissions.items():
            for sending, emission in enumerate(emissions):
                itself, ports = (sender, sending) == (board, chip), self._ports(sender, sending)
                if emission is None or not (itself or (_in_array(sender.settings) != array and ports and own)):
                    continue
                if abs(offset := emission.carrier - board.receive_carrier(chip)) > nominal / step / 2:
                    continue
                sent = emission.sample(first - self._latency, step, size)
                if emission.source:
                    passed = _butterworth(frequencies / emission.corner) * _butterworth((frequencies + offset) / corner)
                    sent = scipy.fft.ifft(scipy.fft.fft(sent) * passed)
                chains, turn = list(ports.values()), tone(offset / nominal * step, size, offset / nominal * first)
                sent[chains] = self._ends[_in_array(sender.settings)].transmit(sent[chains], list(ports), moment.time)
                sent = flaws.leak(sent * emission.gain[:, None].astype(np.complex64), emission.leak)
                if itself:
                    arrived += sent * turn * np.float32(_OWN_GAIN)
                else:
                    carry = self._air.uplink if array else self._air.downlink
                    arrived[list(own.values())] += carry(sent[chains], list(ports), list(own), 0, channel_time) * turn
        return arrived

    def _wired(self, board: BoardSettings) -> dict[int, int]:
        """The chain of each of a board's antennas, or terminals."""
        probes = {self._world.ports + number: chain for number, chain in board.wired("probe").items()}
        return board.wired("antenna") or board.wired("user") | probes

    def _ports(self, board: OnAir, chip: int | None = None) -> dict[int, int]:
        """The chain on which each of them really is; or those of one chip, by its own chains."""
        swap = "swapped-ports" in board.faults
        ports = {
            port: chain ^ swap for port, chain in self._wired(board.settings).items() if chain ^ swap < board.chains
        }
        return ports if chip is None else {port: chain % 2 for port, chain in ports.items() if chain // 2 == chip}


def _in_array(board: BoardSettings) -> bool:
    return bool(board.wired("antenna"))


def _butterworth(frequencies: np.ndarray) -> np.ndarray:
    """Gain of a third-order low-pass at frequencies over its corner. Its delay is part of `emulator.latency`."""
    squared = (frequencies**2).astype(np.float32)
    return 1 / np.sqrt(1 + squared * squared * squared)
