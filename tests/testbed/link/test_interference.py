"""Whole runs in a band that is not clean, and what their warnings say."""

import numpy as np
import pytest

from benchmarks.board_timing import in_this_process
from sim_backend import radios
from sim_backend.chains import Chains
from sim_backend.noise import complex_normal
from testbed import load_config
from testbed.metrics.summary import Summary
from testbed.runs.experiment import Experiment
from tests.boards import needs_libiio, small
from tests.simulated import SMALL, experiment, figures

SPACING = 240e3
CABLE = ("array.antennas=1", "array.receivers=1", "users.count=1", "processing.transfer=none", "sim.snr_db=25")
CABLE += ("sim.channel.paths=1", "sim.channel.line_of_sight=true", "sim.channel.redraw_every=0")
CABLE += ("uplink.modulation=adaptive", "downlink.modulation=adaptive")
WAYS = ("uplink", "downlink")


def said(run):
    return " ".join(warning["text"] for warning in run["warnings"])


def shares(run, clean, figure="goodput"):
    return np.array([run[way][figure] / clean[way][figure] for way in WAYS])


@pytest.fixture(scope="module")
def cable():
    return figures(*CABLE, frames=30)


@pytest.mark.parametrize(("place", "named"), [(10, "+2.40 MHz"), (10.5, "+2.52 MHz"), (-3.25, "-0.78 MHz")])
def test_a_tone_on_or_between_subcarriers_costs_under_a_tenth_and_is_named(cable, place, named):
    run = figures(*CABLE, f"sim.interference=[{{level_db=-15,offset={place * SPACING}}}]", frames=30)
    assert shares(run, cable).min() > 0.9
    assert said(run).count(f"tone at {named}") == len(run["warnings"]) == 2
    assert not cable["warnings"]


def test_a_band_of_noise_costs_little_more_than_its_subcarriers(cable):
    band = f"sim.interference=[{{level_db=-15,offset={10 * SPACING},bandwidth={2 * SPACING}}}]"
    run = figures(*CABLE, band, frames=30)
    # Taken for white, it would leave 14.6 dB of 25, and 0.58 of the rate.
    assert shares(run, cable).min() > 0.72
    assert "more noise around +2.40 MHz" in said(run)


@pytest.mark.parametrize(
    ("radio", "samples", "words"),
    [(None, slice(None), "burst of interference"), ("array", slice(64, 400), "pilots arrived far noisier")],
    ids=["whole frames", "pilots only"],
)
def test_bursts_in_a_tenth_of_the_frames_cost_little_more_than_those_frames(radio, samples, words, monkeypatch):
    still, received_by = ("sim.room.walkers=[]", "seed=3"), radios._Medium.received_by
    clean, rng = figures(*still, preset="lab", frames=30), np.random.default_rng(0)

    def hit(medium, name, burst):
        heard = received_by(medium, name, burst)
        if burst.frame % 10 == 5 and (radio is None or (name == radio and burst.index > 2)):
            heard[:, samples] += (0.2 if name == "array" else 0.09) * complex_normal(rng, heard[:, samples].shape)
        return heard

    monkeypatch.setattr(radios._Medium, "received_by", hit)
    run = figures(*still, preset="lab", frames=30)
    assert shares(run, clean).min() > 0.8
    assert words in said(run)
    assert "slow the users down" not in said(run)


def test_simulated_users_leaks_are_cancelled():
    keys = (*SMALL, "sim.frequency_offset_ppm=25", "frame.schedule=BGPUNGD")
    clean, run = figures(*keys), figures(*keys, "sim.user_chains.leak_db=-26", "sim.chains.leak_db=-26")
    assert [run[way]["sinr_db"] for way in WAYS] == pytest.approx([clean[way]["sinr_db"] for way in WAYS], abs=1)
    assert "tone" not in said(run)


@needs_libiio
def test_the_data_sheets_leak_at_25_ppm_costs_boards_under_2_db():
    def sinr_db(leak):
        keys = {"emulator.oscillator_ppm": 25, "emulator.carrier_leak": leak, "sim.channel.user_angles_deg": [0]}
        config = load_config("pluto-emulated", small() | keys | {"boards.array.reference": "shared"})
        with in_this_process(config) as fleet:
            running, summary = Experiment(config, fleet), Summary(config)
            for number in range(3):
                summary.add(running.run_frame(number).metrics)
        return [summary.as_dict()[way]["sinr_db"] for way in WAYS]

    assert sinr_db(True) == pytest.approx(sinr_db(False), abs=2)


@pytest.mark.parametrize(
    ("side", "chain", "gain", "words"),
    [
        ("transmit", 5, 0.03, "transmitter of antenna 5 is dead, or far weaker"),
        ("receive", None, 0.0, "receiver of antenna {} is dead"),
        ("receive", None, 10.0, "receiver of antenna {} clips"),
    ],
)
def test_a_dead_weak_or_clipping_antenna_is_named(side, chain, gain, words, monkeypatch):
    chain, build = chain or load_config("lab").receive[2], Chains.__init__

    def broken(chains, world, own_side, end="array", *chips):
        build(chains, world, own_side, end, *chips)
        if (own_side, end) == (side, "array"):
            chains._gain[chain] *= gain

    monkeypatch.setattr(Chains, "__init__", broken)
    assert words.format(chain) in " ".join(experiment(preset="lab").run_frame(0).metrics.warnings)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["sim.converter_bits=5"], "ADCs use only a few of their levels"),
        (["sim.chains.adc_bits=1"], "array's ADCs use only a few of their levels"),
        (
            ["sim.channel.paths=1", "sim.channel.line_of_sight=true", "sim.channel.user_angles_deg=[10,-30,10]"],
            "Users 0 and 2 have nearly the same channel",
        ),
    ],
)
def test_warnings_name_the_true_cause(keys, words):
    text = said(figures(*SMALL, *keys, frames=3))
    assert words in text
    assert not [guess for guess in ("slow the users down", "Calibrate", "too weak", "interference") if guess in text]


@pytest.mark.parametrize("keys", [["users.count=1"], ["users.count=2"], ["sim.snr_db=70"], ["sim.snr_db=0"]])
def test_a_healthy_link_in_a_clean_band_gets_no_such_warning(keys):
    text = said(figures(*SMALL, "frame.schedule=BGPUNGCD", "sim.channel.delay_spread=30ns", *keys, frames=10))
    assert not [word for word in ("tone", "noise around", "interference", "weaker", "levels") if word in text]
