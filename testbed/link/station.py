"""The base station's end of the link."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dsp.array.calibration import Calibration
from dsp.csi import ChannelEstimate, CsiReport, Measurement, PilotEstimate
from dsp.mimo.beam_sounding import sounding_beams
from dsp.streams.choice import choose_ranks, stream_channels
from testbed.calibration.saved import SavedCalibration
from testbed.frame.slots import Direction, Part
from testbed.link.admission import Admission
from testbed.link.csi.methods import make_source
from testbed.link.csi.perfect import Ceiling
from testbed.link.csi.sounding_policy import SoundingPolicy
from testbed.link.downlink import Downlink
from testbed.link.measuring import UplinkEstimator, reported
from testbed.link.precoding import Precoder
from testbed.link.uplink import at_antennas, data_ports, predict_uplink_sinr, read_uplink, requests_at_antennas
from testbed.mac.ends import Recorded, StationFrame
from testbed.mac.feedback import Status
from testbed.mac.messages import Grant, UserReport
from testbed.phy.air import AirInterface, ArrayBurst, ArrayGrid
from testbed.phy.beam_sounding import beam_grid
from testbed.phy.pilots import read_probe, was_hit
from testbed.phy.sounding import sounding_grid
from testbed.settings.link import LinkSettings


@dataclass(frozen=True)
class Decisions:
    """What a recorded frame did, which its replay must do again whatever it would choose itself."""

    blocks: Recorded
    called: Mapping[str, Sequence[int]]
    """The terminals of each access, by the label of its beacon."""
    beams: np.ndarray | None
    """(ports, F, M) of its R slot."""
    sounding: bool
    """Whether it sent its C slots."""
    margins: Mapping[str, int]
    """Samples ahead of each burst's first slot, by its label."""


class Knowledge:
    """What one method, with one precoder, has learnt from its own frames."""

    def __init__(self, settings: LinkSettings, method: str, precoder: str, ceiling: Ceiling | None) -> None:
        self.settings, self.method = settings, method
        self.estimator = UplinkEstimator(settings.processing.estimator, settings.layout.ports)
        self.smoother = UplinkEstimator("smoothed", settings.layout.ports)
        self.source, self.precoder = make_source(method, settings, ceiling), Precoder(precoder, settings.power)
        self.policy = SoundingPolicy(settings, method)
        self.uplink: ChannelEstimate | None = None
        """The latest. Uplink data shares a burst with its pilots, so it is scheduled from earlier ones."""


@dataclass
class StationLog:
    """What the base station worked out in one frame."""

    method: str
    noise_var: float | None = None
    uplink: ChannelEstimate | None = None
    """After calibration, with a row for every port."""
    spoilt: bool = False
    """A burst of interference hit its pilots."""
    piloted_at: float | None = None
    """When the earliest of the latest pilots were sent."""
    downlinks: list[Downlink] = field(default_factory=list)
    beams: np.ndarray | None = None
    """(ports, F, M) of the R slot; zero for a user that was not served."""
    soundings: dict[int, CsiReport] = field(default_factory=dict)

    @property
    def downlink(self) -> Downlink | None:
        """The last."""
        return self.downlinks[-1] if self.downlinks else None


class Station:
    """The array's processing in one frame, which is a method's `turn`-th."""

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
        self._knowledge, self._admission, self.mac, self._air = knowledge, admission, mac, air
        self._settings, self._layout = knowledge.settings, knowledge.settings.layout
        self._turn, self._recorded, self._rows = turn, recorded, knowledge.settings.users.rows
        self.calibration = calibration
        """Kept up to date with the drift that the probe shows."""
        self.log = StationLog(knowledge.method)
        self.beamed: list[int] = []
        """The ports of the R slot."""
        self._sounding: bool | None = None
        self._planned: Downlink | None = None
        """From all that has been measured so far."""
        self._deferred: list[Callable[[], None]] = []
        self._acknowledged: set[int] = set()
        self._learnt = False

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

    def sounds(self, part: Part) -> bool:
        """Whether this frame sends its C slots. That may depend on what its next downlink would give without."""
        if self._sounding is None:
            policy, following = self._knowledge.policy, self._layout.next_downlink(part)
            planned = self._plan(following) if policy.weighs and following else None
            self._sounding = policy.sounds(planned and planned.rate, self._admission.users)
            self._sounding = self._recorded.sounding if self._recorded else self._sounding
        return self._sounding

    def sound(self, part: Part) -> ArrayBurst:
        """Pilots from all M transmitters, for every terminal that is listening."""
        return self._burst(part, [sounding_grid(self._layout, part.slots)], self._listening)

    def take_soundings(self, reports: Mapping[int, CsiReport], time: float) -> None:
        """The users' reports of a sounding are a measured truth, and the probe's shows the drift."""
        probe = self._settings.probe
        if probe is not None and probe in reports and self.calibration:
            self.calibration = self.calibration.followed("transmit", reports[probe].channel)
        self.log.soundings = {user: report for user, report in reports.items() if user != probe}
        self._knowledge.policy.take_reports({self._rows.user_of_port(port) for port in reports})
        if self.log.soundings:
            self._observe(reported(self.log.soundings, self._layout.ports, time, self._air.frame))

    def sound_beams(self, part: Part) -> ArrayBurst | None:
        """Pilots on beams that span the channels of the users who are about to be served."""
        planned, beams = self._plan(part), self._recorded.beams if self._recorded else None
        if beams is None and planned and (ports := self._rows.ports_of(planned.users)):
            beams = np.zeros_like(planned.estimate.channel)
            beams[ports] = sounding_beams(planned.estimate.channel[ports], self._layout.subcarriers)
        self.log.beams = beams
        if beams is None:
            return None
        self.beamed = np.flatnonzero(beams.any(axis=(1, 2))).tolist()
        return self._burst(part, [beam_grid(self._layout, part.slots, beams[self.beamed], self._antennas)], self.beamed)

    def take_beam_reports(self, reports: Mapping[int, CsiReport], time: float) -> None:
        """Correct the downlink channel by those that arrived. For any other user, the loop stays open."""
        if self.log.beams is not None:
            silent = CsiReport(np.zeros((len(self._layout.subcarriers), len(self.beamed))), 0.0, 1.0)
            reports = dict.fromkeys(self.beamed, silent) | dict(reports)
            self._observe(reported(reports, self._layout.ports, time, self._air.frame, self.log.beams[self.beamed]))

    def precode(self, part: Part) -> tuple[tuple[Grant, ...], str, ArrayBurst | None]:
        """Who gets what in a part; the slots that are sent; and their burst, with each block on its user's beam."""
        data, sounding = part.split_sounding()
        planned, sounds = self._plan(part), sounding is not None and self.sounds(part)
        self.mac.served("downlink", self._admission.users, None)  # They are due their blocks, known or not.
        users = planned.users if planned else []
        with self._air.stopwatch.stage("precoding"):
            adapting = planned and self._settings.data["downlink"].modulation == "adaptive"
            sinr = planned.effective_sinr if planned and adapting else dict.fromkeys(users)
        grants = self.mac.grants("downlink", data, sinr, planned.ranks if planned else None)
        if planned and (ranks := {user: self.mac.ranks.get(user, 1) for user in users}) != planned.ranks:
            planned = replace(planned, ranks=ranks)  # A block that goes again keeps its rank.
        with self._air.stopwatch.stage("precoding"):
            weights = (
                planned.weights if planned else np.zeros((0, len(self._layout.subcarriers), self._layout.antennas))
            )
        if planned:
            self._planned, planned.slots = None, tuple({grant.slot for grant in grants})
            self.log.downlinks.append(planned)
        sending = weights[..., self._antennas] if self.log.method == "none" else weights
        grids = [ArrayGrid(self._antennas, self.mac.send(data, grants, users), sending)]
        if sounding and sounds:
            grids.append(sounding_grid(self._layout, sounding.slots))
        listeners = self._listening if sounds else self._rows.ports_of(users)
        burst = self._burst(part, grids, listeners, planned and planned.estimate.time)
        return grants, part.slots if sounds else data.slots, burst

    def note_downlink(self, time: float) -> None:
        """When the burst that was precoded last really went out."""
        if (downlink := self.log.downlink) and downlink.users and downlink.sent_at is None:
            downlink.sent_at = time

    def take_reports(self, reports: list[UserReport]) -> None:
        """The users' reports of downlink blocks."""
        self.mac.take_reports(reports)
        self._acknowledged |= {report.user for report in reports if report.acknowledged}

    def catch_up(self) -> None:
        """Do the work that could wait until the downlink had gone."""
        with self._air.stopwatch.stage("uplink"):
            self._decode()
        if not self.log.downlinks and (unsent := self._plan(None)):  # A frame with no downlink is scored too.
            self.log.downlinks.append(replace(unsent, ranks={}))
        if not self._learnt:
            with self._air.stopwatch.stage("learning"):
                self._knowledge.source.learn()
        self._learnt = True

    def end(self) -> None:
        """Close a frame whose reports have all come."""
        intact = self._acknowledged | {block.grant.user for block in self.mac.received if block.intact}
        down, up = ({block.grant.user for block in blocks} for blocks in (self.mac.sent, self.mac.received))
        self._admission.note(down | up, self._acknowledged | (intact - down))

    def count_rate(self) -> None:
        """Tell the sounding policy what the frame's first downlink was expected to give."""
        if self._knowledge.policy.weighs and self.log.downlinks:
            self._knowledge.policy.count(self.log.downlinks[0].rate)

    def _observe(self, measurement: Measurement) -> None:
        self._planned, self._learnt = None, False
        with self._air.stopwatch.stage("transfer"):
            self._knowledge.source.observe(measurement)

    def _plan(self, part: Part | None) -> Downlink | None:
        """The downlink for the time of a part's burst, if that comes next; None if nothing is known."""
        source, connected = self._knowledge.source, self._admission.users
        if self.log.uplink is None and self.log.method != "feedback":
            return None
        time = self._air.plan(part.label) if part else self._air.time
        if self._planned is None or self._planned.estimate.time != time:
            with self._air.stopwatch.stage("transfer"):
                if (csi := source.estimate(time)) is None:
                    return None
            streams, rows = stream_channels(csi, self._rows), self._rows
            strongest = streams if rows.layers == 1 else streams.of(range(0, rows.streams, rows.layers))
            served = self.mac.served("downlink", connected, strongest) if part else ()
            users = [user for user in served if user in connected and strongest.channel[user].any()]
            self._planned = Downlink(csi, source.findings, self._ranks(streams, users), self._knowledge.precoder, rows)
        return self._planned

    def _ranks(self, csi: ChannelEstimate, users: list[int]) -> dict[int, int]:
        """How many streams each user should get, from an estimate with a row for each. A frame keeps its first."""
        ranks = dict.fromkeys(users, self._rows.layers)
        if self._settings.users.streams == "auto" and not self.mac.ranks:
            with self._air.stopwatch.stage("precoding"):
                ranks = choose_ranks(csi, self._rows, users, self._knowledge.precoder.weights, len(self._antennas))
        return {user: self.mac.ranks.get(user, rank) for user, rank in ranks.items()}

    def _decode(self) -> None:
        while self._deferred:
            self._deferred.pop(0)()

    def _burst(
        self, part: Part, grids: Sequence[ArrayGrid], terminals: Sequence[int], start: float | None = None
    ) -> ArrayBurst:
        return ArrayBurst(grids, terminals, self._margin(part, "downlink", terminals), start)

    def _margin(self, part: Part, direction: Direction, terminals: Sequence[int]) -> int:
        needed = self._admission.margin(direction, terminals)
        return (
            self._recorded.margins.get(part.label, needed) if self._recorded and self._layout.tight_margins else needed
        )

    @property
    def _listening(self) -> list[int]:
        return [terminal for terminal in self._settings.terminals if terminal in self._admission.connected]

    @property
    def _chains(self) -> Calibration | None:
        return self.calibration.chains if self.calibration else None

    @property
    def _antennas(self) -> Sequence[int]:
        """Those that transmit."""
        return self._layout.receive if self.log.method == "none" else range(self._layout.antennas)
