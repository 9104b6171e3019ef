"""Users with two antennas, through whole frames."""

import numpy as np
import pytest

import testbed
from tests.boards import emulated, needs_libiio
from tests.simulated import experiment

SMALL = ("array.antennas=8", "array.receivers=8", "users.count=2", "users.antennas=2", "processing.transfer=none")
ADAPTIVE = ("downlink.modulation=adaptive", "sim.channel.redraw_every=0")
BEAMS = np.fft.fft(np.eye(8))
"""Channels that are at right angles, each with a gain of 1 at every antenna."""


def sinr_db(blocks):
    return 10 * np.log10([block.sinr for block in blocks])


@pytest.fixture
def playing(tmp_path):
    def playing(channels, *keys):
        np.save(tmp_path / "h.npy", channels)
        return experiment(
            *SMALL, f"sim.channel.file={tmp_path / 'h.npy'}", "sim.channel.axes=user,user-antenna,antenna", *keys
        )

    return playing


def test_a_second_antenna_that_hears_the_same_gains_3_db(playing):
    twice = BEAMS[:2, None] * np.array([[1], [1j]])
    one, two = (playing(twice, f"users.antennas={count}", "sim.snr_db=5").run_frame(0) for count in (1, 2))
    assert np.allclose(sinr_db(one.metrics.downlink), 5 + 9, atol=1)
    assert np.allclose(sinr_db(two.metrics.downlink), 5 + 9 + 3, atol=1)
    assert np.allclose(sinr_db(two.metrics.uplink), 5 + 9, atol=1.5)


def test_two_streams_carry_twice_the_bits_each_at_the_gain_of_its_beam(playing):
    one, two = (playing(BEAMS[:4].reshape(2, 2, 8), f"users.streams={n}", "sim.snr_db=15").run_frame(0) for n in (1, 2))
    assert np.allclose(sinr_db(two.metrics.downlink), 15 + 9, atol=1.5)
    assert [block.bits for block in two.metrics.downlink] == [2 * block.bits for block in one.metrics.downlink]
    assert all(block.delivered_bits for block in two.metrics.downlink)
    assert (len(one.weights), len(two.weights), len(two.true_channel)) == (2, 4, 4)


def test_auto_gives_two_streams_only_to_the_user_whose_channel_has_room_for_them(playing):
    blocks = playing(BEAMS[[0, 1, 2, 2]].reshape(2, 2, 8), "users.streams=auto").run_frame(0).metrics.downlink
    assert [(block.grant.mcs.rank, block.intact) for block in blocks] == [(2, True), (1, True)]


def test_a_user_is_served_though_one_of_its_antennas_hears_nothing(playing):
    metrics = playing(BEAMS[:4].reshape(2, 2, 8) * [[[1], [0]], [[0], [1]]], "users.streams=auto").run_frame(0).metrics
    assert (metrics.missed, [block.intact for block in metrics.downlink]) == ([], [True, True])


@pytest.mark.parametrize(
    "keys",
    [
        ("sim.channel.model=cdl", "sim.cdl.profile=B", "array.polarisations=2", "users.streams=2"),
        ("sim.free_running=true", "frame.schedule=BGPNGD", "sim.channel.paths=8", "users.streams=2"),
        ("processing.transfer=feedback", "frame.schedule=BGCGD", "sim.channel.paths=8", "users.streams=2"),
        ("frame.schedule=BGPUNGRD", "users.at_once=1", "users.scheduler=semi-orthogonal", "sim.channel.paths=8"),
        ("calibration.method=probe", "sim.chains.random_phase=true", "frame.schedule=BGPLUNGD", "users.antennas=4"),
        ("sim.channel.model=room", "processing.transfer=fused", "frame.schedule=BGPUNGCD", "users.streams=auto"),
    ],
)
def test_the_link_gets_the_sinr_that_it_predicts(keys):
    running = experiment(*SMALL, *ADAPTIVE, *keys)
    blocks = [block for frame in range(3) for block in running.run_frame(frame).metrics.downlink]
    predicted = 10 * np.log10([block.predicted_sinr for block in blocks])
    assert min(sinr_db(blocks)) > 12
    assert np.mean(sinr_db(blocks) - predicted) == pytest.approx(0, abs=3)
    assert any(block.intact for block in blocks)
    assert all(block.intact for block in blocks if block.grant.attempt > 1)


def test_one_antenna_cannot_take_two_streams():
    with pytest.raises(testbed.InputError, match="set antennas = 2"):
        testbed.load_config("paper", {"users.streams": "auto"})


def test_a_run_of_two_streams_replays_to_the_same_figures(tmp_path):
    keys = (*SMALL, *ADAPTIVE, "users.streams=auto", "sim.channel.paths=8", "frame.schedule=BGPUNGCRD")
    live = testbed.run("paper", 3, keys, record=tmp_path / "run")
    replayed = testbed.replay(tmp_path / "run")
    for figure in ("sum_se", "goodput", "block_error_rate"):
        assert replayed["downlink"][figure] == pytest.approx(live["downlink"][figure], rel=1e-3)


@needs_libiio
@pytest.mark.parametrize("trigger", ["follower", "none"])
def test_one_board_of_two_chains_is_a_user_of_two_streams(trigger):
    keys = {"users.count": 1, "users.antennas": 2, "users.streams": 2, "downlink.modulation": "qpsk"}
    keys |= {"boards.users.chains": ["user 0", "user 0"], "boards.users.trigger": trigger}
    keys |= {"sim.channel.paths": 8, "processing.transfer": "none"}
    with emulated(keys) as (config, _):
        frames = []
        testbed.run(config, 2, on_frame=frames.append)
    blocks = [block for frame in frames for block in frame.metrics.downlink]
    assert [(block.grant.mcs.rank, block.intact) for block in blocks] == [(2, True)] * 2
