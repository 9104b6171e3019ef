import time

import numpy as np
import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.frame.bursts import Transmission
from testbed.radios.clock import Clock, open_clock
from tests.simulated import SMALL, experiment


def burst(label, length=1536):
    return Transmission(label, "uplink", (0,), np.zeros((1, length), np.complex64), (0,), (), False)


def test_a_simulated_frame_lasts_as_long_as_the_bursts_that_it_sent():
    running = experiment(*SMALL, "frame.access_period=100", "sim.burst_interval=20ms")
    times = [[capture.time for _, capture in running.run_frame(number).bursts] for number in range(3)]
    assert [len(each) for each in times] == [5, 2, 2]
    assert np.concatenate(times) == pytest.approx(0.02 * np.arange(9))


def test_a_short_frame_waits_for_the_frame_interval():
    running = experiment(*SMALL, "sim.frame_interval=50ms")
    assert [running.run_frame(number).bursts[0][1].time for number in (0, 1, 3)] == pytest.approx([0, 0.05, 0.15])


def test_the_hosts_clock_counts_its_work_the_air_and_the_latency_but_not_the_simulator(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    keys = {"sim.burst_interval": "host", "sim.radio_latency": "3 ms", "radio.sample_rate": 1.536e6}
    clock, starts = open_clock(load_config("paper", keys)), []
    for index, label in enumerate("PD"):
        now[0] += 0.005
        with clock.in_the_radios():
            starts.append(clock.start(0, index, burst(label)))
            now[0] += 7.0
            clock.started(burst(label), starts[-1])
    assert starts[1] - starts[0] == pytest.approx(0.001 + 0.005 + 0.003)


def test_a_lead_is_learnt_for_each_pair_of_bursts_and_ignores_one_stall():
    clock, now = Clock(), 0.0
    for wait in (0.004, 0.5, 0.004):
        for label, lead in (("P", 0.03), ("D", wait)):
            clock.started(burst(label), now := now + lead)
    assert clock.lead("P") == pytest.approx(0.03)
    clock.started(burst("P"), now + 0.03)
    assert clock.lead("D") == pytest.approx(0.004)


def test_a_latency_that_would_have_no_effect_is_refused():
    with pytest.raises(InputError, match="no effect"):
        load_config("paper", {"sim.radio_latency": "5 ms"})
