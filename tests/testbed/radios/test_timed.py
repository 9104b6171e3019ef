"""An array of emulated B210s, and users with no wire. The truth is read from the emulated boards' own clocks."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest

import testbed
from drivers import Burst
from testbed.errors import FrameDropped
from testbed.frame.bursts import Transmission
from testbed.metrics.summary import Summary
from testbed.nodes import local_fleet
from testbed.radios import beacon_clocks, latching
from testbed.radios.alignment import AlignedTransport
from testbed.radios.clock import TimedClock
from testbed.radios.fleet import BurstMissed
from testbed.radios.timed import Lead, TimedFleet
from testbed.recording import replay
from testbed.runs.experiment import Experiment
from tests.boards import needs_libiio
from tests.usrps import WIRED, emulated, needs_uhd, opened, pass_time, small

pytestmark = needs_uhd
RATE, TICK = 7.68e6, 1 / 30.72e6
ARRAY = ["array0", "array1", "array2"]
WAYS = ("uplink", "downlink")


def frames(overrides, count):
    with opened(overrides) as (config, _, fleet):
        experiment, summary = Experiment(config, fleet), Summary(config)
        for number in range(count):
            summary.add(experiment.run_frame(number).metrics)
        return summary.as_dict()


def skew(bench):
    """Seconds between the array's boards, as they start one burst."""
    return np.ptp([bench.usrps[name].clock.when(1000.0) for name in ARRAY])


def error(timed, bench, later=0.0):
    """Samples by which the user would start away from the array, apart from the radios' delay of 40."""
    start = timed.now() + later
    apart = bench.usrps["far"].clock.when(timed.beacons.own_time("far", start)) - bench.usrps["array0"].clock.when(
        start
    )
    return abs(apart * RATE - 40)


def idle(timed, frame):
    return timed.fire({"array0": Burst(frame, 0, 64, capture=64)})["array0"]


@pytest.mark.parametrize("verifies", [True, False])
def test_an_edge_between_two_orders_leaves_a_board_a_second_behind_until_it_is_latched_again(monkeypatch, verifies):
    with opened(small(boards=3)) as (_, bench, fleet):
        clock, orders = bench.usrps["array1"].clock, []
        on_time = clock.set_next_pps

        def held_up_once(true, count):
            orders.append(count)
            clock.missed_edges = int(len(orders) == 1)
            on_time(true, count)

        monkeypatch.setattr(clock, "set_next_pps", held_up_once)
        assert skew(bench) > 0.01
        if verifies:
            assert latching.share_time(fleet, ARRAY, 2 * TICK) == set(ARRAY)
            assert (len(orders), 0 < skew(bench) < TICK) == (2, True)
        else:
            monkeypatch.setattr(latching, "TRIES", 1)
            with pytest.raises(FrameDropped, match="array1 is 1 s from the rest"):
                latching.share_time(fleet, ARRAY, 2 * TICK)
            assert skew(bench) == pytest.approx(1)


def test_time_is_latched_once_and_then_only_on_a_board_that_has_left_it():
    with opened(small(boards=3)) as (config, bench, fleet):
        idle(timed := TimedFleet(config, fleet), 0)
        assert not latching.share_time(fleet, ARRAY, 2 * TICK)  # As the controller's next job finds them.
        kept = bench.usrps["array0"].clock.when(1000.0)
        bench.usrps["array2"].clock.set(bench.time.now, 0.5)
        pass_time(bench, 1.5)
        with pytest.raises(FrameDropped, match="board array2 had left the others"):
            timed.check_clocks()
        assert (bench.usrps["array0"].clock.when(1000.0), skew(bench) < TICK) == (kept, True)
        bench.usrps["array1"].faults.add("no-reference")
        with pytest.raises(FrameDropped, match="array1 has lost the shared reference"):
            timed.check_clocks()


@pytest.mark.parametrize(("seed", "ppm"), [(0, 2), (1, 20), (2, 20), (3, 45)])
def test_a_user_keeps_the_arrays_time_for_a_second_after_a_beacon(seed, ppm):
    with opened(small() | {"seed": seed, "emulator.oscillator_ppm": ppm}) as (config, bench, fleet):
        idle(timed := TimedFleet(config, fleet), 0)
        clock = timed.beacons.heard("far")
        assert clock.speed - 1 == pytest.approx(bench.usrps["far"].oscillator - 1, abs=0.1e-6)
        assert error(timed, bench, later=1) < 1.5
        assert abs(clock.at(clock.array + 1) - replace(clock, speed=1).at(clock.array + 1)) * RATE > 7 * ppm


def test_a_user_follows_its_oscillator_and_finds_its_way_back():
    with opened(small()) as (config, bench, fleet):
        timed, far, numbers = TimedFleet(config, fleet), bench.usrps["far"], iter(range(99))

        def go_on():
            pass_time(bench, 1.1)
            timed.check_clocks()
            idle(timed, next(numbers))

        go_on()
        far.clock.run_at(bench.time.now, far.clock.speed + 1e-6, far.clock.tick_rate)  # It warms up.
        assert error(timed, bench, later=1) > 6
        go_on()
        assert error(timed, bench, later=1) < 1.5

        far.values |= {"rx/0/antenna": "RX2", "rx/1/antenna": "RX2"}  # It walks out of range.
        go_on()
        timed.fire({"far": Burst(99, 0, 64, np.ones((1, 64), np.complex64), (0,))})
        assert (timed.beacons.heard("far"), far.bursts.sent) == (None, [])
        far.values |= {"rx/0/antenna": "TX/RX", "rx/1/antenna": "TX/RX"}
        idle(timed, next(numbers))
        assert timed.beacons.heard("far")  # At once, though it has only just searched.
        for jump in (3e-4, -7.0):  # Past the window in which it follows, and past all that the host can tell.
            far.clock.set(bench.time.now, far.clock.read(bench.time.now) + jump)
            go_on()
            assert error(timed, bench) < 1.5


def test_a_user_on_a_slow_network_is_searched_for_in_several_captures(monkeypatch):
    monkeypatch.setattr(beacon_clocks, "_HOST_DOUBT", 6e-3)
    bracket = beacon_clocks.BeaconClocks.bracket
    monkeypatch.setattr(
        beacon_clocks.BeaconClocks, "bracket", lambda *args: bracket(*args[:4], args[4] - 5e-3, args[5])
    )
    with opened(small(boards=1)) as (config, bench, fleet):
        idle(timed := TimedFleet(config, fleet), 0)
        assert error(timed, bench) < 1.5


def test_the_lead_grows_for_a_slow_host_and_forgets_one_long_stall():
    lead = Lead(padding=2e-4)
    for _ in range(300):
        lead.kept(2e-3)
    usual = lead.seconds
    lead.missed()
    assert 2e-3 < usual < lead.seconds
    for _ in range(10):
        lead.kept(2e-3)
    assert lead.seconds == usual
    with opened(small(WIRED)) as (config, bench, fleet):
        timed, late = TimedFleet(config, fleet), []
        idle(timed, 0)
        bench.usrps["array0"].host.command_seconds = 0.01
        for number in range(30):
            try:
                idle(timed, 0)
            except BurstMissed:
                late.append(number)
        assert max(late, default=0) < 12


def test_a_burst_waits_for_its_planned_start_and_the_plan_follows_the_host_down_again():
    with opened(small(WIRED)) as (config, _, fleet):
        transport = AlignedTransport(config, fleet)
        burst = Transmission("a", "downlink", (0,), np.zeros((1, 64), np.complex64), (0,), (), False)
        now = transport.fire(0, 0, burst).time
        transport.timed.now = lambda: now  # A host that takes no time, however slow this machine is.
        assert transport.fire(0, 1, replace(burst, start=now + 0.2)).time == pytest.approx(now + 0.2, abs=1 / RATE)
        now += 0.21
        assert transport.fire(0, 2, replace(burst, start=now + 9)).time < now + 1  # As planned after a long stall.
    time, ready = 0.0, iter([0.5] * 9 + [0.01] * 9)
    clock = TimedClock(lambda: time + next(ready))
    for _ in range(18):
        planned = clock.start(0, 0, replace(burst, start=time + clock.lead("a")))
        clock.started(burst, time := max(planned, time + 0.01))
    assert clock.lead("a") == pytest.approx(0.01)


@pytest.mark.parametrize("stall", [0.4, 0.9, 1.5, 30])
def test_a_host_that_stalls_between_two_bursts_loses_neither(stall):
    with opened(small()) as (config, _, fleet):
        idle(timed := TimedFleet(config, fleet), 0)
        before = idle(timed, 0).time
        timed._reading = replace(timed._reading, host=timed._reading.host - stall)
        assert idle(timed, 0).time > before
        assert not timed.misses


def test_one_board_with_no_wire_is_a_user_with_two_antennas():
    two = {
        "users.antennas": 2,
        "frame.schedule": "BGPUNGCD",
        "processing.transfer": "fused",
        "calibration.method": "none",
    }
    result = frames(small({"chains": ["user 0", "user 0"]}) | two, 2)
    assert (result["frames"]["dropped"], min(result[way]["sinr_db"] for way in WAYS) > 20) == (0, True)


def test_users_with_no_wire_do_as_well_as_wired_ones():
    wires = {f"boards.{name}.{key}": value for name in ("user0", "user1", "probe") for key, value in WIRED.items()}
    wired, free = frames(wires, 4), frames({"emulator.oscillator_ppm": 20}, 4)
    for way in WAYS:
        assert free[way]["sinr_db"] == pytest.approx(wired[way]["sinr_db"], abs=1)
        assert free[way]["sinr_db"] > 22  # 20 dB at each antenna, and four or eight of them.
    assert (free["frames"]["dropped"], free["uplink"]["blocks"]) == (0, 8)


def test_a_wired_probe_beside_users_with_none_needs_no_wider_margin():
    wires = {f"boards.probe.{key}": value for key, value in WIRED.items()}
    result = frames(wires | {"emulator.latency": 300}, 2)
    assert min(result[way]["sinr_db"] for way in WAYS) > 22


def test_two_walkers_with_no_wire_send_at_once():
    room = {"sim.channel.model": "room", "sim.room.walkers": [0, 1], "sim.room.speed": 1.2, "frame.schedule": "BGPUN"}
    result = frames(
        room | {"sim.channel": {"model": "room"}, "calibration.method": "none", "uplink.modulation": "qpsk"}, 6
    )
    assert (result["uplink"]["blocks"], result["uplink"]["block_errors"]) == (12, 0)


@needs_libiio
def test_plutos_run_free_as_the_users_of_a_usrp_array():
    result = frames(small({"model": "pluto"}) | {"radio.max_tx_gain_db": -30}, 2)
    assert (result["frames"]["dropped"], min(result[way]["sinr_db"] for way in WAYS) > 20) == (0, True)


@needs_libiio
def test_a_usrp_runs_free_as_the_user_of_a_pluto():
    plutos = {"boards.array0.model": "pluto", "boards.array0.trigger": "none", "radio.max_tx_gain_db": -30}
    result = frames(small(boards=1) | plutos, 2)
    assert (result["frames"]["dropped"], min(result[way]["sinr_db"] for way in WAYS) > 18) == (0, True)


def test_a_late_burst_costs_no_new_timing_or_calibration():
    with opened(small()) as (config, bench, fleet):
        experiment = Experiment(config, fleet)
        experiment.run_frame(0)
        timed, first = experiment._transport.timed, experiment._transport.timed.bursts
        bench.usrps["far"].faults.add("late-host")
        dropped = [experiment.run_frame(number).metrics.dropped for number in range(1, 9)]
        assert {*dropped} == {None, "board far: the host handed a burst over after its time"}
        assert timed.bursts - first <= 8 * 8  # Timing alone takes 34.


def test_through_nodes_a_late_host_loses_only_its_own_frames_and_a_recording_replays(tmp_path):
    overrides = small() | {"emulator.faults": "late-host:array1"}
    summary = testbed.run("usrp-emulated", 10, overrides, record=tmp_path / "run")
    (reason,) = summary["frames"]["drop_reasons"]
    assert reason == "board array1: the host handed a burst over after its time"
    assert 2 <= summary["frames"]["dropped"] <= 5  # One in 20 of its bursts, of which a frame has six or seven.
    assert (summary["uplink"]["ber"], summary["downlink"]["ber"], summary["downlink"]["sinr_db"] > 22) == (0, 0, True)
    assert replay(tmp_path / "run")["downlink"] == summary["downlink"]


def test_a_board_whose_node_is_killed_rejoins_the_arrays_time():
    with emulated(small()) as (config, bench), local_fleet(config) as hub:
        experiment = Experiment(config, hub)
        assert experiment.run_frame(0).metrics.dropped is None
        os.kill(hub._roster.nodes["array1"].process._process.pid, signal.SIGKILL)
        assert experiment.run_frame(1).metrics.dropped
        while experiment.missing_radios():
            hub._socket.poll(50)
        results = [experiment.run_frame(number).metrics for number in (2, 3)]
        assert results[-1].dropped is None
        assert np.ptp([bench.usrps[name].clock.when(1000.0) for name in ARRAY[:2]]) < TICK
    assert all(board.silent for board in bench.usrps.values())
