"""The base station's sending in one frame: soundings, beams and precoded data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.array.calibration import Calibration
from dsp.csi import ChannelEstimate, CsiReport, Measurement
from dsp.mimo.beam_sounding import sounding_beams
from dsp.streams.choice import choose_ranks, stream_channels
from testbed.calibration.saved import SavedCalibration
from testbed.frame.slots import Direction, Part
from testbed.link.admission import Admission
from testbed.link.knowledge import Decisions, Knowledge, StationLog
from testbed.link.measuring import reported
from testbed.link.plan import Downlink
from testbed.mac.ends import StationFrame
from testbed.mac.messages import Grant
from testbed.phy.air import AirInterface, ArrayBurst, ArrayGrid
from testbed.phy.beam_sounding import beam_grid
from testbed.phy.sounding import sounding_grid


class _Blocks(NamedTuple):
    """A downlink part's data, ready for its beams."""

    grants: tuple[Grant, ...]
    ranks: dict[int, int]  # by user
    symbols: np.ndarray  # (streams, symbols, F)


class Sender:
    """The half of `Station` that works from the method's estimates."""

    def __init__(
        self,
        knowledge: Knowledge,
        admission: Admission,
        mac: StationFrame,
        air: AirInterface,
        calibration: SavedCalibration | None,
        recorded: Decisions | None,
    ) -> None:
        self._knowledge, self._admission, self.mac, self._air = knowledge, admission, mac, air
        self._settings, self._layout = knowledge.settings, knowledge.settings.layout
        self._recorded, self._rows = recorded, knowledge.settings.users.rows
        self.calibration = calibration
        """Kept up to date with the drift that the probe shows."""
        self.log = StationLog(knowledge.method)
        self.beamed: list[int] = []
        """The ports of the R slot."""
        self._sounding: bool | None = None
        self._planned: Downlink | None = None
        """From all that has been measured so far."""
        self._prepared: dict[Part, _Blocks] = {}
        self._learnt = False

    def prepare(self, part: Part) -> None:
        """Ahead of a part's pilots, grant and encode the downlink that will wait for them, if its SINRs are steady."""
        outlook, following = self._knowledge.outlook.steady, self._layout.next_downlink(part)
        if outlook is None or following is None or "P" not in part.slots or following in self._prepared:
            return
        between = self._layout.schedule[part.position : following.position]
        if "C" in self._layout.schedule[part.position :]:
            self._decide_on_sounding(None)
        users, connected = self._settings.users, self._admission.users
        chosen_by_channel = users.together("downlink") < len(users.wanting("downlink")) or users.streams == "auto"
        if chosen_by_channel or "R" in between or ("C" in between and self._sounding):
            return
        if [user for user in self.mac.served("downlink", connected, None) if user in connected] == outlook.users:
            self._prepared[following] = self._blocks(following, outlook)

    def sounds(self, part: Part) -> bool:
        """Whether this frame sends its C slots. That may depend on what its next downlink would give without."""
        if self._sounding is None:
            following = self._layout.next_downlink(part)
            planned = self._plan(following) if self._knowledge.policy.weighs and following else None
            self._decide_on_sounding(planned.rate if planned and not self.log.spoilt else None)
        return bool(self._sounding)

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
            sounding = reported(self.log.soundings, self._layout.ports, time, self._air.frame)
            self._observe(replace(sounding, chains=self._chains))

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
        grants, ranks, symbols = self._prepared[part] if part in self._prepared else self._blocks(part, planned)
        weights = np.zeros((len(symbols), len(self._layout.subcarriers), self._layout.antennas), np.complex64)
        if planned:
            planned = planned if ranks == planned.ranks else replace(planned, ranks=ranks)
            self._planned, planned.slots = None, tuple({grant.slot for grant in grants})
            self.log.downlinks.append(planned)
            with self._air.stopwatch.stage("precoding"):
                weights = planned.weights
        sending = weights[..., self._antennas] if self.log.method == "none" else weights
        grids = [ArrayGrid(self._antennas, symbols, sending)]
        if sounding and sounds:
            grids.append(sounding_grid(self._layout, sounding.slots))
        listeners = self._listening if sounds else self._rows.ports_of(ranks)
        burst = self._burst(part, grids, listeners, planned.estimate.time if planned else None)
        return grants, part.slots if sounds else data.slots, burst

    def note_downlink(self, time: float) -> None:
        """When the burst that was precoded last really went out."""
        if (downlink := self.log.downlink) and downlink.users and downlink.sent_at is None:
            downlink.sent_at = time

    def learn(self) -> None:
        """Give the method its time for slow work, unless it has had that since its last measurement."""
        if not self.log.downlinks and (unsent := self._plan(None)):  # A frame with no downlink is scored too.
            self.log.downlinks.append(replace(unsent, ranks={}))
        if not self._learnt:
            with self._air.stopwatch.stage("learning"):
                self._knowledge.source.learn()
        self._learnt = True

    def look_ahead(self) -> None:
        """End the frame's bursts: what its first downlink was expected to give tells what the next frame's will."""
        first = self.log.downlinks[0] if self.log.downlinks else None
        if self.log.spoilt and not self._sounding:  # The dip is no ageing, and a sounding would not mend it.
            return
        self._knowledge.outlook.take(first, sounded=bool(self._sounding))
        if first and self._knowledge.policy.weighs:
            self._knowledge.policy.count(first.rate)

    def _decide_on_sounding(self, rate: float | None) -> None:
        if self._sounding is None:
            sounding = self._knowledge.policy.sounds(rate, self._admission.users)
            self._sounding = self._recorded.sounding if self._recorded else sounding

    def _blocks(self, part: Part, planned: Downlink | None) -> _Blocks:
        """At the rates that a plan allows. Users are due their blocks whether their channel is known or not."""
        data, users = part.split_sounding()[0], planned.users if planned else []
        self.mac.served("downlink", self._admission.users, None)
        with self._air.stopwatch.stage("precoding"):
            adapting = self._settings.data["downlink"].modulation == "adaptive"
            sinr = planned.effective_sinr if planned and adapting else dict.fromkeys(users)
        grants = self.mac.grants("downlink", data, sinr, planned.ranks if planned else None)
        ranks = {user: self.mac.ranks.get(user, 1) for user in users}  # A block that goes again keeps its rank.
        return _Blocks(grants, ranks, self.mac.send(data, grants, users))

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
