"""A config's link, from one frame to the next."""

from testbed.calibration.saved import SavedCalibration
from testbed.config import Config
from testbed.config.schedule import parse_schedule
from testbed.link.diagnosis import diagnose
from testbed.link.exchange import Exchange
from testbed.link.frame import run_parts
from testbed.link.layout import Layout
from testbed.link.payload import Payload
from testbed.link.results import FrameMetrics, FrameResult
from testbed.link.rig import DIRECTIONS, Rig
from testbed.link.state import Frame, Memory
from testbed.link.station import BaseStation, Served
from testbed.link.streams import Streams
from testbed.link.transfer import check_methods
from testbed.link.users import Users


class Link:
    """The base station and its users. All that it knows of the air comes from the samples that a rig returns."""

    def __init__(self, config: Config) -> None:
        check_methods(config)
        self.config, self._layout, payload = config, Layout(config), Payload(config)
        self.streams = {direction: Streams(config, self._layout, direction, payload) for direction in DIRECTIONS}
        self._parts, self._memory = parse_schedule(config.frame.schedule), Memory(config)

    def forget(self) -> None:
        """Drop all that earlier frames taught: locks, paths, rates."""
        self._memory = Memory(self.config)

    def run_frame(
        self, rig: Rig, number: int, calibration: SavedCalibration | None, served: Served | None = None
    ) -> tuple[FrameResult, SavedCalibration | None]:
        """The frame's result, and the calibration after its drift; `served` overrules the schedulers."""
        config, memory = self.config, self._memory
        air = Exchange(config, self._layout, rig, number, memory.locks)
        metrics = FrameMetrics(frame=number, method=config.processing.method(number), fresh=memory.fresh)
        frame = Frame(config, self._layout, self.streams, memory, air, FrameResult(metrics, calibration=calibration))
        station, users = BaseStation(frame, served or {}), Users(frame)
        unlocked = [terminal for terminal in users.terminals if terminal not in memory.locks]
        try:
            if unlocked and self._parts[0].kind != "access":  # Such a schedule relies on earlier locks.
                air.access("first", unlocked)
            run_parts(self._parts, air, station, users)
            _complete_result(frame, station)
        except BaseException:
            self.forget()
            raise
        _remember(memory, frame.result)
        return frame.result, station.calibration


def _complete_result(frame: Frame, station: BaseStation) -> None:
    config, result, metrics = frame.config, frame.result, frame.result.metrics
    result.bursts = frame.air.log
    metrics.uplink = [block.metrics for block in result.uplink_blocks]
    metrics.downlink = [block.metrics for block in result.downlink_blocks]
    metrics.missed = [user for user in config.users.active if user not in frame.memory.locks]
    metrics.air_time = sum(sent.samples.shape[1] for sent, _ in result.bursts) / config.radio.sample_rate
    if known := station.transfer_channel():  # A frame with no downlink is scored on its transfer too.
        result.downlink_channel, result.paths = known.channel, known.paths
        result.downlink_time = station.pilot_time if result.downlink_time is None else result.downlink_time
    with frame.air.stopwatch.stage("scoring"):
        diagnose(config, result, frame.air, known, station.reports)
    metrics.stage_seconds = dict(frame.air.stopwatch.seconds)


def _remember(memory: Memory, result: FrameResult) -> None:
    memory.fresh = False
    memory.schedulers["uplink"].served(result.uplink_blocks)
    memory.schedulers["downlink"].served(result.downlink_blocks)
    if result.uplink_channel is not None and result.noise_var:
        memory.last_uplink = result.uplink_channel / result.noise_var**0.5
