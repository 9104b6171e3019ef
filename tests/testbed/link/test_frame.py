from dataclasses import replace

import numpy as np
import pytest

from sim_backend.radios import simulated_radios
from testbed.config.derived import frame_timeline
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.runs.experiment import Experiment
from tests.simulated import SMALL, experiment, figures

ONE_PATH = ("users.count=1", "sim.channel.paths=1", "sim.channel.line_of_sight=true")


def test_one_user_gets_the_array_gain_of_theory():
    run = figures(*ONE_PATH, "sim.snr_db=5", frames=10)
    assert run["uplink"]["sinr_db"] == pytest.approx(5 + 10 * np.log10(32), abs=0.4)
    assert run["downlink"]["sinr_db"] == pytest.approx(5 + 10 * np.log10(128), abs=0.4)


def test_transfer_beats_the_baseline_and_auto_beats_mnomp():
    none, mnomp, auto = (figures("sim.snr_db=10", f"processing.transfer={m}") for m in ("none", "mnomp", "auto"))
    assert none["downlink"]["sum_se"] + 12 < mnomp["downlink"]["sum_se"] < auto["downlink"]["sum_se"]
    assert none["transfer"]["nmse_db"] == pytest.approx(10 * np.log10(1 - 32 / 128), abs=0.2)


def test_link_fails_visibly_at_minus_25_db():
    run = figures("sim.snr_db=-25")
    assert run["frames"]["completed"] == 4
    assert run["downlink"]["ber"] > 0.3
    assert run["downlink"]["block_error_rate"] == 1
    assert "not synchronised" in run["warnings"][0]["text"]


@pytest.mark.parametrize(
    "overrides",
    [
        "downlink.modulation=256-QAM uplink.modulation=64qam downlink.code_rate=5/6 sim.snr_db=30",
        "processing.detector=lmmse processing.precoder=rzf processing.estimator=lmmse",
        "processing.detector=mrc processing.precoder=mrt processing.estimator=ls users.count=1",
        "frame.schedule=PPUUGDD frame.pilot_comb=4 sim.channel.delay_spread=60ns",
        "frame.schedule=BGPUGDGUGD frame.fft_size=256 frame.pilot_comb=2 processing.estimator=ls",
        "sim.frequency_offset_ppm=45 sim.timing_offset=60 sim.channel.doppler=5",
        "sim.free_running=true users.uplink=[1]",
        "array.rows=4 array.spacing=0.7 array.selection=designed",
        "frame.schedule=BGPUGCD processing.transfer=feedback,mnomp,none",
    ],
)
def test_every_block_arrives(overrides):
    run = figures(*SMALL, *overrides.split(), frames=3)
    assert run["uplink"]["block_error_rate"] == run["downlink"]["block_error_rate"] == 0


def test_a_user_that_misses_the_beacon_sits_out_and_the_rest_go_on():
    class Deaf(DirectFleet):
        def fire(self, bursts):
            captures = super().fire(bursts)
            heard = captures["terminals"]
            return captures | {"terminals": replace(heard, samples=heard.samples * np.float32([[1], [0], [1]]))}

    config = experiment(*SMALL).config
    metrics = Experiment(config, Deaf(simulated_radios(build_world(config)))).run_frame(0).metrics
    assert metrics.missed == [1]
    assert [block.delivered_bits > 0 for block in metrics.uplink + metrics.downlink] == [True, False, True] * 2


@pytest.mark.parametrize("scheduler", ["round-robin", "proportional-fair", "semi-orthogonal"])
def test_schedulers_serve_two_at_once_and_everyone_in_time(scheduler):
    run = figures(*SMALL, "users.count=4", "users.at_once=2", f"users.scheduler={scheduler}", frames=10)
    assert run["downlink"]["blocks"] == run["uplink"]["blocks"] == 20
    assert all(user["downlink"]["blocks"] for user in run["users"])


def test_the_two_directions_serve_their_own_users():
    metrics = experiment(*SMALL, "users.uplink=[0]", "users.downlink=[1,2]").run_frame(0).metrics
    assert [[block.user for block in blocks] for blocks in (metrics.uplink, metrics.downlink)] == [[0], [1, 2]]


@pytest.mark.parametrize(
    "overrides", [("processing.transfer=dft",), ("processing.transfer=mnomp", "array.receivers=16")]
)
def test_sounding_measures_the_true_nmse(overrides):
    transfer = figures("frame.schedule=BGPGCD", *overrides, frames=8)["transfer"]
    assert transfer["sounding_nmse_db"] < transfer["nmse_db"]
    assert transfer["measured_nmse_db"] == pytest.approx(transfer["nmse_db"], abs=1)


def test_the_seed_alone_decides_a_run():
    first, again, other = (figures(*SMALL, f"seed={seed}", frames=2)["downlink"] for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("free", ["false", "true"])
def test_the_drawn_frame_lasts_as_long_as_the_real_one(free):
    running = experiment(*SMALL, f"sim.free_running={free}", "users.uplink=[0]", preset="impaired")
    assert running.run_frame(0).metrics.air_time == pytest.approx(frame_timeline(running.config).air_time)


@pytest.mark.parametrize(
    "overrides",
    [
        "sim.free_running=true users.uplink=[0]",
        "sim.burst_interval=0.1 frame.schedule=PGD",
        "sim.burst_interval=5ms frame.schedule=BGLPGCD calibration.method=probe calibration.positions=2",
    ],
)
def test_simulated_time_never_runs_backwards(overrides):
    times = []

    class Timed(DirectFleet):
        def fire(self, bursts):
            captures = super().fire(bursts)
            times.append(captures["array"].time)
            return captures

    config = experiment(*SMALL, *overrides.split()).config
    running = Experiment(config, Timed(simulated_radios(build_world(config))))
    for number in range(3):
        running.run_frame(number)
        running.calibrator.invalidate()
    assert np.diff(times).min() > 0
