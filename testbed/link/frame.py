"""One frame: the paper's procedure, slot by slot."""

from collections.abc import Mapping

import numpy as np

from dsp.detection import detect
from dsp.equalisation import equalise
from dsp.precoding import precode
from testbed.calibration.saved import SavedCalibration
from testbed.config import Config
from testbed.link.diagnosis import diagnose
from testbed.link.exchange import Exchange, Lock
from testbed.link.layout import Layout
from testbed.link.payload import Payload
from testbed.link.pilots import (
    Comb,
    Sounded,
    on_every_subcarrier,
    probe_grid,
    read_pilots,
    read_probe,
    sound,
    uplink_noise,
)
from testbed.link.rig import Direction, Rig
from testbed.link.scheduler import Scheduler
from testbed.link.streams import Sent, Streams
from testbed.link.transfer import DownlinkChannel, Transferrer, check_methods
from testbed.results import FrameMetrics, FrameResult
from testbed.schedule import Part, parse_schedule

Served = Mapping[Direction, tuple[int, ...]]
_DIRECTIONS: tuple[Direction, ...] = ("uplink", "downlink")


class Link:
    """The base station and its users. All that it knows of the air comes from the samples that a rig returns."""

    def __init__(self, config: Config) -> None:
        check_methods(config)
        self.config, self.layout = config, Layout(config)
        self.parts = parse_schedule(config.frame.schedule)
        payload = Payload(config)
        self.streams = {direction: Streams(config, self.layout, direction, payload) for direction in _DIRECTIONS}
        self.forget()

    def forget(self) -> None:
        """Drop all that earlier frames taught: locks, paths, rates."""
        self.fresh = True
        self.locks: dict[int, Lock] = {}
        self.transferrer = Transferrer(self.config)
        self.schedulers = {direction: Scheduler(self.config.users, direction) for direction in _DIRECTIONS}
        self.lead = 0.0
        """Seconds from the pilots to the downlink, as last measured."""
        self.last_uplink: np.ndarray | None = None
        """In units of the noise. Uplink data shares a burst with its pilots, so it is scheduled from this."""

    def run_frame(
        self, rig: Rig, number: int, calibration: SavedCalibration | None, served: Served | None = None
    ) -> tuple[FrameResult, SavedCalibration | None]:
        """The frame's result, and the calibration after its drift; `served` overrules the schedulers."""
        try:
            frame = _Frame(self, rig, number, calibration, served or {})
            frame.run()
        except BaseException:
            self.forget()
            raise
        self.fresh = False
        return frame.result, frame.calibration


class _Frame:
    def __init__(self, link: Link, rig: Rig, number: int, calibration: SavedCalibration | None, served: Served) -> None:
        self.link, self.config, self.layout = link, link.config, link.layout
        self.number, self.method = number, link.config.processing.method(number)
        self.calibration, self.served = calibration, dict(served)
        self.exchange = Exchange(link.config, link.layout, rig, number, link.locks)
        self.stage = self.exchange.stopwatch.stage
        self.result = FrameResult(
            FrameMetrics(frame=number, method=self.method, fresh=link.fresh), calibration=calibration
        )
        self.terminals = [*self.config.users.active, *([self.config.users.count] if self.config.tracks_drift else [])]
        self.pilots: list[Comb] = []
        self.pilot_time = 0.0
        self.reports: dict[int, Sounded] = {}
        self.downlink_channel: DownlinkChannel | None = None

    def run(self) -> None:
        # A schedule that does not open with a beacon relies on earlier locks, so whoever has none gets one first.
        if self.link.parts[0].kind != "access" and (
            unlocked := [t for t in self.terminals if t not in self.link.locks]
        ):
            self.exchange.access("first", unlocked)
        for part in self.link.parts:
            label = f"{part.position} {part.slots}"
            with self.stage(part.kind):
                match part.kind:
                    case "access":
                        self.exchange.access(label, self.terminals)
                    case "uplink":
                        self.uplink(label, part)
                    case "sounding":
                        self.sounding(label, part)
                    case "downlink":
                        self.downlink(label, part)
        self.transfer()
        self.finish()

    def uplink(self, label: str, part: Part) -> None:
        """Pilots and data in; the channel estimated, and the data detected with it."""
        layout, result, streams = self.layout, self.result, self.link.streams["uplink"]
        data = streams.encode(self.number, part.position, part.slots, self.choose("uplink", self.link.last_uplink))
        heard = self.hear(label, part.slots, data)
        if heard:
            result.noise_var = uplink_noise(layout, part.slots, next(iter(heard.values())))
            if "P" in part.slots:
                self.pilots, self.pilot_time = (
                    read_pilots(layout, part.slots, heard, result.noise_var),
                    self.exchange.time,
                )
                self.downlink_channel = self.downlink_channel if self.method == "feedback" else None
                estimator = self.config.processing.estimator
                result.uplink_channel = on_every_subcarrier(layout, self.pilots, self.config.users.count, estimator)
        for sent, symbols in zip(data, layout.where(part.slots, "U"), strict=False):
            rows = [row for row, user in enumerate(sent.users) if user in heard and result.uplink_channel is not None]
            detected = (np.empty(0), np.empty(0))
            if users := [sent.users[row] for row in rows]:
                assert result.uplink_channel is not None
                grid, channel = heard[users[0]][:, symbols], result.uplink_channel[users]
                detected = detect(grid, channel, result.noise_var or 0.0, self.config.processing.detector)
            result.uplink_blocks += streams.decode(sent, rows, *detected)

    def downlink(self, label: str, part: Part) -> None:
        """The channel transferred, the data precoded with it, and each user equalising from its own pilots."""
        layout, streams, known = self.layout, self.link.streams["downlink"], self.transfer()
        served = self.choose("downlink", known.channel / (known.noise_var + 1e-20) ** 0.5 if known else None)
        data = streams.encode(self.number, part.position, part.slots, served)
        rows = [
            row for row, user in enumerate(served) if known and user in self.link.locks and known.channel[user].any()
        ]
        heard = self.send(label, part.slots, data, rows, known) if known and rows else {}
        rows = [row for row in rows if served[row] in heard]
        for sent, symbols in zip(data, layout.where(part.slots, "D"), strict=False):
            equalised = (np.empty(0), np.empty(0))
            if rows:
                grid = np.stack([heard[served[row]][symbols] for row in rows])
                equalised = equalise(grid, sent.pilots[rows], layout.subcarriers)
            self.result.downlink_blocks += streams.decode(sent, rows, *equalised)

    def sounding(self, label: str, part: Part) -> None:
        """All M transmitters sounded: the users' reports are a measured truth, and the probe's shows the drift."""
        listening = [terminal for terminal in self.terminals if terminal in self.link.locks]
        self.reports = sound(self.exchange, self.layout, label, part.slots, listening) if listening else {}
        probe = self.reports.pop(self.config.users.count, None)
        if probe and self.calibration:
            self.calibration = self.calibration.followed("transmit", probe.channel)
        if self.method == "feedback":
            self.downlink_channel = None

    def transfer(self) -> DownlinkChannel | None:
        """The downlink channel, worked out when first needed after new pilots or reports."""
        transferrer = self.link.transferrer
        with self.stage("transfer"):
            if self.downlink_channel is None and self.method == "feedback":
                self.downlink_channel = transferrer.from_feedback(self.reports) if self.reports else None
            elif self.downlink_channel is None and self.pilots:
                chains = self.calibration.chains if self.calibration else None
                self.downlink_channel = transferrer.from_pilots(
                    self.method, self.pilots, chains, self.pilot_time, self.link.lead, self.exchange.stopwatch
                )
        return self.downlink_channel

    def choose(self, direction: Direction, channel: np.ndarray | None) -> tuple[int, ...]:
        if direction not in self.served:
            self.served[direction] = self.link.schedulers[direction].choose(self.number, self.link.locks, channel)
        return self.served[direction]

    def hear(self, label: str, slots: str, data: list[Sent]) -> dict[int, np.ndarray]:
        """Send an uplink burst. Returns the calibrated (N, symbols, F) grid in which each user arrived."""
        layout, probe = self.layout, self.config.users.count
        users = [user for user in self.config.users.active if user in self.link.locks]
        own = np.zeros((len(users), layout.symbols(slots), len(layout.subcarriers)), np.complex64)
        for symbols in layout.where(slots, "P"):
            own[:, symbols] = layout.pilots.grid(users)
        grids = dict(zip(users, own, strict=True))
        for sent, symbols in zip(data, layout.where(slots, "U"), strict=False):
            for user in grids.keys() & sent.users:
                grids[user][symbols] = sent.symbols[sent.users.index(user)]
        if "L" in slots and probe in self.link.locks:
            grids[probe] = probe_grid(layout, slots)
        heard = self.exchange.uplink(label, slots, grids) if grids else {}
        if self.calibration is None:
            return heard
        if probe in heard:
            self.calibration = self.calibration.followed("receive", read_probe(layout, slots, heard.pop(probe)))
        distinct = {id(grid): grid for grid in heard.values()}
        at_antennas = {key: self.calibration.chains.to_air(grid.transpose(1, 2, 0)) for key, grid in distinct.items()}
        return {user: at_antennas[id(grid)].transpose(2, 0, 1) for user, grid in heard.items()}

    def send(
        self, label: str, slots: str, data: list[Sent], rows: list[int], known: DownlinkChannel
    ) -> dict[int, np.ndarray]:
        """Precode and send some rows of the data. Returns the (symbols, F) grid that each of their users heard."""
        layout, users = self.layout, [data[0].users[row] for row in rows]
        symbols = np.zeros((len(users), layout.symbols(slots), len(layout.subcarriers)), np.complex64)
        for sent, place in zip(data, layout.where(slots, "D"), strict=True):
            symbols[:, place] = np.concatenate([sent.pilots[rows], sent.symbols[rows]], axis=1)
        antennas = self.config.receive if self.method == "none" else range(layout.antennas)
        with self.stage("precoding"):
            weights = known.weights(users, self.config.processing.precoder)
            grid = precode(symbols, weights[..., antennas] if self.method == "none" else weights)
        heard = self.exchange.downlink(label, slots, antennas, grid, users)
        self.result.weights = np.zeros_like(known.channel)
        self.result.weights[users] = weights
        self.result.downlink_time = self.exchange.time
        self.link.lead = self.exchange.time - self.pilot_time if self.pilots else 0.0
        return heard

    def finish(self) -> None:
        link, result, metrics = self.link, self.result, self.result.metrics
        result.bursts = self.exchange.log
        metrics.uplink = [block.metrics for block in result.uplink_blocks]
        metrics.downlink = [block.metrics for block in result.downlink_blocks]
        metrics.missed = [user for user in self.config.users.active if user not in link.locks]
        metrics.air_time = sum(sent.samples.shape[1] for sent, _ in result.bursts) / self.config.radio.sample_rate
        if self.downlink_channel:
            result.downlink_channel, result.paths = self.downlink_channel.channel, self.downlink_channel.paths
            result.downlink_time = self.pilot_time if result.downlink_time is None else result.downlink_time
        with self.stage("scoring"):
            diagnose(self.config, result, self.exchange, self.downlink_channel, self.reports)
        metrics.stage_seconds = dict(self.exchange.stopwatch.seconds)
        link.schedulers["uplink"].served(result.uplink_blocks)
        link.schedulers["downlink"].served(result.downlink_blocks)
        if result.uplink_channel is not None and result.noise_var:
            link.last_uplink = result.uplink_channel / result.noise_var**0.5
