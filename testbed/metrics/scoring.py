"""From both ends' records of a frame to its result."""

import itertools

import numpy as np

from testbed.link.link import FrameLog
from testbed.link.plan import Downlink
from testbed.metrics.blocks import score_blocks
from testbed.metrics.diagnosis import diagnose
from testbed.metrics.latency import pilots_to_downlink, went_late
from testbed.metrics.results import Block, FrameMetrics, FrameResult
from testbed.settings.link import LinkSettings


def score_frame(settings: LinkSettings, log: FrameLog) -> FrameResult:
    """All that can be measured without a simulator."""
    air, station, last, rows = log.air, log.station, log.station.downlink, settings.users.rows
    metrics = FrameMetrics(
        frame=log.number,
        method=station.method,
        precoder=settings.processing.link(log.number)[1] if len(settings.processing.precoders) > 1 else None,
        leads=air.leads,
        late=not log.fresh and went_late(air),
        fresh=log.fresh,
        first=log.first,
        missed=sorted({rows.user_of_port(each) for each in log.not_synchronised if each != settings.probe}),
        air_time=sum(sent.samples.shape[1] for sent, _ in air.log) / settings.layout.sample_rate,
        feedback_bits=log.feedback.bits,
        feedback_time=log.feedback.air_time,
        lost_reports=log.feedback.lost,
    )
    metrics.latency, metrics.gap = pilots_to_downlink(air) or (None, None)
    result = FrameResult(
        metrics,
        bursts=air.log,
        calibration=log.calibration,
        uplink_channel=station.uplink.channel if station.uplink else None,
        noise_var=station.noise_var,
        beams=station.beams,
    )
    if last:
        result.downlink_channel, result.paths = last.estimate.channel, last.findings.paths
        result.downlink_time = last.estimate.time if last.sent_at is None else last.sent_at
    if last and last.users:
        result.weights = np.zeros((rows.streams, *last.estimate.channel.shape[1:]), last.estimate.channel.dtype)
        result.weights[last.streams] = last.weights
    with air.stopwatch.stage("scoring"):
        tries = settings.data["uplink"].tries
        result.uplink_blocks = score_blocks(log.users_mac.sent, log.station_mac.received, tries, {})
        result.downlink_blocks = _downlink_blocks(log, settings.data["downlink"].tries)
        metrics.uplink = [block.metrics for block in result.uplink_blocks]
        metrics.downlink = [block.metrics for block in result.downlink_blocks]
        diagnose(settings, log, result)
    metrics.stage_seconds = dict(air.stopwatch.seconds)
    return result


def _downlink_blocks(log: FrameLog, tries: int) -> list[Block]:
    """Each with the SINR that was predicted for its own burst."""
    predicted = {
        slot: sinr for each in log.station.downlinks for sinr in [_predicted_sinr(each)] for slot in each.slots
    }
    bursts = itertools.groupby(log.station_mac.sent, lambda block: predicted.get(block.grant.slot, {}))
    return [block for sinr, sent in bursts for block in score_blocks(list(sent), log.users_mac.received, tries, sinr)]


def _predicted_sinr(downlink: Downlink) -> dict[int, float]:
    """By user. A block's SINR comes from its mean error over the band, so the subcarriers' errors are averaged."""
    return downlink.by_user(1 / np.mean(1 / (downlink.sinr + 1e-30), axis=1))
