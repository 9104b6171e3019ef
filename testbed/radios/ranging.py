"""Times each radio of the array against the terminals, with a known signal."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from drivers.radio import Capture
from dsp.delay import bulk_delay
from dsp.mimo.precoding import limit_peak
from dsp.modem.resampling import resample
from dsp.modem.sync import Preamble, shift_frequency
from testbed.frame.bursts import Transmission
from testbed.frame.layout import Layout
from testbed.frame.slots import Direction
from testbed.radios.wiring import Port, Wiring

LONGEST_DELAY = 4096
"""Samples, beyond the timing margin."""
_HALF, _GUARD, _TAPS = 512, 16, 32
_EARLIEST = 256
"""Samples by which a signal may seem to come early, beyond the timing margin."""
_FREQUENCIES = np.arange(_TAPS) - _TAPS // 2


@dataclass(frozen=True)
class Reception:
    """The signal between one radio of the array and one terminal, in one burst."""

    start: int
    """How many samples late it came; with free-running terminals, later than the first radio's."""
    response: np.ndarray
    """(antennas, frequencies) channel around that time."""

    @property
    def delay(self) -> float:
        """Of the strongest path, in samples."""
        return self.start + _TAPS * float(bulk_delay(self.response, _FREQUENCIES))

    @property
    def power(self) -> float:
        """On a scale of its own."""
        return float(np.sum(np.abs(self.response) ** 2))

    def later_than(self, earlier: "Reception") -> float:
        """Samples by which the whole channel has moved, whichever of its paths is the strongest."""
        change = self.response * earlier.response.conj()
        return self.start - earlier.start + _TAPS * float(bulk_delay(change, _FREQUENCIES))


Receptions = dict[str, Reception]
"""By radio of the array. One that was not heard is left out."""
_Expected = Mapping[str, tuple[Preamble, int, list[int]]]
"""By radio: the signal, where it was sent, and the rows of the capture that hold it."""


class Ranger:
    """All the radios are timed in one burst, since a terminal's own start differs from one burst to the next."""

    def __init__(self, wiring: Wiring, layout: Layout, fire: Callable[[Transmission, int], Iterator[Capture]]) -> None:
        """`fire` sends one burst so many times."""
        self._layout, self._fire, self._silence = layout, fire, _EARLIEST + layout.margin
        self._transmit, self._receive = wiring.transmit, wiring.receive
        self._beacons = {
            radio: Preamble(f"ranging {number}", len(rows), _HALF, _GUARD, layout.occupancy)
            for number, (radio, rows) in enumerate(_rows(wiring.transmit).items())
        }
        self._reply = Preamble("ranging", 1, _HALF, _GUARD, layout.occupancy)
        self._frequencies: dict[int, float] = {}
        """Of the array as each terminal hears it, in cycles per sample."""

    def downlink(self, terminals: Sequence[int], reach: int, times: int = 1) -> Iterator[dict[int, Receptions]]:
        """The radios send in turn. Gives what each terminal heard of them, up to `reach` samples late."""
        turn = self._reply.length + _TAPS
        starts = {radio: self._silence + number * turn for number, radio in enumerate(self._beacons)}
        samples = self._zeros(len(self._transmit), len(starts) * turn + reach)
        for radio, rows in _rows(self._transmit).items():
            samples[rows, starts[radio] : starts[radio] + self._reply.length] = self._beacons[radio].samples
        for received in self._send("downlink", list(self._transmit), samples, terminals, times):
            yield self._heard_by(terminals, received, starts)

    def uplink(self, terminal: int, reach: int, times: int = 1) -> Iterator[Receptions]:
        """A terminal that has heard the array sends, and the radios with receivers listen."""
        samples = self._zeros(1, self._reply.length + reach)
        samples[:, self._silence : self._silence + self._reply.length] = self._reply.samples
        samples = shift_frequency(samples, self._frequencies[terminal])
        expected = {radio: (self._reply, self._silence, rows) for radio, rows in _rows(self._receive).items()}
        for received in self._send("uplink", [terminal], samples, list(self._receive), times):
            yield self._locate(received, expected)

    def _heard_by(
        self, terminals: Sequence[int], received: np.ndarray, starts: Mapping[str, int]
    ) -> dict[int, Receptions]:
        heard = {}
        for terminal, row in zip(terminals, received[:, None], strict=True):
            if terminal not in self._frequencies:
                arrivals = (beacon.find(row, self._layout.max_frequency) for beacon in self._beacons.values())
                if (arrival := next(filter(None, arrivals), None)) is None:
                    continue
                self._frequencies[terminal] = arrival.frequency
            frequency = self._frequencies[terminal]
            row = resample(shift_frequency(row, -frequency), 0, self._layout.clock_speed(frequency))
            heard[terminal] = self._locate(row, {radio: (self._beacons[radio], starts[radio], [0]) for radio in starts})
        return {terminal: receptions for terminal, receptions in heard.items() if receptions}

    def _zeros(self, rows: int, content: int) -> np.ndarray:
        return np.zeros((rows, self._layout.burst_length(self._silence + content)), np.complex64)

    def _send(
        self, way: Direction, senders: list[int], samples: np.ndarray, listeners: Sequence[int], times: int
    ) -> Iterator[np.ndarray]:
        samples, _ = limit_peak(samples * np.float32(self._layout.level))
        sent = Transmission("ranging", way, tuple(senders), samples, tuple(listeners), (), self._layout.free_running)
        return (each.samples - each.samples.mean(axis=1, keepdims=True) for each in self._fire(sent, times))

    def _locate(self, received: np.ndarray, expected: _Expected) -> Receptions:
        if self._layout.free_running:  # Keep one whole repeat, placed by the first radio that is heard.
            length = received.shape[1] // 2
            first = next((each.start for each in _find(received, expected).values()), 0) % length
            received = received[:, first : first + length]
        return _find(received, expected)


def _find(received: np.ndarray, expected: _Expected) -> Receptions:
    found = {}
    for radio, (signal, sent_at, rows) in expected.items():
        if arrival := signal.find(received[rows]):
            around = np.pad(received[rows], ((0, 0), (_TAPS // 2, _TAPS // 2)))[:, arrival.start :]
            windows = np.lib.stride_tricks.sliding_window_view(around, signal.length, axis=1)[:, :_TAPS]
            taps = np.einsum("rts,as->rat", windows, signal.samples.conj()).reshape(-1, _TAPS)
            response = scipy.fft.fftshift(scipy.fft.fft(scipy.fft.ifftshift(taps, -1)), -1)
            found[radio] = Reception(arrival.start - sent_at, response)
    return found


def _rows(ports: Mapping[int, Port]) -> dict[str, list[int]]:
    """For each radio, where its antennas stand among `ports`."""
    rows: dict[str, list[int]] = {}
    for row, (radio, _) in enumerate(ports.values()):
        rows.setdefault(radio, []).append(row)
    return rows
