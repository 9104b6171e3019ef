"""A B210's timed captures and bursts, and the ways in which they fail. Times are true ones, in seconds."""

import bisect
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sim_backend.emulator.emission import Playback
from sim_backend.flaws import convert
from sim_backend.usrp.clocks import Host

PACKET = 2040
"""Samples in one of the host's buffers."""
TIMEOUT, LATE_COMMAND, OVERFLOW = 1, 2, 8
ACKNOWLEDGED, UNDERFLOW, LATE = 1, 2, 8
_COMMANDS, _MESSAGES = 32, 1000
_FIFO = 4096
"""Samples on each chain that the board itself holds. The real depth is unconfirmed."""
_SETTLING = 20e-6
"""The amplifier's time constant. The real one is unconfirmed."""


@dataclass(frozen=True)
class Stream:
    """What a streamer was opened with."""

    chains: int
    rate: float
    """True samples per second."""
    buffers: int
    link_bytes: float
    """That the USB carries in a second."""

    @property
    def capacity(self) -> int:
        """Samples on each chain that the host's buffers hold."""
        return self.buffers * PACKET // self.chains

    @property
    def longest(self) -> float:
        """Samples after which a link that is too slow has used up the board's own buffer."""
        shortfall = 1 - self.link_bytes / (4 * self.chains * self.rate)
        return int(_FIFO / shortfall) if shortfall > 0 else math.inf


@dataclass
class _Order:
    """A capture, or an error in its place."""

    start: float
    count: int = 0
    error: int = 0
    read: int = 0
    samples: np.ndarray | None = None


class Captures:
    """The queue of orders. `hear` gives (chains, count) samples from a time on."""

    def __init__(self, stream: Stream, host: Host, hear: Callable[[float, int], np.ndarray]) -> None:
        self.stream, self._host, self._hear = stream, host, hear
        self._orders: deque[_Order] = deque()
        self._busy_until = 0.0

    @property
    def unheard_since(self) -> float:
        """From when on the air is still needed."""
        return min((each.start for each in self._orders if each.count and each.samples is None), default=math.inf)

    def order(self, start: float, count: int) -> None:
        """Each chain reports a late order for itself. One that finds the queue full is dropped in silence."""
        now = self._host.now
        if sum(order.start > now for order in self._orders) >= _COMMANDS:
            return
        if start < (reached := max(now, self._busy_until)):
            self._orders.extend(_Order(reached, error=LATE_COMMAND) for _ in range(self.stream.chains))
        else:
            self._orders.append(_Order(start, count))
            self._busy_until = start + count / self.stream.rate

    def receive(self, most: int, timeout: float) -> tuple[int, float, bool, np.ndarray]:
        """The error code, the time of the first sample, whether the capture ends here, and (chains, count) samples."""
        host, rate, nothing = self._host, self.stream.rate, np.zeros((0, 0), np.complex64)
        if not self._orders or self._orders[0].start > host.now + timeout:
            host.wait(host.now + timeout)
            return TIMEOUT, 0.0, False, nothing
        order = self._orders[0]
        if order.error:
            host.wait(self._orders.popleft().start)
            return order.error, order.start, False, nothing
        if order.samples is None:
            order.samples = self._captured(order)
        first, samples = order.start + order.read / rate, order.samples[:, order.read : order.read + most]
        order.read += samples.shape[1]
        if order.read == order.samples.shape[1]:
            self._orders.popleft()
            if order.read < order.count:
                self._orders.appendleft(_Order(first, error=OVERFLOW))
        return 0, first, order.read == order.count, samples

    def _captured(self, order: _Order) -> np.ndarray:
        """An overflow ends the capture: the link is too slow, or the host came after its buffers had filled."""
        stream = self.stream
        unread = (self._host.now - order.start) * stream.rate
        count = int(min(order.count, stream.longest, stream.capacity if unread > stream.capacity else math.inf))
        self._host.wait(order.start + count / stream.rate)
        return self._hear(order.start, count)[: stream.chains]


@dataclass
class _Sent:
    start: float
    end: float
    pieces: list[np.ndarray] = field(default_factory=list)
    count: int = 0


@dataclass(frozen=True)
class Timeline:
    """Bursts, as the air takes a source: its times count nominal samples."""

    bursts: list[_Sent]
    nominal_rate: float

    def sample(self, first: float, step: float, count: int, speed: float) -> np.ndarray:
        """(2, count) at the times `first + step * n`."""
        total, rate = np.zeros((2, count), np.complex64), self.nominal_rate
        for burst in self.bursts:
            if burst.pieces and burst.start * rate < first + step * count and burst.end * rate > first:
                burst.pieces[:] = [np.concatenate(burst.pieces, axis=1)]
                played = Playback(burst.pieces[0], burst.start * rate, repeats=1).sample(first, step, count, speed)
                total[: len(played)] += played
        return total


class Bursts:
    """The transmit side. With the policy "next_packet", the part of a late burst that is still in time goes out."""

    def __init__(self, stream: Stream, host: Host, policy: str) -> None:
        self.stream, self._host, self._whole_bursts = stream, host, policy == "next_burst"
        self.sent: list[_Sent] = []
        self._open: _Sent | None = None
        self._dropping = False
        self._events: list[tuple[float, int, int]] = []

    def runs_out(self) -> float:
        """When a burst that the host has not ended has no samples left."""
        return self._open.end if self._open else math.inf

    def send(self, samples: np.ndarray, start: float | None, ends: bool, timeout: float) -> int:
        """Take (chains, count) samples, or as many as the buffers have room for in time. Returns how many."""
        count = samples.shape[1]
        self._notice_underflow()
        if not self._open and not self._dropping:
            samples = self._begin(samples, start)
        if burst := self._open:
            taken = self._room(burst, samples.shape[1], ends, timeout)
            count -= samples.shape[1] - taken
            self._extend(burst, samples[:, :taken])
        if ends:
            if self._open:
                self._tell(self._open.end, ACKNOWLEDGED)
            self._open, self._dropping = None, False
        self._host.bench.changed.notify_all()
        return count

    def event(self, timeout: float) -> tuple[float, int, int] | None:
        """The time, code and chain of the next message, if one comes in time."""
        deadline = self._host.now + timeout
        self._host.wait(min(deadline, self._events[0][0]) if self._events else deadline)
        self._notice_underflow()
        return self._events.pop(0) if self._events and self._events[0][0] <= self._host.now else None

    def _begin(self, samples: np.ndarray, start: float | None) -> np.ndarray:
        """Open a burst, unless it is dropped. Returns the samples that are not too late."""
        reached, rate = max([self._host.now, *(burst.end for burst in self.sent)]), self.stream.rate
        start = reached if start is None else start
        while start < reached:
            self._tell(reached, LATE)
            samples, start = samples[:, PACKET:], start + PACKET / rate
            if self._whole_bursts or not samples.size:
                self._dropping = self._whole_bursts
                return samples
        self._open = _Sent(start, start)
        self.sent.append(self._open)
        return samples

    def _room(self, burst: _Sent, wanted: int, ends: bool, timeout: float) -> int:
        """A send that ends its burst waits for room on the board's clock. A stream must not race ahead of the bench."""
        host, stream = self._host, self.stream

        def free() -> int:
            waiting = sum(max(each.end - max(each.start, host.bench.now), 0) for each in self.sent)
            return max(stream.capacity - round(waiting * stream.rate), 0)

        if ends and wanted > free():
            host.wait(burst.start)
        if not ends:
            host.bench.changed.wait_for(free, timeout)
        return wanted if ends else min(wanted, free())

    def _extend(self, burst: _Sent, samples: np.ndarray) -> None:
        fed = samples[:, : int(min(self.stream.longest - burst.count, samples.shape[1]))]
        since = (burst.count + np.arange(fed.shape[1], dtype=np.float32)) / np.float32(self.stream.rate)
        burst.pieces.append(convert(fed, 12)[0] * -np.expm1(-since / np.float32(_SETTLING)))
        burst.count += fed.shape[1]
        burst.end = burst.start + burst.count / self.stream.rate
        if fed.shape != samples.shape:
            self._underflow(burst)

    def _notice_underflow(self) -> None:
        if self._open and self._open.end < self._host.bench.now:
            self._underflow(self._open)

    def _underflow(self, burst: _Sent) -> None:
        self._tell(burst.end, UNDERFLOW)
        self._open, self._dropping = None, self._whole_bursts

    def _tell(self, time: float, code: int) -> None:
        for chain in range(self.stream.chains):
            bisect.insort(self._events, (time, code, chain))
        del self._events[:-_MESSAGES]
