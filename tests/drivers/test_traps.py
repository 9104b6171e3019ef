import sys
import time

import numpy as np
import pytest

from drivers import Burst, RadioError
from drivers.boards import open_board
from drivers.boards.connection import Connection
from testbed import InputError, load_config
from tests.boards import emulated, needs_libiio, small

pytestmark = needs_libiio


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"radio.carrier": 5.8e9}, "radio.carrier is 5.8e.09, but the board takes"),
        ({"radio.bandwidth": 30e6}, "silently took 2e.07"),
        ({"radio.sample_rate": 40e6}, "radio.sample_rate"),
        ({"radio.rx_gain_db": 73}, "takes -3 to 71"),
        ({"emulator.faults": "old-firmware:array"}, "no usable TDD engine"),
    ],
)
def test_what_a_board_cannot_do_is_named_and_leaves_it_silent(overrides, words):
    with emulated(small() | overrides) as (config, bench):
        with pytest.raises(RadioError, match=words):
            open_board(config.radio, config.boards[0])
        assert bench.boards[0].silent


def test_gain_comes_last_and_survives_a_change_of_band(monkeypatch):
    with emulated(small() | {"radio.carrier": 900e6, "radio.sample_rate": 1e6}) as (config, bench):
        board, writes, write = bench.boards[0], [], bench.boards[0].write
        monkeypatch.setattr(board, "write", lambda *step: writes.append(step) or write(*step))
        radio = open_board(config.radio, config.boards[0])
        tuning = [step[1:] for step in writes if step[0] == 0]
        assert np.allclose(abs(board.gain(transmit=False)), 10 ** (30 / 20))
        radio.close()
    assert tuning[0] == ("OUTPUT voltage0", "hardwaregain", "-89.75")
    assert tuning[-1] == ("OUTPUT voltage1", "hardwaregain", "-40.0")
    assert not board.gated


def test_full_scale_does_not_wrap_an_idle_chain_stays_idle_and_no_tone_follows():
    with emulated(small(trigger=False)) as (config, bench):
        radio, board = open_board(config.radio, config.boards[0]), bench.boards[0]
        radio.arm(Burst(0, 0, 8, np.full((1, 8), 1 - 1j, np.complex64), (1,), repeat=True))
        sent = board.transmit_buffer
        radio.collect()
        after = board.emission(0).samples
        radio.close()
    assert sent.tolist() == [[0] * 8, [2047 / 2048 - 1j] * 8]
    assert not after.any()


def test_plain_pyadi_gets_stale_blocks_and_a_new_phase_after_a_retune():
    with emulated(small(trigger=False)) as (config, bench):
        near, far = (Connection(board).sdr for board in config.boards)
        near.tx_hardwaregain_chan0, near.tx_hardwaregain_chan1, near.tx_cyclic_buffer = -40, -89, True
        far.gain_control_mode_chan0, far.rx_hardwaregain_chan0, far.rx_enabled_channels = "manual", 30, [0]
        quiet = np.var(far.rx())
        near.tx([np.full(64, 8000 + 0j)] * 2)
        assert [np.var(far.rx()) > 10 * quiet for _ in range(5)] == [False] * 4 + [True]
        near.tx_destroy_buffer()
        far.rx_destroy_buffer()
        before = bench.boards[0].gain(transmit=True)
        near.tx_lo = 2_450_000_000
        assert not np.allclose(np.angle(bench.boards[0].gain(transmit=True)), np.angle(before))


def test_no_board_is_reached_without_a_whole_uri_a_carrier_and_a_limit(monkeypatch):
    config = load_config("pluto-emulated")
    monkeypatch.setattr("iio.Context", lambda *_: pytest.fail("it tried to connect"))
    for uri in (None, "", "ip:"):
        with pytest.raises(RadioError, match="whole uri"):
            open_board(config.radio, config.boards[0].model_copy(update={"uri": uri}))
    for preset, overrides in [("pluto-array", {}), ("pluto-emulated", {"radio.tx_gain_db": -10})]:
        with pytest.raises(InputError, match="max_tx_gain_db"):
            load_config(preset, overrides)


def test_a_missing_libiio_names_the_command(monkeypatch):
    config = load_config("pluto-emulated")
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(RadioError, match="apt-get install libiio0"):
        open_board(config.radio, config.boards[0])


def test_libiio_1_is_refused(monkeypatch):
    config = load_config("pluto-emulated")
    monkeypatch.setattr("iio.version", (1, 0, ""))
    with pytest.raises(RadioError, match="cuts cyclic buffers short"):
        open_board(config.radio, config.boards[0])


def test_a_buffer_with_another_owner_and_a_repeated_capture_are_named(monkeypatch):
    with emulated(small(trigger=False)) as (config, bench):
        radio, listen = open_board(config.radio, config.boards[0]), Burst(0, 0, 8, capture=8)
        other = Connection(config.boards[0]).sdr
        other.rx()
        radio.arm(listen)
        with pytest.raises(RadioError, match="Another program holds"):
            radio.collect()
        other.rx_destroy_buffer()
        monkeypatch.setattr(bench, "capture", lambda board, count: np.full((2, count), 0.25 + 0j))
        radio.arm(listen)
        radio.collect()
        radio.arm(listen)
        with pytest.raises(RadioError, match="same capture twice"):
            radio.collect()
        radio.close()


def test_a_board_is_silenced_although_a_time_out_left_its_replies_out_of_step(monkeypatch):
    with emulated(small(trigger=False)) as (config, bench):
        radio, board, read = open_board(config.radio, config.boards[0]), bench.boards[0], bench.boards[0].read
        radio.arm(Burst(0, 0, 8))
        radio._connection.context.set_timeout(100)
        with monkeypatch.context() as slow:
            slow.setattr(board, "read", lambda *step: time.sleep(0.5) or read(*step))
            with pytest.raises(RadioError, match="board array"):
                radio.collect()
        assert not board.silent
        radio.close()
        assert board.silent


def test_closing_leaves_no_buffer_for_the_garbage_collector():
    with emulated(small()) as (config, bench):
        radio = open_board(config.radio, config.boards[0])
        radio.arm(Burst(0, 0, 8, np.zeros((1, 8), np.complex64), (0,), capture=8))
        assert len(bench.boards[0].open_buffers) == 2
        radio.close()
        assert not bench.boards[0].open_buffers


def test_each_board_gets_the_writes_for_its_own_trigger_engine():
    with emulated(small()) as (config, bench):
        radios = [open_board(config.radio, board) for board in config.boards]
        assert [board.drives_trigger for board in bench.boards] == [True, False]
        radios[0].close()
        assert [board.gated for board in bench.boards] == [False, False]
        radios[1].arm(Burst(0, 0, 8))
        assert [board.gated for board in bench.boards] == [False, True]
        radios[1].close()
