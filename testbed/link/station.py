"""The base station's side of a frame."""

from collections.abc import Mapping, Sequence

import numpy as np

from dsp.mimo.detection import detect
from dsp.mimo.precoding import precode
from testbed.config.schedule import Part
from testbed.link.pilots import Comb, Sounded, on_every_subcarrier, read_pilots, read_probe, sound, uplink_noise
from testbed.link.rig import Direction
from testbed.link.state import Frame
from testbed.link.streams import Sent
from testbed.link.transfer import DownlinkChannel

Served = Mapping[Direction, tuple[int, ...]]


class BaseStation:
    """What the array learns during one frame, and what it does with that. `served` overrules the schedulers."""

    def __init__(self, frame: Frame, served: Served) -> None:
        self._frame, self._served = frame, dict(served)
        self._method, self._probe = frame.result.metrics.method, frame.config.users.count
        self._pilots: list[Comb] = []
        self._downlink: DownlinkChannel | None = None
        self.pilot_time = 0.0
        self.reports: dict[int, Sounded] = {}
        self.calibration = frame.result.calibration
        """Kept up to date with the drift that the probe shows."""

    def schedule_uplink(self) -> tuple[int, ...]:
        """The users that send data in this frame."""
        return self._choose("uplink", self._frame.memory.last_uplink)

    def calibrate(self, part: Part, heard: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Each user's (N, symbols, F) grid as the receivers saw it -> as it was at the antennas."""
        if self.calibration is None:
            return heard
        if self._probe in heard:
            seen = read_probe(self._frame.layout, part.slots, heard.pop(self._probe))
            self.calibration = self.calibration.followed("receive", seen)
        distinct = {id(grid): grid for grid in heard.values()}  # Users that send together share one grid.
        at_antennas = {key: self.calibration.chains.to_air(grid.transpose(1, 2, 0)) for key, grid in distinct.items()}
        return {user: at_antennas[id(grid)].transpose(2, 0, 1) for user, grid in heard.items()}

    def estimate_channel(self, part: Part, heard: Mapping[int, np.ndarray]) -> None:
        """Measure the noise and, from a part with pilots, the uplink channel."""
        config, layout, result = self._frame.config, self._frame.layout, self._frame.result
        if not heard:
            return
        result.noise_var = uplink_noise(layout, part.slots, next(iter(heard.values())))
        if "P" not in part.slots:
            return
        self._pilots, self.pilot_time = read_pilots(layout, part.slots, heard, result.noise_var), self._frame.air.time
        result.uplink_channel = on_every_subcarrier(
            layout, self._pilots, config.users.count, config.processing.estimator
        )
        if self._method != "feedback":
            self._downlink = None

    def detect(self, heard: Mapping[int, np.ndarray], data: list[Sent]) -> None:
        """Separate the users' data with the latest channel estimate, and decode it."""
        frame, channel = self._frame, self._frame.result.uplink_channel
        for sent in data:
            rows, detected = [], None
            if channel is not None and (rows := sent.rows(heard)):
                users, noise_var = [sent.users[row] for row in rows], frame.result.noise_var or 0.0
                grid = heard[users[0]][:, sent.place]
                detected = detect(grid, channel[users], noise_var, frame.config.processing.detector)
            frame.result.uplink_blocks += frame.streams["uplink"].decode(sent, rows, detected)

    def sound(self, part: Part, terminals: Sequence[int]) -> None:
        """Sound all M transmitters: the users' reports are a measured truth, and the probe's shows the drift."""
        listening = [terminal for terminal in terminals if terminal in self._frame.memory.locks]
        self.reports = sound(self._frame.air, self._frame.layout, part.label, part.slots, listening)
        if (probe := self.reports.pop(self._probe, None)) and self.calibration:
            self.calibration = self.calibration.followed("transmit", probe.channel)
        if self._method == "feedback":
            self._downlink = None

    def transfer_channel(self) -> DownlinkChannel | None:
        """The downlink channel, worked out when first needed after new pilots or reports; None if there are none."""
        memory, stopwatch = self._frame.memory, self._frame.air.stopwatch
        with stopwatch.stage("transfer"):
            if self._downlink is None and self._method == "feedback":
                self._downlink = memory.transferrer.from_feedback(self.reports) if self.reports else None
            elif self._downlink is None and self._pilots:
                chains = self.calibration.chains if self.calibration else None
                self._downlink = memory.transferrer.from_pilots(
                    self._method, self._pilots, chains, self.pilot_time, memory.lead, stopwatch
                )
        return self._downlink

    def schedule_downlink(self, known: DownlinkChannel | None) -> tuple[int, ...]:
        """The users that get data in this frame."""
        return self._choose("downlink", known.channel / (known.noise_var + 1e-20) ** 0.5 if known else None)

    def precoder(self, known: DownlinkChannel | None, served: tuple[int, ...]) -> dict[int, np.ndarray]:
        """The (F, M) weights of each served user that is listening and whose channel is known."""
        frame = self._frame
        users = [user for user in served if known and user in frame.memory.locks and known.channel[user].any()]
        if not known or not users:
            return {}
        with frame.air.stopwatch.stage("precoding"):
            frame.result.weights = np.zeros_like(known.channel)
            frame.result.weights[users] = weights = known.weights(users, frame.config.processing.precoder)
        return dict(zip(users, weights, strict=True))

    def encode(self, part: Part, served: tuple[int, ...]) -> list[Sent]:
        """The pilots and data of each D slot."""
        return self._frame.streams["downlink"].encode(self._frame.result.metrics.frame, part, served)

    def send(self, part: Part, data: list[Sent], weights: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Precode and send the data of the users that have weights. Returns the (symbols, F) grid that each heard."""
        frame = self._frame
        if not weights:
            return {}
        symbols = frame.layout.empty_grid(part.slots, len(weights))
        for sent in data:
            symbols[:, sent.place] = np.concatenate([sent.pilots, sent.symbols], axis=1)[sent.rows(weights)]
        antennas = frame.config.receive if self._method == "none" else range(frame.layout.antennas)
        with frame.air.stopwatch.stage("precoding"):
            beams = np.stack(list(weights.values()))
            grid = precode(symbols, beams[..., antennas] if self._method == "none" else beams)
        heard = frame.air.downlink(part.label, part.slots, antennas, grid, list(weights))
        frame.result.downlink_time = frame.air.time
        frame.memory.lead = frame.air.time - self.pilot_time if self._pilots else 0.0
        return heard

    def _choose(self, direction: Direction, channel: np.ndarray | None) -> tuple[int, ...]:
        memory, number = self._frame.memory, self._frame.result.metrics.frame
        if direction not in self._served:
            self._served[direction] = memory.schedulers[direction].choose(number, memory.locks, channel)
        return self._served[direction]
