"""Each method has a link of its own, each estimate its own time, and the base station only what reaches it."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from dsp.metrics import decibels
from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.config.derived import frame_layout, link_settings
from testbed.mac.ends import StationFrame
from testbed.mac.feedback import FeedbackChannel, report_time
from testbed.mac.messages import UserReport
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.recording import replay
from testbed.runs.experiment import Experiment
from tests.simulated import SMALL, experiment, figures

STILL = ("sim.room.speed=0", "frame.access_period=100")
WALKING = (
    *("sim.room.speed=1.2", "sim.room.walkers=[0,1,2,3]", "frame.access_period=100", "feedback.period=3"),
    *("sim.burst_interval=4ms", "sim.frame_interval=8ms", "frame.data_symbols=2", "users.uplink=[]"),
)


def results(*overrides, preset="paper", frames=4):
    return list(experiment(*overrides, preset=preset).run_frames(range(frames)))


def letters(result):
    return ["".join(span.letter for span in sent.slots) for sent, _ in result.bursts]


def tampered(change, *overrides):
    """An experiment in which `change` may alter what the terminals hear of each burst."""

    class Tampered(DirectFleet):
        def fire(self, bursts):
            captures = super().fire(bursts)
            change(bursts["terminals"], captures["terminals"].samples)
            return captures

    config = load_config("paper", [*SMALL, *overrides])
    return Experiment(config, Tampered(simulated_radios(build_world(config))))


def test_a_method_in_a_list_delivers_what_it_does_alone():
    alone = figures(*STILL, preset="lab", frames=8)["downlink"]["goodput"]
    listed = figures(*STILL, "processing.transfer=fused,none", preset="lab", frames=16)["methods"]
    assert listed["fused"]["downlink"]["goodput"] > 0.9 * alone


def test_each_method_of_a_list_serves_every_user():
    keys = "users.count=4", "users.at_once=2", "processing.transfer=auto,none"
    frames = [each.metrics for each in results(*SMALL, *keys)]
    for method in ("auto", "none"):
        assert {block.user for each in frames if each.method == method for block in each.downlink} == {0, 1, 2, 3}


def test_precoders_alternate_as_methods_do():
    still = (*SMALL, "sim.channel.redraw_every=0")
    listed = figures(*still, "processing.precoder=zf,mrt")["methods"]
    for name in ("zf", "mrt"):
        alone = figures(*still, f"processing.precoder={name}", frames=2)["downlink"]["sum_se"]
        assert listed[f"auto+{name}"]["downlink"]["sum_se"] == pytest.approx(alone, rel=0.03)


def test_each_free_running_user_ages_from_its_own_pilots():
    keys = "users.count=6", "sim.free_running=true", "frame.schedule=BGPNGD", "sim.channel.doppler=10", "sim.snr_db=35"
    running, errors = experiment(*SMALL, *keys, "sim.channel.paths=8", "array.receivers=32"), []
    for number in range(3):
        log = running.link.run_frame(running._transport, number, None).finish()
        errors.append(list(log.station.downlink.findings.ageing.values()))
    first, *_, last = np.mean(errors, axis=0)
    assert decibels(first / last) == pytest.approx(decibels(6**2), abs=4)  # It waits six times as long.
    run = figures(*SMALL, *keys, "sim.channel.paths=8", "array.receivers=32")
    assert run["gap_ms"] == 6
    assert run["transfer"]["expected_nmse_db"] == pytest.approx(run["transfer"]["nmse_db"], abs=3)


def test_the_period_auto_weighs_a_frame_whose_pilots_come_last():
    keys = "sim.room.speed=0.03", "sim.room.walkers=[0,1,2,3]", "frame.access_period=100", "frame.data_symbols=100"
    frames = results(*keys, "frame.schedule=BGPGCDGP", "downlink.modulation=qpsk", preset="lab", frames=9)
    assert sum("C" in "".join(letters(each)) for each in frames) > 1


def test_each_downlink_burst_has_an_estimate_for_its_own_time():
    running = experiment(*SMALL, "frame.schedule=BGPGDGUGD", "sim.channel.doppler=40")
    first, second = running.link.run_frame(running._transport, 0, None).finish().station.downlinks
    assert [each.estimate.time for each in (first, second)] == pytest.approx([first.sent_at, second.sent_at])
    ageing = [np.mean(list(each.findings.ageing.values())) for each in (first, second)]
    assert ageing[1] / ageing[0] == pytest.approx(3**2, rel=0.2)


def test_the_station_does_not_know_of_a_missed_acknowledgement():
    def deafen(burst, samples):
        if (burst.frame, burst.index) == (0, 2):
            samples[1] = 0

    running = tampered(deafen, "frame.access_period=100")
    frames = [running.run_frame(number) for number in range(3)]
    assert [each.metrics.missed for each in frames] == [[1], [1], []]
    assert frames[0].weights[1].any()  # It gets a beam all the same.
    assert [letters(each)[0] for each in frames] == ["B", "PUNG", "B"]


def test_with_every_report_lost_the_station_cannot_cut_its_margins():
    keys = *SMALL, "frame.tight_margins=true"
    heard, lost = (results(*keys, f"feedback.loss_rate={rate}", frames=1)[0].bursts[-1][0] for rate in (0, 1))
    assert heard.slots[0].start < lost.slots[0].start == 64


def test_a_user_whose_clock_jumps_is_called_to_an_access():
    running = experiment(*SMALL, "frame.access_period=100", "downlink.modulation=adaptive")
    running.run_frame(0)
    sync = running.link._terminals.sync
    sync[1] = replace(sync[1], round_trip=sync[1].round_trip + 24)
    assert [letters(running.run_frame(number))[0] for number in (1, 2, 3)] == ["PUNG", "PUNG", "B"]


@pytest.mark.parametrize("downlink_snr_db", [-5, 10, 25])
def test_the_users_noise_is_their_own(downlink_snr_db):
    keys = "users.count=6", "sim.snr_db=10", f"sim.downlink_snr_db={downlink_snr_db}", "processing.transfer=none"
    downlink = figures(*SMALL, *keys)["downlink"]
    assert downlink["predicted_sinr_db"] == pytest.approx(downlink["sinr_db"], abs=3)


def test_the_users_track_their_clocks_whatever_the_simulator_does():
    assert frame_layout(load_config("paper", {"sim.clock_drift": False})).clock_per_carrier > 0


def test_reports_are_charged_for_every_group_of_users():
    settings = link_settings(load_config("lab"))  # Four receivers hear four users at once.
    one, four, five = (report_time(settings, users, 96) for users in (1, 4, 5))
    assert one == four == five / 2 == pytest.approx(80 / 15.36e6)


def test_acknowledgements_are_charged():
    feedback = FeedbackChannel(link_settings(load_config("lab")), 0)
    feedback.acknowledge([UserReport(0, True, 10.0), UserReport(0, False, 10.0, 1), UserReport(1, True, 10.0)])
    assert (feedback.bits, feedback.air_time) == (3 + 2 * 8, pytest.approx(80 / 15.36e6))


def test_a_held_report_ages():
    keys = "processing.transfer=feedback", "frame.schedule=BGPGCD", "feedback.period=9", "sim.channel.doppler=3"
    frames = results(*SMALL, *keys, "sim.channel.redraw_every=0", "sim.channel.paths=24", frames=5)
    true, expected = decibels(np.array([(each.metrics.nmse, each.metrics.expected_nmse) for each in frames])).T
    assert expected[-1] > expected[0] + 10
    assert np.abs(true - expected).max() < 3


@pytest.mark.parametrize(
    "method",
    [
        ["processing.transfer=fused"],
        ["processing.transfer=feedback", "feedback.period=1"],
        ["processing.transfer=none", "sim.chains.random_phase=false", "sim.chains.gain_spread_db=0"],
    ],
    ids=["fused", "feedback", "none"],
)
def test_prediction_gains_rate_for_walkers_with_every_method(method):
    keys = *WALKING, *method, "sim.chains.delay_spread=0", "frame.schedule=BGPGCD"
    held, predicted = (
        np.mean([[block.spectral_efficiency for block in each.metrics.downlink] for each in frames[8:]])
        for frames in (results(*keys, f"processing.prediction={on}", preset="lab", frames=20) for on in ("no", "yes"))
    )
    assert predicted > 1.08 * held


def test_a_narrowband_transfer_is_predicted_at_the_antennas_that_only_transmit():
    keys = *SMALL, "processing.transfer=mnomp", "sim.channel.doppler=10", "sim.channel.redraw_every=0"
    keys += ("sim.burst_interval=4ms", "frame.access_period=100", "sim.snr_db=30")
    held, predicted = (
        np.mean([each.metrics.nmse for each in results(*keys, f"processing.prediction={on}", frames=10)[6:]])
        for on in ("no", "yes")
    )
    assert predicted < held / 3  # The two-way antennas alone are half of them.


def test_a_sounding_rides_in_the_downlinks_burst_and_serves_the_next_frame():
    frames = results(*STILL, "frame.schedule=BGPGDC", "feedback.period=2", preset="lab", frames=3)
    assert [letters(each)[-2:] for each in frames] == [["PG", "DC"], ["PG", "D"], ["PG", "DC"]]
    assert frames[0].metrics.nmse > 0.5
    assert frames[1].metrics.nmse < 0.01
    apart = results(*STILL, "frame.schedule=BGPGDC", "frame.riding_sounding=false", preset="lab", frames=1)
    assert letters(apart[0])[-2:] == ["D", "C"]


def test_a_steady_downlink_is_encoded_before_its_pilots(monkeypatch):
    running, events = experiment(*STILL, preset="lab"), []
    for number in range(5):
        running.run_frame(number)

    send, fire = StationFrame.send, running._transport.send
    monkeypatch.setattr(StationFrame, "send", lambda *given: events.append("encode") or send(*given))
    monkeypatch.setattr(running._transport, "send", lambda *given: events.append(given[2].direction) or fire(*given))
    running.run_frame(5)
    assert events == ["encode", "uplink", "downlink"]


def test_frames_that_overlap_deliver_as_much_and_come_in_order():
    keys = *STILL, "sim.burst_interval=2ms", "frame.data_symbols=6"
    runs = [results(*keys, f"processing.overlap={on}", preset="live", frames=8) for on in ("no", "yes")]
    in_turn, overlapped = (sum(block.delivered_bits for each in run for block in each.metrics.downlink) for run in runs)
    assert [each.metrics.frame for each in runs[1]] == list(range(8))
    assert overlapped > 0.85 * in_turn
    # A process stays taken until its acknowledgement comes.
    assert max(block.grant.process for each in runs[0] for block in each.metrics.downlink) == 7
    assert max(block.grant.process for each in runs[1] for block in each.metrics.downlink) > 7


def test_a_run_on_the_hosts_time_replays_exactly(tmp_path):
    keys = {"frame.data_symbols": 4, "sim.room.walkers": [0, 1, 2, 3]}
    live = testbed.run("live", 8, keys, record=tmp_path / "run")
    again = replay(tmp_path / "run")
    assert again["downlink_basis"] == "measured"
    assert (again["downlink"], again["transfer"]) == (live["downlink"], live["transfer"])
    assert live["gap_ms"] > live["latency_ms"]["median"] + 1.9


def test_a_burst_that_misses_its_time_is_counted(monkeypatch):
    running = experiment(*SMALL)
    running.run_frame(0)
    assert not running.run_frame(1).metrics.late
    monkeypatch.setattr(running._transport.clock, "lead", lambda label: 0.5e-3)  # The burst takes 1 ms.
    assert running.run_frame(2).metrics.late
