import re
import socket
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from drivers import Burst, RadioError
from drivers.boards import mute_board, open_board, release_board
from drivers.boards.connection import Connection
from sim_backend.emulator.engine import RECEIVE
from testbed import InputError, load_config
from tests.boards import PAIR, emulated, needs_libiio, small

pytestmark = needs_libiio
ZEROS = np.zeros((1, 64), np.complex64)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (PAIR | {"radio.carrier": 5.8e9}, "radio.carrier is 5.8e.09, but the board takes"),
        (PAIR | {"radio.bandwidth": 30e6}, "silently took 2e.07"),
        ({"radio.sample_rate": 40e6}, "radio.sample_rate"),
        ({"radio.rx_gain_db": 73}, "takes -3 to 71"),
        ({"emulator.faults": "old-firmware:array"}, "no usable TDD engine"),
        ({"emulator.faults": "old-engine:array"}, "no usable TDD engine"),
        ({"emulator.faults": "no-trigger-pin:array"}, "no GPIO pin phaser_enable"),
        (small("fmcomms5", False) | {"radio.carrier": 5.8e9, "radio.rx_gain_db": 65}, "takes -10 to 62"),
        (small("fmcomms2", False) | {"radio.carrier": 60e6}, "takes 7e.07 to 6e.09"),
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
        tuning = [step[1:] for step in writes if step[0] is board.chips[0]]
        assert np.allclose(abs(board.receive_gain()), 10 ** (30 / 20), rtol=1e-3)
        radio.close()
    assert tuning[0] == ("OUTPUT voltage0", "hardwaregain", "-89.75")
    assert tuning[-1] == ("OUTPUT voltage1", "hardwaregain", "-40.0")
    assert not board.gated(RECEIVE)


def test_full_scale_does_not_wrap_an_idle_chain_stays_idle_and_no_tone_follows():
    with emulated(small("fmcomms2", trigger=False)) as (config, bench):
        radio, board = open_board(config.radio, config.boards[0]), bench.boards[0]
        radio.arm(Burst(0, 0, 8, np.full((1, 8), 1 - 1j, np.complex64), (1,), repeat=True))
        sent = board.emissions()[0].source.samples
        radio.collect()
        stopped = board.emissions()[0].source
        radio.close()
    assert sent.tolist() == [[0] * 8, [2047 / 2048 - 1j] * 8]
    assert stopped is board.emissions()[0].source is None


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
    with pytest.raises(RadioError, match=r"cuts cyclic buffers short.*conda install -c conda-forge libiio=0\.26"):
        open_board(config.radio, config.boards[0])


def test_the_binding_for_libiio_1_names_the_command_for_this_interpreter(monkeypatch):
    config = load_config("pluto-emulated")
    monkeypatch.setitem(sys.modules, "adi", None)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [SimpleNamespace(version="1.0")])
    with pytest.raises(RadioError, match=re.escape(f"{sys.executable} -m pip install pylibiio==0.25")):
        open_board(config.radio, config.boards[0])


def test_libiio_0_23_is_told_that_it_cannot_reach_a_port(monkeypatch):
    with emulated(small()) as (config, _):
        monkeypatch.setattr("iio.version", (0, 23, ""))
        with pytest.raises(RadioError, match=r"0\.23 cannot reach an address with a port.*conda install"):
            open_board(config.radio, config.boards[0])


def test_a_buffer_with_another_owner_and_a_repeated_capture_are_named(monkeypatch):
    with emulated(small(trigger=False)) as (config, bench):
        radio, listen = open_board(config.radio, config.boards[0]), Burst(0, 0, 8, capture=8)
        other = Connection(config.boards[0]).pyadi()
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


def test_closing_leaves_no_buffer_for_the_garbage_collector():
    with emulated(small()) as (config, bench):
        radio = open_board(config.radio, config.boards[0])
        radio.arm(Burst(0, 0, 8, np.zeros((1, 8), np.complex64), (0,), capture=8))
        assert len(bench.boards[0].open_buffers) == 2
        radio.close()
        assert not bench.boards[0].open_buffers


def test_each_board_gets_the_writes_for_its_own_trigger_engine():
    with emulated(small() | {"emulator.faults": "clone:far"}) as (config, bench):
        radios = [open_board(config.radio, board) for board in config.boards]
        assert [board.pin_edge() is not None for board in bench.boards] == [True, False]
        assert radios[1].info.details["fw_version"] == "tezuka-0.1.9"
        radios[0].close()
        assert [board.gated(RECEIVE) for board in bench.boards] == [False, False]
        radios[1].arm(Burst(0, 0, 8))
        assert [board.gated(RECEIVE) for board in bench.boards] == [False, True]
        radios[1].close()


def test_an_address_that_never_answers_is_not_taken_for_a_missing_trigger():
    config = load_config("pluto-emulated")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        board = config.boards[0].model_copy(update={"uri": f"ip:127.0.0.1:{mute.getsockname()[1]}"})
        with pytest.raises(RadioError, match="does not answer; check its uri"):
            open_board(config.radio, board)


@pytest.mark.parametrize("burst", [Burst(0, 0, 64, capture=64), Burst(0, 0, 64, ZEROS, (0,))], ids=["capture", "send"])
def test_a_missing_trigger_is_named(burst):
    with emulated(small()) as (config, bench), closing(open_board(config.radio, config.boards[1])) as radio:
        bench.boards[1].timeout = 0.05
        radio.arm(burst)
        with pytest.raises(RadioError, match="No trigger came"):
            radio.collect()


def test_a_burst_that_was_given_up_is_never_sent():
    with emulated(small()) as (config, bench), closing(open_board(config.radio, config.boards[0])) as radio:
        radio.arm(Burst(0, 0, 64, ZEROS + 0.5, (0,)))
        radio.arm(Burst(0, 1, 64))
        radio.trigger()
        assert bench.boards[0].emissions()[0].source is None


def test_a_long_repeating_burst_ends_before_the_next_is_armed():
    slow = small() | {"radio.sample_rate": 1e6}
    with emulated(slow) as (config, bench), closing(open_board(config.radio, config.boards[0])) as radio:
        for _ in range(2):  # Each frame takes 0.2 s, and an engine that is enabled within it runs on.
            radio.arm(Burst(0, 0, 200_000, repeat=True))
            assert not bench.boards[0].engine.running
            radio.trigger()
            radio.collect()


def test_the_image_and_the_leak_are_trimmed_at_the_carrier():
    with emulated(small() | {"radio.carrier": 900e6}) as (config, bench):
        chip = bench.boards[0].chips[0]
        at_boot = chip.image_and_leak()[0]
        with closing(open_board(config.radio, config.boards[0])):
            assert (chip.image_and_leak()[0], chip.read("", "calib_mode")) == (at_boot, "manual_tx_quad")


def test_an_fmcomms5_is_synchronised_as_adi_does_it(monkeypatch):
    with emulated(small("fmcomms5", False) | {"radio.carrier": 5.8e9}) as (config, bench):
        board, steps, write = bench.boards[0], [], bench.boards[0].write
        monkeypatch.setattr(board, "write", lambda *step: steps.append((*step, time.monotonic())) or write(*step))
        assert board.lag(board.chips[1])
        with closing(open_board(config.radio, config.boards[0])):
            assert not board.lag(board.chips[1])
            assert board.chips[0].rate == board.chips[1].rate == 7.68e6
    chips, _, _, numbers, times = zip(*(step for step in steps if step[2] == "multichip_sync"), strict=True)
    assert (list(chips), "".join(numbers)) == (board.chips[::-1] * 6, "001122334455")
    assert np.diff(times[::2]).min() > 1e-3


def test_a_second_controller_is_refused_and_changes_nothing(monkeypatch):
    with emulated(small()) as (config, bench), closing(open_board(config.radio, config.boards[0])):
        with monkeypatch.context() as watched:
            writes = []
            watched.setattr(bench.boards[0], "write", lambda *step: writes.append(step))
            for intrude in (lambda board: open_board(config.radio, board), release_board):
                with pytest.raises(RadioError, match="second controller"):
                    intrude(config.boards[0])
            assert not writes
        mute_board(config.boards[0])
        assert bench.boards[0].silent


@pytest.mark.parametrize(("trigger", "repeat", "most"), [(True, False, 5), (True, True, 12), (False, True, 5)])
def test_a_burst_takes_few_round_trips(trigger, repeat, most):
    with (
        emulated(small(trigger=trigger)) as (config, bench),
        closing(open_board(config.radio, config.boards[0])) as own,
    ):
        for length in (64, 96, 80):
            for burst in ({"capture": length}, {"transmit": np.zeros((1, length), np.complex64), "chains": (0,)}):
                before = bench.boards[0].round_trips
                own.arm(Burst(0, 0, length, repeat=repeat, **burst))
                own.trigger()
                own.collect()
                assert length == 64 or bench.boards[0].round_trips - before <= most + 1  # And the temperature.
