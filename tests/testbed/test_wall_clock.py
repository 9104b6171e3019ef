import pytest

from testbed.config import Config
from testbed.metrics.results import BlockMetrics, FrameMetrics
from testbed.metrics.summary import Summary

BLOCK = BlockMetrics(user=0, bits=2000, bit_errors=0, delivered_bits=1000, error_power=0.1, sinr=10.0)


def figures(*frames):
    summary = Summary(Config())
    for number, (began, more) in enumerate(frames):
        sent = {} if "dropped" in more else {"downlink": [BLOCK], "air_time": 0.01}
        summary.add(FrameMetrics(frame=number, method="auto", wall_time=1e6 + began, **sent, **more))
    return summary.as_dict()


def test_the_first_frame_is_left_out_and_a_dropped_one_costs_its_time():
    summary = figures((0, {}), (30, {}), (30.1, {"dropped": "why"}), (30.4, {"late": True}), (30.5, {}))
    expected = {"frame_ms": 500 / 3, "duty_cycle": 0.04, "uplink_goodput": None, "downlink_goodput": 4000}
    assert summary["wall_clock"] == pytest.approx(expected)
    assert summary["frames"]["late"] == 1


def test_neither_a_pause_nor_a_restart_is_charged():
    paused, restarted = (60, {"after_pause": True}), (200, {"first": True})
    summary = figures((0, {}), (1, {}), (1.1, {}), paused, (60.1, {}), restarted, (230, {}), (230.1, {}))
    assert summary["wall_clock"]["frame_ms"] == pytest.approx(100)


def test_two_frames_are_too_few():
    assert set(figures((0, {}), (1, {}))["wall_clock"].values()) == {None}
