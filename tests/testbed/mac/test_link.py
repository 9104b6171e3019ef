"""Adaptation, HARQ and the lean frame in whole runs."""

import csv
import itertools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import testbed
from sim_backend.radios import simulated_radios
from testbed.cli.main import cli
from testbed.config import load_config
from testbed.config.derived import link_settings
from testbed.errors import FrameDropped, InputError
from testbed.mac.mcs import MCS_TABLE
from testbed.metrics.copies import Copies
from testbed.metrics.summary import Summary
from testbed.phy.air import AirInterface
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.recording import Recorder, Recording
from testbed.runs.experiment import Experiment
from testbed.traffic.carrying import Traffic
from tests.simulated import SMALL, experiment, figures

LEAN = (*SMALL, "frame.data_symbols=12", "frame.schedule=BPDDGPU", "processing.transfer=none")
WAYS = ("uplink", "downlink")


def both(**keys):
    return [f"{way}.{key}={value}" for way in WAYS for key, value in keys.items()]


def run(*overrides, frames):
    return figures(*LEAN, *overrides, preset="throughput", frames=frames)


def drop_frames(monkeypatch, now):
    """At their last burst, by when the users have the downlink."""
    uplink = AirInterface.uplink

    def failing(air, label, *rest):
        if "U" in label and now():
            raise FrameDropped("a node died")
        return uplink(air, label, *rest)

    monkeypatch.setattr(AirInterface, "uplink", failing)


def test_the_preset_delivers_what_its_frame_allows():
    result = figures(preset="throughput", frames=2)
    payload = 10 * 4 * 48 * 48 * 8 * 948 / 1024  # Users, slots, symbols, subcarriers, bits and the top rate.
    assert result["downlink"]["goodput"] * result["air_time_ms"] / 1e3 == pytest.approx(payload, rel=0.01)
    assert result["downlink"]["goodput"] > 400e6


def test_adaptation_meets_its_target_and_beats_a_fixed_scheme_in_the_middle_of_its_range():
    adaptive = run("sim.snr_db=0", frames=50)
    fixed = run("sim.snr_db=0", *both(modulation="16qam", code_rate="2/3"), frames=50)
    for way in WAYS:
        own = adaptive[way]
        assert 0.05 < own["first_try_block_error_rate"] < 0.15
        assert own["residual_block_error_rate"] == 0
        assert own["tries_per_block"] == pytest.approx(1 + own["first_try_block_error_rate"], abs=0.03)
        assert own["goodput"] > fixed[way]["goodput"]
        assert (fixed[way]["modulation"], fixed[way]["code_rate"]) == ("16qam", 2 / 3)


def test_a_receiver_takes_the_gain_of_its_symbols_from_their_tones():
    running = experiment(*LEAN, "sim.snr_db=0", "processing.estimator=ls", preset="throughput")
    blocks = running.run_frame(0).metrics.uplink
    # Noisy pilots would leave a gain near 1/2. At unit gain, the error's power is 1 / SINR.
    assert np.mean([block.error_power * block.sinr for block in blocks]) == pytest.approx(1, abs=0.1)


def test_adaptation_holds_its_target_with_slot_r_in_a_room_where_a_user_walks():
    overrides = ("frame.schedule=BPURDD", "processing.transfer=none", "sim.snr_db=5", *both(modulation="adaptive"))
    running = experiment(*overrides, preset="lab")
    frames = [running.run_frame(number).metrics for number in range(40)]
    for way in WAYS:
        blocks = [block for frame in frames for block in getattr(frame, way) if block.grant.attempt]
        first = [block for block in blocks if block.grant.attempt == 1]
        # The target leaves out the outages, in which a block gets 6 dB less than it needs.
        steered = [block for block in first if 10 * np.log10(block.sinr) > MCS_TABLE[block.grant.mcs] - 6]
        assert len(steered) > 0.9 * len(first)
        assert 0.05 < np.mean([not block.intact for block in steered]) < 0.15
        assert all(block.intact or block.will_repeat for block in blocks)


def test_harq_saves_the_blocks_that_one_try_loses():
    hard = ("sim.snr_db=3", *both(modulation="256qam", code_rate="5/6"))
    once, combined = run(*hard, *both(max_tries=1), frames=8), run(*hard, frames=8)
    for way in WAYS:
        assert once[way]["residual_block_error_rate"] == once[way]["block_error_rate"] > 0.8
        assert combined[way]["first_try_block_error_rate"] > 0.8
        assert combined[way]["residual_block_error_rate"] == 0


def test_a_lost_report_costs_one_repeat_and_nothing_else():
    running = experiment(*LEAN, "sim.snr_db=40", "feedback.loss_rate=0.3", preset="throughput")
    blocks = [block for number in range(12) for block in running.run_frame(number).metrics.downlink]
    repeats = [block for block in blocks if block.grant.attempt > 1]
    assert 0.15 < len(repeats) / len(blocks) < 0.45
    assert all(block.duplicate and not block.delivered_bits for block in repeats)
    assert all(block.intact for block in blocks)
    assert len({block.grant.mcs for block in blocks}) == 1


@pytest.mark.parametrize("max_tries", [1, 4])
def test_a_file_arrives_whole_and_once_through_lost_blocks_reports_and_frames(tmp_path, max_tries, monkeypatch):
    contents = np.random.default_rng(0).bytes(2500)
    (tmp_path / "file.bin").write_bytes(contents)
    files = f"payload.file={tmp_path / 'file.bin'}", f"payload.received={tmp_path / 'out'}"
    lossy = "sim.snr_db=0", "feedback.loss_rate=0.2", *both(bler_target=0.3, max_tries=max_tries)
    config = load_config("throughput", (*LEAN, *files, *lossy, f"processing.overlap={max_tries > 1}".lower()))
    traffic = Traffic(link_settings(config), config.traffic, received=config.payload.received)
    running = Experiment(config, DirectFleet(simulated_radios(build_world(config))), traffic=traffic)
    drop_frames(monkeypatch, lambda: next(bursts) % 5 == 1)
    bursts, copies, failed, dropped = itertools.count(), Copies(config), 0, 0
    for result in running.run_frames(range(60)):
        copies.add(result.metrics)
        failed += sum(not block.intact for block in result.metrics.downlink)
        dropped += result.metrics.dropped is not None
        if copies.finished:
            break
    assert failed > 5
    assert dropped > 1
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [contents] * 6


def test_a_run_ends_when_its_file_has_arrived_or_its_link_is_dead(tmp_path):
    (tmp_path / "file.bin").write_bytes(bytes(3000))
    overrides = (*LEAN, f"payload.file={tmp_path / 'file.bin'}")
    alive, dead = (testbed.run("throughput", overrides=(*overrides, f"sim.snr_db={snr}")) for snr in (30, -60))
    assert (len(alive["files"]), alive["frames"]["scheduled"]) == (6, 6)  # 528 bytes in each uplink slot.
    assert dead["frames"]["scheduled"] == 100
    assert "did not arrive whole" in dead["failures"][0]
    assert dead["downlink"]["block_error_rate"] == 1
    assert dead["downlink"]["tries_per_block"] is None


def test_a_run_ends_when_its_scheduler_starves_a_user(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.metrics.copies._PATIENCE", 4)
    (tmp_path / "file.bin").write_bytes(bytes(100))
    choice = "users.at_once=2", "users.scheduler=semi-orthogonal", "sim.channel.redraw_every=0"
    overrides = (*LEAN, *choice, "frame.schedule=BPD", "sim.snr_db=30", f"payload.file={tmp_path / 'file.bin'}")
    run = testbed.run("throughput", overrides=overrides)
    (starved,) = {0, 1, 2} - {copy["user"] for copy in run["files"]}
    assert run["frames"]["scheduled"] == 4 * 2  # Three users, two at a time, take two turns.
    assert f"users.scheduler does not serve the users [{starved}]" in run["failures"][0]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """With lost reports, a dropped frame, and a controller that starts the link again."""
    folder = tmp_path_factory.mktemp("harq") / "run"
    overrides = (*LEAN, "sim.snr_db=0", "feedback.loss_rate=0.2", *both(bler_target=0.3))
    running = experiment(*overrides, preset="throughput")
    summary, results = Summary(running.config), []
    with Recorder(folder, running.config) as recorder:
        for number in range(12):
            running = experiment(*overrides, preset="throughput") if number == 9 else running
            with pytest.MonkeyPatch.context() as patch:
                drop_frames(patch, lambda: len(results) == 4)
                results.append(running.run_frame(number))
            recorder.write(results[-1])
            summary.add(results[-1].metrics)
    return folder, results, summary.as_dict()


def test_a_recording_replays_to_the_same_figures_and_keeps_blocks_of_every_size(recorded):
    folder, results, live = recorded
    replayed = testbed.replay(folder)
    assert live["downlink"]["tries_per_block"] > 1.2
    for key in ("uplink", "downlink", "users", "air_time_ms"):
        assert replayed[key] == live[key]
    stored = Recording(folder).result(7).downlink_blocks
    assert len({len(block.sent) for block in stored}) > 1
    for block, original in zip(stored, results[7].downlink_blocks, strict=True):
        assert block.metrics == original.metrics
        np.testing.assert_array_equal(block.sent, original.sent)


def test_a_worse_receiver_in_a_replay_loses_the_blocks_that_were_never_repeated(recorded):
    folder, _, live = recorded
    worse = testbed.replay(folder, ["array.receivers=6"])["uplink"]
    assert worse["residual_block_error_rate"] > 0.5 > 0.05 > live["uplink"]["residual_block_error_rate"]
    assert (worse["modulation"], worse["code_rate"]) == (live["uplink"]["modulation"], live["uplink"]["code_rate"])


def test_the_table_and_the_report_show_each_users_scheme(recorded, tmp_path):
    folder, results, live = recorded
    for command, name in (("export", "blocks.csv"), ("report", "report.html")):
        assert CliRunner().invoke(cli, [command, str(folder), "--out", str(tmp_path / name)]).exit_code == 0
    first, grant = next(csv.DictReader((tmp_path / "blocks.csv").open())), results[0].metrics.uplink[0].grant
    assert (first["modulation"], float(first["code_rate"])) == (grant.mcs.modulation, grant.mcs.code_rate)
    own = live["users"][0]["downlink"]
    assert f"{own['modulation']} at {own['code_rate']:.2f}" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("mcs", "cause"), [({"bits_per_symbol": 3}, r"frames\.jsonl.*damaged"), ({"code_rate": 0.9}, "not fit")]
)
def test_a_damaged_grant_is_named(recorded, tmp_path, mcs, cause):
    shutil.copytree(recorded[0], tmp_path / "run")
    index = tmp_path / "run" / "frames.jsonl"
    entry, *rest = index.read_text().splitlines()
    entry = json.loads(entry)
    entry["metrics"]["uplink"][0]["grant"]["mcs"] |= mcs
    index.write_text("\n".join([json.dumps(entry), *rest, ""]))
    with pytest.raises(InputError, match=cause):
        testbed.replay(tmp_path / "run")


def test_only_those_who_need_it_go_through_access_between_periods():
    running = experiment(*LEAN, "frame.access_period=6", *both(modulation="256qam"), preset="throughput")
    asked = []
    for number in range(8):
        if number == 1:  # User 2's clock jumps by half a symbol.
            sync = running.link._terminals.sync
            sync[2] = replace(sync[2], arrival=sync[2].arrival + 30)
        bursts = running.run_frame(number).bursts
        asked.append([user for sent, _ in bursts if "request" in sent.label for user in sent.senders])
    assert asked == [[0, 1, 2], [], [], [2], [], [], [0, 1, 2], []]


def test_shared_pilots_and_tight_margins_save_their_samples_and_cost_no_sinr():
    def downlink(*overrides):
        result = experiment(*LEAN, "frame.schedule=BPDDDD", *overrides, preset="throughput").run_frame(0)
        return result.bursts[-1][0].slots, np.mean([block.sinr for block in result.metrics.downlink])

    wide, wide_sinr = downlink("frame.shared_pilots=false", "frame.tight_margins=false")
    lean, lean_sinr = downlink()
    assert [span.length // 80 for span in wide + lean] == [14, 14, 14, 14, 14, 12, 12, 12]
    assert wide[0].start == 64
    assert 8 < lean[0].start <= 8 + 16 + 1  # The clocks are off by up to 8 samples, and the prefix is the guard.
    assert lean_sinr == pytest.approx(wide_sinr, rel=0.1)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["uplink.code=convolutional"], "needs the LDPC code"),
        (["uplink.code=convolutional", "uplink.modulation=qpsk", "uplink.code_rate=0.3"], 'or set code = "ldpc"'),
        (["uplink.code_rate=0.99"], "code_rate"),
        (["uplink.modulation=qpsk", "uplink.code_rate=0.01"], r"Raise frame\.data_symbols"),
    ],
)
def test_a_scheme_that_cannot_work_is_refused_with_the_fix(overrides, cause):
    with pytest.raises(InputError, match=cause):
        experiment(*LEAN, *overrides, preset="throughput")
