import pytest

from testbed.config import Config, load_config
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


@pytest.mark.parametrize(
    ("overrides", "latency", "warned"),
    [
        (["sim.channel.doppler=10"], 0.005, True),
        (["sim.channel.model=room", "sim.room.speed=1", "array.antennas=32"], 0.005, True),
        (["sim.channel.doppler=10"], 0.0005, False),
        (["sim.channel.doppler=10", "sim.burst_interval=host"], 0.005, False),
        ([], 0.005, False),
    ],
)
def test_a_run_says_when_its_host_is_slower_than_the_gap_in_which_its_users_move(overrides, latency, warned):
    summary = Summary(load_config("paper", overrides))
    summary.add(FrameMetrics(frame=0, method="auto", gap=0.001, latency=latency))
    assert ["takes 5 ms" in each["text"] for each in summary.as_dict()["warnings"]] == [True] * warned


def test_a_run_warns_once_over_a_tenth_of_its_frames_are_late():
    for count, warnings in ((10, 0), (9, 1)):
        assert len(figures(*((at, {"late": at == 0}) for at in range(count)))["warnings"]) == warnings
