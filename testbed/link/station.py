"""The base station's end of the link."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from dsp.csi import PilotEstimate
from testbed.calibration.saved import SavedCalibration
from testbed.frame.slots import Part
from testbed.link.admission import Admission
from testbed.link.downlink import Sender
from testbed.link.knowledge import Decisions, Knowledge
from testbed.link.uplink import (
    at_antennas,
    data_ports,
    off_time,
    predict_uplink_sinr,
    read_uplink,
    requests_at_antennas,
)
from testbed.mac.ends import StationFrame
from testbed.mac.feedback import Status
from testbed.mac.messages import Grant, UserReport
from testbed.phy.air import AirInterface
from testbed.phy.pilots import read_probe, was_hit


class Station(Sender):
    """The array's processing in one frame, which is a method's `turn`-th: here its receiving, and its closing."""

    def __init__(
        self,
        knowledge: Knowledge,
        admission: Admission,
        mac: StationFrame,
        air: AirInterface,
        turn: int,
        calibration: SavedCalibration | None,
        recorded: Decisions | None,
    ) -> None:
        super().__init__(knowledge, admission, mac, air, calibration, recorded)
        self._turn = turn
        self._deferred: list[Callable[[], None]] = []
        self._acknowledged: set[int] = set()

    def call(self, part: Part) -> Sequence[int]:
        """Who takes part in an access. One that no B slot asks for is only for those who seem to have lost touch."""
        if self._recorded:
            return self._recorded.called.get(f"{part.label} beacon", ())
        return self._admission.call(everyone=bool(part.slots) and self._turn % self._layout.access_period == 0)

    def admit(self, called: Sequence[int], requests: Sequence[PilotEstimate], statuses: Mapping[int, Status]) -> None:
        """Take the requests that were heard, which are also a first look at the channel, and the terminals' reports."""
        self._admission.admit(called, requests, statuses)
        self._air.band.array.expect({terminal: -status.frequency for terminal, status in statuses.items()})
        if combs := requests_at_antennas(self._layout, requests, self._chains):
            smoother, power = self._knowledge.smoother, self._admission.downlink_power
            uplink = smoother.estimate(combs)
            self._observe(smoother.measurement("requests", combs, uplink, power, self._air.frame, self._chains))

    def schedule_uplink(self, part: Part) -> tuple[tuple[Grant, ...], list[int], int]:
        """Who sends what in a part, at the rates that the latest pilots allow; who is expected; and the margin."""
        connected, latest = self._admission.users, self._knowledge.uplink
        latest = latest and data_ports(latest, self._rows)
        users = [user for user in self.mac.served("uplink", connected, latest) if user in connected]
        adapting = "U" in part.slots and self._settings.data["uplink"].modulation == "adaptive"
        sinr = predict_uplink_sinr(latest if adapting else None, users, self._settings.processing.detector)
        expected = [each for each in self._listening if each != self._settings.probe or "L" in part.slots]
        return self.mac.grants("uplink", part, sinr), expected, self._margin(part, "uplink", expected)

    def receive(
        self, part: Part, received: dict[int, np.ndarray], times: Mapping[int, float], grants: tuple[Grant, ...]
    ) -> None:
        """Measure the noise and the channel in each terminal's (N, symbols, F) grid, and decode: now, or later."""
        knowledge, log, probe = self._knowledge, self.log, self._settings.probe
        if probe is not None and (of_probe := received.pop(probe, None)) is not None and self.calibration:
            self.calibration = self.calibration.followed("receive", read_probe(self._layout, part.slots, of_probe))
        if not received:
            return
        received, listener = at_antennas(received, self._chains), self._air.band.array
        log.noise_var, combs = read_uplink(self._layout, part.slots, received, times, listener.noise)
        if combs:
            log.uplink = uplink = knowledge.estimator.estimate(combs)
            log.spoilt = listener.hit or was_hit(combs)
            if not log.spoilt or knowledge.uplink is None:  # Or the next frame would suffer too.
                knowledge.uplink = uplink
            power = self._admission.downlink_power
            self._observe(
                knowledge.estimator.measurement("pilots", combs, uplink, power, self._air.frame, self._chains)
            )
        if log.uplink is not None:
            grids = {self._rows.user_of_port(port): grid for port, grid in received.items()}
            channel, noise_var = log.uplink.channel[:: self._rows.antennas], listener.noise.spread(log.noise_var)
            self._deferred.append(partial(self.mac.receive, part, grants, grids, channel, noise_var))
        if not self._settings.processing.defer:
            self._decode()

    def take_reports(self, reports: list[UserReport]) -> None:
        """The users' reports of downlink blocks."""
        self.mac.take_reports(reports)
        self._acknowledged |= {report.user for report in reports if report.acknowledged}

    def catch_up(self) -> None:
        """Do the work that could wait until the downlink had gone."""
        with self._air.stopwatch.stage("uplink"):
            self._decode()
        self.learn()

    def end(self) -> None:
        """Close a frame whose reports have all come."""
        intact = self._acknowledged | {block.grant.user for block in self.mac.received if block.intact}
        down, up = ({block.grant.user for block in blocks} for blocks in (self.mac.sent, self.mac.received))
        called_anyway = self._layout.access_period == 1 and self._layout.parts[0].kind == "access"
        mistimed = off_time(self._layout, self.log.uplink) if self.log.uplink and not called_anyway else []
        in_touch = (self._acknowledged | (intact - down)).difference(map(self._rows.user_of_port, mistimed))
        self._admission.note(down | up, in_touch)

    def _decode(self) -> None:
        while self._deferred:
            self._deferred.pop(0)()
