"""A base station and its users, from one frame to the next."""

from dataclasses import dataclass
from typing import NamedTuple

from testbed.calibration.saved import SavedCalibration
from testbed.frame.bursts import BurstTransport
from testbed.link.admission import Admission
from testbed.link.csi.perfect import Ceiling
from testbed.link.knowledge import Decisions, Knowledge, StationLog
from testbed.link.procedure import Work, run_frame
from testbed.link.station import Station
from testbed.link.users import Terminals, Users
from testbed.mac.ends import StationFrame, StationMac, UsersFrame, UsersMac
from testbed.mac.feedback import FeedbackChannel
from testbed.mac.queues import Queues
from testbed.phy.air import AirInterface
from testbed.phy.band import Band
from testbed.settings.link import LinkSettings


@dataclass(frozen=True)
class FrameLog:
    """Both ends' records of one frame, side by side for the scorer. Neither end ever sees it."""

    number: int
    fresh: bool
    """The link remembered nothing of earlier frames, but for HARQ and link adaptation."""
    first: bool
    """Those began here too."""
    air: AirInterface
    feedback: FeedbackChannel
    calibration: SavedCalibration | None
    """As the frame began."""
    station: StationLog
    not_synchronised: list[int]
    station_mac: StationFrame
    users_mac: UsersFrame


class SentFrame(NamedTuple):
    """A frame whose bursts are over. It must be finished or dropped, and frames are finished in order."""

    log: FrameLog
    station: Station
    decode: Work

    def finish(self) -> FrameLog:
        """Let the users decode and acknowledge, and HARQ act on that."""
        self.decode()
        self.station.end()
        self.log.users_mac.end(self.log.station_mac.end())
        return self.log

    def drop(self) -> None:
        """Nothing of it has arrived, and its blocks go again."""
        self.log.station_mac.drop()


class Link:
    """All that it knows of the air comes from the samples that a transport returns.

    The pairs of a method and a precoder take frames in turn. Each has its own knowledge of the channel, adaptation,
    HARQ, scheduler and sounding policy. They share only the terminals' synchronisation and the queues of packets.
    """

    def __init__(self, settings: LinkSettings, queues: Queues | None = None, ceiling: Ceiling | None = None) -> None:
        self.settings, self._ceiling = settings, ceiling
        self.restart(queues)

    def restart(self, queues: Queues | None = None) -> None:
        """Begin again. With no `queues`, every user always has data."""
        settings, queues = self.settings, queues or Queues(self.settings)
        self._macs = [
            (StationMac(settings, queues.station), UsersMac(settings, queues.users)) for _ in settings.processing.links
        ]
        self._first = True
        self.forget()

    def forget(self) -> None:
        """Start both ends afresh. HARQ and link adaptation carry on."""
        self._knowledge = [Knowledge(self.settings, *link, self._ceiling) for link in self.settings.processing.links]
        self._admission, self._terminals, self._fresh = Admission(self.settings), Terminals(self.settings), True
        self._band = Band(self.settings.layout)

    def run_frame(
        self,
        transport: BurstTransport,
        number: int,
        calibration: SavedCalibration | None,
        recorded: Decisions | None = None,
        meanwhile: Work = lambda: None,
    ) -> SentFrame:
        """Send one frame, or replay one that was `recorded`. `meanwhile` is done while its downlink is on its way."""
        turn, link = divmod(number, len(self._macs))
        feedback = FeedbackChannel(self.settings, number)
        air = AirInterface(self.settings.layout, transport, number, band=self._band)
        station_mac, users_mac = self._macs[link]
        blocks = recorded.blocks if recorded else None
        users = Users(self._terminals, users_mac.frame(turn, blocks), self._band)
        station = Station(
            self._knowledge[link], self._admission, station_mac.frame(turn, blocks), air, turn, calibration, recorded
        )

        def while_sending() -> None:
            with air.stopwatch.stage(None):
                meanwhile()
            station.catch_up()

        try:
            decode = run_frame(air, feedback, station, users, while_sending)
            station.catch_up()
            station.look_ahead()
            with air.stopwatch.stage("learning"):
                self._band.learn()
        except BaseException:
            station.mac.drop()
            self.forget()
            raise
        ends = station.log, users.not_synchronised, station.mac, users.mac
        log = FrameLog(number, self._fresh, self._first, air, feedback, calibration, *ends)
        self._fresh = self._first = False
        return SentFrame(log, station, decode)
