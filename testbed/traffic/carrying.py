"""Feeds the link's queues from every source, hands what arrives to its sink, and keeps the count.

A packet begins with one byte that names its sink, and four that say in microseconds when it was offered.
"""

import struct
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.text import read_bytes
from testbed.frame.slots import DATA_SLOTS, DIRECTIONS, Direction
from testbed.mac.grants import schemes
from testbed.mac.queues import Inbox, Outbox, Queues
from testbed.mac.segments import HEADER_BYTES, Packet
from testbed.phy.data import DataCodec
from testbed.settings.link import LinkSettings
from testbed.settings.traffic import TrafficSettings
from testbed.traffic.figures import Cause, FileCopy, FlowMetrics, TrafficMetrics
from testbed.traffic.file import MAX_FILE_BYTES, PIECE, FileReceiver, FileSender
from testbed.traffic.models import ConstantRate, PoissonBursts
from testbed.traffic.ports import Ports

_HEADER = struct.Struct("<BI")
_MODEL, _FILE, _FIRST_PORT = range(3)
_MOST_READ = 8192
"""From a socket or a device between two frames, so that a flood cannot stop them."""


@dataclass
class _Flow:
    """One user's packets in one direction."""

    outbox: Outbox
    inbox: Inbox
    figures: FlowMetrics
    model: ConstantRate | PoissonBursts | None = None
    delays: Counter[float] = field(default_factory=Counter)
    sender: FileSender | None = None
    receiver: FileReceiver | None = None
    """None once the file is whole."""

    def lose(self, cause: Cause, count: int = 1) -> None:
        if count:
            self.figures.lost[cause] = self.figures.lost.get(cause, 0) + count

    def overflow(self, count: int, size: int) -> None:
        """Count packets of `size` bytes that were offered, and found no room."""
        self.figures.offered_packets += count
        self.figures.offered_bytes += count * size
        self.lose("queue_full", count)


@dataclass(frozen=True)
class _FileSupply:
    sender: FileSender

    @property
    def remaining(self) -> int:
        return (unsent := self.sender.remaining) and unsent + _HEADER.size

    def take(self, room: int) -> Packet:
        return Packet(_HEADER.pack(_FILE, 0) + self.sender.take(room - _HEADER.size), 0.0)


class Traffic:
    """The packets of one run or job. Call `admit` before each frame, and `deliver` after each that is complete.

    Args:
        ports: those that are open; without them, `traffic.udp` and `traffic.tun` are not used.
        received: the folder in which to save the copies of `payload.file`.
        journal: a folder of this job's own, in which a file's pieces outlast the process.
        first_frame: where a job goes on after a restart.
    """

    def __init__(
        self,
        link: LinkSettings,
        settings: TrafficSettings,
        ports: Ports | None = None,
        *,
        received: Path | None = None,
        journal: Path | None = None,
        first_frame: int = 0,
    ) -> None:
        self._settings, self._ports, self._file, self._received = settings, ports, link.payload.file, received
        model = settings.model or ("none" if ports else "full")
        self._packets = bool(model != "full" or ports or self._file)
        self.queues = Queues(link, full=model == "full", packets=self._packets, first_frame=first_frame)
        self._flows = {key: _Flow(*self.queues.flow(*key), FlowMetrics(*key)) for key in carried_flows(link)}
        self._metrics = TrafficMetrics(settings.clock or ("wall" if ports else "air"), 0.0)
        self._air_time = self._counted_until = 0.0
        self._began: float | None = None
        for (direction, user), flow in self._flows.items():
            if rate := settings.offered(direction, user) / (8 * settings.packet_bytes):
                rng = np.random.default_rng([link.seed, *b"traffic", DIRECTIONS.index(direction), user, first_frame])
                bursts = model == "poisson"
                flow.model = PoissonBursts(rate, settings.burst_packets, rng) if bursts else ConstantRate(rate, rng)
        if self._file and self._flows:
            self._begin_file(read_bytes(self._file, MAX_FILE_BYTES), journal, resuming=first_frame > 0)

    def admit(self) -> None:
        """Queue what has been offered since the last call, and drop what has waited too long."""
        if not self._packets:
            return
        now, settings = self._now(), self._settings
        oldest = now - settings.max_delay
        for flow in self._flows.values():
            flow.lose("too_old", flow.outbox.queue.expire(oldest))
            if flow.model:
                room = settings.queue_bytes - flow.outbox.queue.queued_bytes
                times, more = flow.model.arrivals(now, room // (_HEADER.size + settings.packet_bytes))
                for moment in times:
                    self._offer(flow, _MODEL, bytes(settings.packet_bytes), moment)
                flow.overflow(more, settings.packet_bytes)
        if self._ports:
            self._read_ports(self._ports, now)
        for flow in self._flows.values():
            flow.lose("too_old", flow.outbox.queue.expire(oldest))

    def deliver(self, air_time: float) -> TrafficMetrics | None:
        """Hand on what a frame of so many seconds brought. Returns its figures; None if there are only seeded bits."""
        if not self._packets:
            return None
        self._air_time += air_time
        now, metrics = self._now(), self._metrics
        for key, flow in self._flows.items():
            self._take_back(flow)
            self._hand_on(flow, now)
            flow.figures.delays_ms, flow.figures.queued_bytes = (
                sorted(flow.delays.items()),
                flow.outbox.queue.queued_bytes,
            )
            if flow.figures != FlowMetrics(*key):
                metrics.flows.append(flow.figures)
                flow.figures, flow.delays = FlowMetrics(*key), Counter()
        metrics.seconds, self._counted_until = now - self._counted_until, now
        self._metrics = TrafficMetrics(metrics.clock, 0.0)
        return metrics

    def _now(self) -> float:
        """Seconds since the first frame began."""
        if self._metrics.clock == "air":
            return self._air_time
        self._began = self._began or time.monotonic()
        return time.monotonic() - self._began

    def _offer(self, flow: _Flow, sink: int, body: bytes, moment: float) -> None:
        flow.figures.offered_packets += 1
        flow.figures.offered_bytes += len(body)
        packet = Packet(_HEADER.pack(sink, _microseconds(moment)) + body, moment)
        flow.lose("queue_full", not flow.outbox.queue.push(packet, self._settings.queue_bytes))

    def _read_ports(self, ports: Ports, now: float) -> None:
        moment = now - ports.mean_wait() * (self._metrics.clock == "wall")
        for sink, port in enumerate(ports.each, _FIRST_PORT):
            packets, dropped = port.read(_MOST_READ)
            # The kernel only counts what it dropped, so those are taken to be like the packets that it kept.
            each, extra = divmod(dropped, len(packets) or 1)
            for at, (direction, user, body) in enumerate(packets):
                if user is None or not (flow := self._flows.get((direction, user))):
                    self._metrics.unroutable += 1 + each + (at < extra)
                    continue
                self._offer(flow, sink, body, moment)
                if dropped:
                    flow.overflow(each + (at < extra), len(body))

    def _take_back(self, flow: _Flow) -> None:
        """A sender cannot tell a lost block from lost reports, so it repeats a file's pieces after either."""
        for offset, packets in flow.outbox.given_up.items():
            for packet in packets:
                if packet.lost:
                    continue
                if packet.body[0] == _FILE and flow.sender:
                    flow.sender.again(packet.body[_HEADER.size :])
                    packet.lost = True
                elif offset in flow.inbox.missed:
                    flow.lose("harq")
                    packet.lost = True
        flow.outbox.given_up.clear()
        flow.inbox.missed.clear()

    def _hand_on(self, flow: _Flow, now: float) -> None:
        figures, packets = flow.figures, flow.inbox.joiner.packets
        for packet in packets:
            (sink, offered), body = _HEADER.unpack_from(packet), packet[_HEADER.size :]
            if sink == _FILE:
                if flow.receiver:
                    flow.receiver.add(body)
                continue
            try:
                if sink >= _FIRST_PORT and self._ports:
                    self._ports.each[sink - _FIRST_PORT].write(figures.direction, figures.user, body)
            except OSError:
                flow.lose("undeliverable")
                continue
            figures.delivered_packets += 1
            figures.delivered_bytes += len(body)
            flow.delays[float(f"{(_microseconds(now) - offered) % 2**32 / 1e3:.3g}")] += 1
        packets.clear()
        if flow.receiver and flow.receiver.whole:
            path = self._copy_path(figures.direction, figures.user)
            digest, flow.receiver = flow.receiver.save(path), None
            self._metrics.files.append(FileCopy(figures.direction, figures.user, digest, str(path) if path else None))

    def _begin_file(self, contents: bytes, journal: Path | None, resuming: bool) -> None:
        for key in () if resuming else self._flows:
            if (path := self._copy_path(*key)) and path.exists():
                raise InputError(f"{path} exists already; name another folder in payload.received")
        for folder in filter(None, (self._received, journal)):
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make {folder} for the copies of payload.file: {error.strerror}") from error
        for (direction, user), flow in self._flows.items():
            path = journal / f"{direction}-user-{user}.pieces" if journal else None
            if path and not resuming:
                path.unlink(missing_ok=True)
            # As in any download that is taken up again, the receiver begins by saying what it lacks.
            flow.receiver = FileReceiver(path)
            flow.sender = FileSender(contents, flow.receiver.missing)
            flow.outbox.queue.supply = _FileSupply(flow.sender)

    def _copy_path(self, direction: Direction, user: int) -> Path | None:
        return self._received / f"{direction}-user-{user}{self._file.suffix}" if self._received and self._file else None


def carried_flows(link: LinkSettings) -> list[tuple[Direction, int]]:
    """Each direction that the schedule has, with each of its users."""
    ways = [way for way, letter in DATA_SLOTS.items() if letter in link.layout.schedule]
    return [(way, user) for way in ways for user in link.users.wanting(way)]


def frames_per_file(link: LinkSettings) -> int:
    """How many frames `payload.file` takes in the slowest scheme, with every try used; 0 if there is none."""
    if link.payload.file is None:
        return 0
    size, frames = len(read_bytes(link.payload.file, MAX_FILE_BYTES)), [0]
    for direction in {direction for direction, _ in carried_flows(link)}:
        codec = DataCodec(link.layout, direction, link.data[direction])
        block = codec.payload_bytes(schemes(codec, packets=True)[0])
        room = max(block - HEADER_BYTES - _HEADER.size - PIECE.size, block // 4)
        frames.append(-(-max(size, 1) // (room * codec.slots_per_frame)) * codec.settings.tries)
    return max(frames)


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6) % 2**32
