"""What the driver puts on the air, and what it makes of a board that another program has used."""

from contextlib import closing

import numpy as np
import pytest

from drivers import Burst, RadioError
from drivers.boards import mute_board, open_board
from dsp.modem.sync import Preamble
from testbed.frame.bursts import Transmission
from testbed.radios.alignment import AlignedTransport
from testbed.radios.fleet import DirectFleet
from tests.boards import PAIR, emulated, needs_libiio, small

pytestmark = needs_libiio
SIGNAL = Preamble("test", 1, 256, 16, 0.8)
SAMPLES = np.pad(0.17 * SIGNAL.samples, ((0, 0), (256, 240)))


@pytest.mark.parametrize("boards", [PAIR, small(), small("fmcomms5", False)], ids=["1r1t", "2r2t", "fmcomms5"])
@pytest.mark.parametrize("muted", [False, True])
def test_nothing_is_sent_off_the_carrier_from_opening_to_closing(boards, muted, monkeypatch):
    with emulated(boards | {"radio.carrier": 915e6, "emulator.carrier_leak": True}) as (config, bench):
        board, write, stray = bench.boards[0], bench.boards[0].write, []
        if muted:
            mute_board(config.boards[0])

        def listen(name):
            elsewhere = [each for each in board.emissions() if abs(each.carrier - 915e6) > 1e5]
            stray.append((name, sum(np.abs(each.gain).sum() + np.abs(each.leak).sum() for each in elsewhere)))

        listen("")
        monkeypatch.setattr(board, "write", lambda *step: write(*step) or listen(step[2]))
        open_board(config.radio, config.boards[0]).close()
    assert [list(chip.calibration_tones) for chip in board.chips] == [[915e6]] * len(board.chips)
    # A board boots with its carrier leaking at 2.45 GHz, and the first writes do nothing but end that.
    assert {name for name, level in stray if level} <= (set() if muted else {"", "hardwaregain", "scale", "powerdown"})
    assert (np.diff([level for _, level in stray]) <= 0).all()


def meddle(uri, filter_on):
    """Leave a board at our rate, and otherwise as unlike a fresh one as a script can."""
    import adi

    other = adi.ad9361(uri)
    chip, receiver = other._ctrl, other._ctrl.find_channel("voltage0")
    receiver.attrs["sampling_frequency"].value = "7680000"
    if filter_on:
        chip.attrs["filter_fir_config"].value = "RX 3 GAIN -12 DEC 1\nTX 3 GAIN -6 INT 1\n" + "900,900\n" * 16
        chip.find_channel("out").attrs["voltage_filter_fir_en"].value = "1"
    for core, output in ((other._rxadc, False), (other._txdac, True)):
        lane = core.find_channel("voltage0", output)
        lane.attrs["sampling_frequency"].value, lane.attrs["calibscale"].value = "960000", "0.5"
    chip.attrs["xo_correction"].value, chip.attrs["trx_rate_governor"].value = "40005000", "highest_osr"
    chip.debug_attrs["bist_prbs"].value, receiver.attrs["bb_dc_offset_tracking_en"].value = "1", "0"
    chip.find_channel("RX_LO", True).attrs["powerdown"].value = "1"
    other.loopback, other.tx_rf_bandwidth, other.gain_control_mode_chan0 = 1, 200_000, "fast_attack"
    other.dds_single_tone(100_000, 0.9)
    chip.attrs["ensm_mode"].value = "sleep"


def test_a_board_that_another_program_left_in_any_state_acts_as_a_fresh_one():
    def heard(filter_on):
        with emulated(small() | {"sim.snr_db": 50, "emulator.trigger": "ideal"}) as (config, bench):
            if filter_on is not None:
                meddle(config.boards[0].uri, filter_on)
            near, far = radios = [open_board(config.radio, board) for board in config.boards]
            figures, chip = [], {name: dict(each) for name, each in bench.boards[0].chips[0].holders.items()}
            for sender, listener in ((near, far), (far, near)):
                sender.arm(Burst(0, 0, 1024, SAMPLES, (0,)))
                listener.arm(Burst(0, 0, 1024, capture=1024))
                near.trigger()
                samples = listener.collect().samples[:1]
                sender.collect()
                arrival = SIGNAL.find(samples, 0.02)
                figures += [arrival.start, 1e4 * arrival.frequency, 10 * np.log10(np.var(samples))]
            for radio in radios:
                radio.close()
        return pytest.approx(figures, abs=0.2), chip

    fresh, fresh_chip = heard(None)
    for filter_on in (False, True):
        figures, chip = heard(filter_on)
        assert (figures.expected, chip) == (fresh, fresh_chip)


def test_a_follower_that_misses_one_trigger_says_so_and_never_sends_that_block():
    with (
        emulated(small()) as (config, bench),
        closing(open_board(config.radio, config.boards[0])) as leader,
        closing(open_board(config.radio, config.boards[1])) as follower,
    ):
        bench.boards[1].timeout = 0.05
        follower.arm(Burst(0, 0, 1024, SAMPLES, (0,)))
        with pytest.raises(RadioError, match="No trigger came"):
            follower.collect()
        leader.arm(Burst(0, 1, 1024, capture=1024))
        leader.trigger()
        assert SIGNAL.find(leader.collect().samples, 0.02) is None


@pytest.mark.parametrize(("asked", "held"), [(-30.1, -30.25), (-40.2, -40.25), (-30.05, -30.25)])
def test_a_gain_between_two_steps_is_rounded_down(asked, held):
    keys = small() | {"radio.max_tx_gain_db": -30.05, "boards.array.tx_gain_db": asked}
    with emulated(keys) as (config, bench), closing(open_board(config.radio, config.boards[0])):
        assert bench.boards[0].chips[0].read("OUTPUT voltage1", "hardwaregain") == f"{held:.6f} dB"


@pytest.mark.parametrize(("shared", "own", "refused"), [(-40, -29.9, True), (-29.9, None, True), (-10, -30, False)])
def test_the_driver_itself_holds_the_gain_that_a_board_would_use_to_the_limit(shared, own, refused):
    with emulated(small()) as (config, bench):  # The limit is -30 dB, and a copy is not checked as a config is.
        radio = config.radio.model_copy(update={"tx_gain_db": shared})
        board = config.boards[0].model_copy(update={"tx_gain_db": own})
        if refused:
            with pytest.raises(RadioError, match="max_tx_gain_db"):
                open_board(radio, board)
        else:
            open_board(radio, board).close()
        assert bench.boards[0].silent


def test_a_board_that_restarts_between_frames_is_timed_again():
    with emulated(small() | {"emulator.trigger": "ideal"}) as (config, bench):
        radios, starts = {board.name: open_board(config.radio, board) for board in config.boards}, []
        transport = AlignedTransport(config, fleet := DirectFleet(radios))
        for frame in range(2):
            heard = transport.fire(frame, 0, Transmission("", "downlink", (0,), SAMPLES, (0,), (), False))
            starts.append(SIGNAL.find(heard.samples, 0.02).start)
            radios["array"].close()
            radios["array"] = open_board(config.radio, config.boards[0])
            fleet.__init__(radios)
            bench._medium._latency += 100  # It comes back with another delay.
        for radio in radios.values():
            radio.close()
    assert starts == pytest.approx([256, 256], abs=1)
