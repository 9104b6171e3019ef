"""Totals over a run's packets, in constant memory."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from testbed.frame.slots import DIRECTIONS, Direction
from testbed.metrics.latency import Quantiles
from testbed.metrics.totals import ratio
from testbed.traffic.figures import CAUSES, FlowMetrics, TrafficMetrics

_COUNTS = ("offered_packets", "offered_bytes", "delivered_packets", "delivered_bytes")


@dataclass
class _Flows:
    counts: Counter[str] = field(default_factory=Counter)
    delays: Quantiles = field(default_factory=Quantiles)

    def add(self, flow: FlowMetrics) -> None:
        self.counts.update({name: getattr(flow, name) for name in _COUNTS} | flow.lost)
        for delay, packets in flow.delays_ms:
            self.delays.add(delay / 1e3, packets)

    def metrics(self, seconds: float) -> dict[str, Any]:
        shares = {"median": 0.5, "p99": 0.99, "max": 1.0}
        return {
            "offered_rate": ratio(8 * self.counts["offered_bytes"], seconds),
            "delivered_rate": ratio(8 * self.counts["delivered_bytes"], seconds),
            "offered_packets": self.counts["offered_packets"],
            "delivered_packets": self.counts["delivered_packets"],
            "delay_ms": {name: self.delays.milliseconds(share) for name, share in shares.items()},
            "lost": {cause: self.counts[cause] for cause in CAUSES},
        }


class PacketTotals:
    """What a run's JSON has under `traffic`."""

    def __init__(self, users: list[int]) -> None:
        self._users, self._clock, self._seconds, self._unroutable = users, "air", 0.0, 0
        self._flows: dict[tuple[Direction, int | None], _Flows] = defaultdict(_Flows)
        """By direction and user; None stands for all the users."""

    def add(self, frame: TrafficMetrics | None) -> None:
        """Count one frame."""
        if frame is None:
            return
        self._clock = frame.clock
        self._seconds += frame.seconds
        self._unroutable += frame.unroutable
        for flow in frame.flows:
            self._flows[flow.direction, flow.user].add(flow)
            self._flows[flow.direction, None].add(flow)

    def metrics(self) -> dict[str, Any] | None:
        """As JSON values, with rates in bit/s; None if the link carried seeded bits alone."""
        if not self._seconds:
            return None
        whole = {"clock": self._clock, "seconds": self._seconds, "unroutable": self._unroutable} | self._both(None)
        return whole | {"users": [{"user": user} | self._both(user) for user in self._users]}

    def _both(self, user: int | None) -> dict[str, Any]:
        return {way: self._flows[way, user].metrics(self._seconds) for way in DIRECTIONS}
