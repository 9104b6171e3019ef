"""Sends between antennas and terminals, whichever radios and chains they are wired to."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from drivers.radio import Burst, Capture, RadioInfo
from testbed.frame.bursts import Transmission
from testbed.frame.slots import Direction
from testbed.radios.clock import Clock
from testbed.radios.fleet import Bursts, Captures, Firing
from testbed.radios.wiring import Port, Wiring


class FleetTransport:
    """Fires a fleet by a clock."""

    def __init__(self, wiring: Wiring, fleet: Firing, clock: Clock | None = None) -> None:
        self._wiring, self._fleet, self.clock = wiring, fleet, clock or Clock()
        self.lags: dict[Direction, dict[str, int]] = {"uplink": {}, "downlink": {}}
        """Clocks by which a radio of the array holds back its part in each direction."""

    def array_radios(self) -> dict[str, RadioInfo | None]:
        """The radios that hold antennas; None for one that is down."""
        up = self._fleet.radios()
        return {name: up.get(name) for name in self._wiring.array_radios}

    def lead(self, label: str) -> float:
        """Seconds from the latest burst to the start of the next, if that has this label."""
        return self.clock.lead(label)

    def fire(self, frame: int, index: int, transmission: Transmission) -> Capture:
        """Send and collect."""
        return self.send(frame, index, transmission)()

    def send(self, frame: int, index: int, transmission: Transmission) -> Callable[[], Capture]:
        """Hand a burst over. Call the result for what the listeners heard, a row each, timed by the array's clock."""
        with self.clock.in_the_radios():
            start = self.clock.start(frame, index, transmission)
            pending = self._fleet.send(self.bursts(frame, index, transmission, start))

        def collect() -> Capture:
            with self.clock.in_the_radios():
                capture = self._heard(transmission, pending())
                self.clock.started(transmission, capture.time)
            return capture

        return collect

    def fire_again(self, frame: int, index: int, transmission: Transmission, times: int) -> Iterator[Capture]:
        """One burst several times over, on boards. Those that start by time get several of them at once."""
        plan = itertools.repeat(self.bursts(frame, index, transmission), times)
        return (self._heard(transmission, captures) for captures in self._fleet.fire_each(plan))

    def bursts(self, frame: int, index: int, transmission: Transmission, start: float | None = None) -> Bursts:
        """Each radio's part in a transmission."""
        wiring, length = self._wiring, transmission.samples.shape[1]
        sending = wiring.terminals if transmission.direction == "uplink" else wiring.transmit
        senders, listeners = (
            _by_radio(sending[sender] for sender in transmission.senders),
            self._listeners(transmission),
        )
        clock, bursts = wiring.array_radios[0], {}
        for name in dict.fromkeys([*senders, *listeners, clock, wiring.leader or clock]):
            rows = senders.get(name, {})
            samples = transmission.samples if len(senders) == 1 else transmission.samples[list(rows)]
            capture = length * (1 + transmission.repeat) * (name in listeners)
            bursts[name] = Burst(
                frame,
                index,
                length,
                transmit=samples if rows else None,
                chains=tuple(rows.values()),
                capture=capture,
                repeat=transmission.repeat,
                start=start,
                lag=(self.lags["uplink"].get(name, 0), self.lags["downlink"].get(name, 0)),
            )
        return bursts

    def _listeners(self, transmission: Transmission) -> dict[str, dict[int, int]]:
        hearing = self._wiring.receive if transmission.direction == "uplink" else self._wiring.terminals
        return _by_radio(hearing[listener] for listener in transmission.listeners)

    def _heard(self, transmission: Transmission, captures: Captures) -> Capture:
        length = transmission.samples.shape[1] * (1 + transmission.repeat)
        received = np.empty((len(transmission.listeners), length), np.complex64)
        clipped, clock = np.empty(len(received)), captures[self._wiring.array_radios[0]]
        for name, rows in self._listeners(transmission).items():
            capture = captures[name]
            for row, chain in rows.items():  # Indexing by lists would copy the samples twice.
                received[row], clipped[row] = capture.samples[chain], capture.clipped[chain]
        return Capture(received, clipped, clock.time, clock.temperature)


def _by_radio(ports: Iterable[Port]) -> dict[str, dict[int, int]]:
    """For each radio, the chain of each row."""
    radios: dict[str, dict[int, int]] = defaultdict(dict)
    for row, (name, chain) in enumerate(ports):
        radios[name][row] = chain
    return radios
