"""The driver against emulated B210s behind the real UHD. Where it cures a trap, the trap is shown too."""

from contextlib import ExitStack, closing

import numpy as np
import pytest
from click.testing import CliRunner

from drivers import Burst, DriverSettings, RadioError
from drivers.radio import BurstLost
from drivers.usrp import UsrpDriver, library, streams
from drivers.usrp.device import Device
from sim_backend.usrp.module import load_module, module_path
from testbed import load_config
from testbed.cli.main import cli
from testbed.config.writing import commented_toml
from testbed.errors import InputError
from testbed.radios.opening import open_radios
from tests.usrps import WIRED, emulated, needs_uhd, small

RATE = 7.68e6
PAIR = small(WIRED, boards=1) | {"sim.snr_db": 40}


def as_model(preset, model):
    return {f"boards.{board.name}.model": model for board in load_config(preset).boards}


@pytest.mark.parametrize(
    ("preset", "overrides", "words"),
    [
        ("pluto-emulated", as_model("pluto-emulated", "usrp"), "max_tx_gain_db is for Plutos"),
        ("usrp-emulated", as_model("usrp-emulated", "pluto"), "max_usrp_tx_gain_db is for USRPs"),
        ("pluto-emulated", {"boards.probe.model": "usrp", "boards.probe.trigger": "none"}, "radio.max_usrp_tx_gain_db"),
        ("usrp-emulated", {"boards.probe.model": "pluto"}, "explicit radio.carrier and radio.max_tx_gain_db"),
        ("usrp-emulated", {"radio.tx_gain_db": 50}, "A USRP takes usrp_tx_gain_db instead"),
        ("usrp-emulated", {"radio.tx_gain_db": 0}, "counts up from its weakest"),
        ("usrp-emulated", {"boards.user0.tx_gain_db": -10}, "takes usrp_tx_gain_db"),
        ("pluto-emulated", {"boards.probe.usrp_tx_gain_db": 0}, "takes tx_gain_db"),
        ("usrp-emulated", {"boards.user0.usrp_tx_gain_db": 60.1}, "above radio.max_usrp_tx_gain_db"),
        ("usrp-emulated", {"boards.array1.trigger": "follower"}, "one of pps, none"),
        ("usrp-emulated", {"boards.array1.trigger": "none"}, "cannot precode together"),
        ("usrp-emulated", {"boards.user0.trigger": "pps"}, 'only with reference = "shared"'),
        ("usrp-array", {}, "no uri, and UHD is never left to search"),
        ("usrp-emulated", {"boards.user0.uri": "ip:127.0.0.1:1"}, "device arguments"),
        ("usrp-emulated", {"boards.user0.uri": "serial=A"}, "with a type"),
        ("usrp-emulated", {"boards.user0.uri": "type=b200"}, "needs serial="),
        ("usrp-emulated", {"boards.user0.uri": "type=x300,serial=A"}, "needs addr="),
        ("usrp-emulated", {"boards.user0.uri": "type=x300,addr=A,addr1=B"}, "several boards"),
        ("usrp-emulated", {"boards.user0.uri": "type=b200,serial=A", "boards.user1.uri": "serial=A, type=b200"}, "two"),
    ],
)
def test_a_config_that_could_mislead_a_board_is_refused_as_it_is_read(preset, overrides, words):
    with pytest.raises(InputError, match=words):
        load_config(preset, overrides)


def test_the_emulator_never_stands_in_for_a_real_address_or_takes_what_it_cannot_honour():
    for overrides, words in [
        ({"boards.user0.uri": "type=b200,serial=A"}, "loopback"),
        ({"emulator.faults": "1r1t:probe"}, "cannot"),
        ({"sim.converter_bits": 8}, "converters of 12 bits"),
    ]:
        with pytest.raises(InputError, match=words), emulated(overrides):
            pass


def test_without_uhd_the_error_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setattr("ctypes.util.find_library", lambda _: str(tmp_path / "libuhd.so"))
    with pytest.raises(RadioError, match="apt install uhd-host"):
        library.load.__wrapped__()


@needs_uhd
def test_without_a_compiler_the_error_says_how_to_install_one(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    with pytest.raises(RadioError, match=r"apt install g\+\+ libuhd-dev"):
        module_path()


@pytest.fixture
def pair():
    """Opens two boards whose clocks agree. Gives the sender, the listener, and a time that both can keep."""
    with ExitStack() as stack:

        def open_pair(overrides=None):
            config, _ = stack.enter_context(emulated(PAIR | (overrides or {})))
            radios = [stack.enter_context(closing(open_radios(config, name)[name])) for name in ("array0", "far")]
            for radio in radios * 2:
                radio.read_clock()
            for radio in radios:
                radio.latch(100)
            radios[0].read_clock(wait=1.1)
            return *radios, lambda: max(radio.read_clock().now for radio in radios) + 0.01

        yield open_pair


def tone(cycles, length=1024):
    return 0.1 * np.exp(2j * np.pi * cycles * np.arange(length, dtype=np.float32) / 1024)[None].astype(np.complex64)


def strongest(capture):
    return int(np.abs(np.fft.fft(capture.samples[0]))[1:].argmax()) + 1


def arm(sender, listener, samples, start, queued=False):
    length = samples.shape[1]
    sender.arm(Burst(0, 0, length, samples, (0,), start=start, queued=queued))
    listener.arm(Burst(0, 0, length, capture=length, start=start, queued=queued))


@needs_uhd
@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"radio.rx_gain_db": -5}, "rx_gain_db is -5, but the board silently took 0"),
        ({"radio.carrier": 6.5e9}, "silently took 6e"),
        ({"boards.far.uri": "type=asymimo_emulated,serial=A,master_clock_rate=20e6"}, "sample_rate.*took 6666666"),
        ({"radio.sample_rate": 40e6}, "too fast for 2 chains"),
        ({"boards.far.uri": "type=asymimo_emulated,serial=A", "boards.far.serial": "B"}, "serial is A, not B"),
        ({"emulator.faults": "no-reference:far"}, "10 MHz cable"),
    ],
)
def test_a_setting_that_the_board_does_not_hold_is_refused_and_it_stays_silent(overrides, words):
    with emulated(PAIR | overrides) as (config, bench):
        with pytest.raises(RadioError, match=f"board far: .*{words}"):
            open_radios(config, "far")
        assert bench.usrps["far"].silent
        assert not bench.usrps["far"].held


@needs_uhd
def test_the_gain_is_rounded_down_held_under_its_own_ceiling_and_turned_down_on_closing():
    with emulated(
        PAIR | {"radio.usrp_tx_gain_db": 59.99, "boards.far.chains": ["user 0", "unused"], "calibration.method": "none"}
    ) as (config, bench):
        board, values = config.boards[1], lambda: [bench.usrps["far"].values[f"tx/{n}/gain"] for n in (0, 1)]
        with closing(open_radios(config, "far")["far"]):
            assert values() == [59.75, 0]
            with pytest.raises(RadioError, match="no other program holds it"):  # Another uri, or UHD shares the first.
                UsrpDriver.open(DriverSettings(board.model_copy(update={"uri": f"{board.uri},name=b"}), config.radio))
        assert bench.usrps["far"].silent
        for ceiling in (None, 59):  # As from a program that makes its own settings, which no config has checked.
            radio = config.radio.model_copy(update={"max_usrp_tx_gain_db": ceiling, "max_tx_gain_db": 0})
            with pytest.raises(RadioError, match="never transmits"):
                UsrpDriver.open(DriverSettings(board, radio))


@needs_uhd
def test_mute_turns_down_what_a_killed_program_left_up(tmp_path):
    with emulated(PAIR) as (config, bench):
        load_module()
        with Device(config.boards[1]).handle as handle:
            library.call("usrp_set_tx_gain", handle, 200.0, 1, "")
        assert bench.usrps["far"].values["tx/1/gain"] == 89.75  # Clipped, with no error.
        (path := tmp_path / "lab.toml").write_text(commented_toml(config))
        assert "Silenced 2 of 2" in CliRunner().invoke(cli, ["mute", str(path)]).output
        assert bench.usrps["far"].silent


@needs_uhd
def test_queued_bursts_come_back_in_order_each_at_its_time(pair):
    sender, listener, soon = pair()
    starts = soon() + 1e-3 * np.arange(4)
    for number, start in enumerate(starts):
        arm(sender, listener, tone(10 + number), start, queued=number > 0)
    captures = [listener.collect() for _ in starts]
    assert [(strongest(each), each.time) for each in captures] == list(zip(range(10, 14), starts, strict=True))
    assert [sender.collect().time for _ in starts] == list(starts)
    arm(sender, listener, tone(20), soon())
    arm(sender, listener, tone(30), soon() + 0.1)  # Not queued, so the one before is dropped.
    assert strongest(listener.collect()) == 30
    with pytest.raises(RadioError, match="raise num_recv_frames"):
        listener.arm(Burst(0, 0, 140_000, capture=140_000, start=soon()))
    with pytest.raises(BurstLost, match="too far ahead"):
        arm(sender, listener, tone(40), soon() + 5)


@needs_uhd
@pytest.mark.parametrize(("drains", "outcomes"), [(True, ["late", 11, 12]), (False, ["late", "late", "stale"])])
def test_a_late_capture_leaves_two_errors_and_a_stale_capture_is_never_taken(pair, monkeypatch, drains, outcomes):
    sender, listener, soon = pair()
    if not drains:
        monkeypatch.setattr(streams.Receiver, "drain", lambda _: None)
    seen = []
    for number in range(3):
        arm(sender, listener, tone(10 + number), soon() - 0.02 * (number == 0))
        try:
            seen.append(strongest(listener.collect()))
        except BurstLost as error:
            seen.append(error.cause)
    assert seen == outcomes


@needs_uhd
@pytest.mark.parametrize("whole", [True, False])
def test_no_part_of_a_late_burst_goes_out(pair, monkeypatch, whole):
    if not whole:
        monkeypatch.setattr(streams, "_WHOLE_BURSTS", b"")
    sender, listener, soon = pair()
    start = soon()
    listener.arm(Burst(0, 0, 1024, capture=1024, start=start))
    sender.arm(Burst(0, 0, 100_000, tone(10, 100_000), (0,), start=start - 0.0105))
    assert (abs(np.fft.fft(listener.collect().samples[0])[10]) < 1) == whole
    with pytest.raises(BurstLost, match="after its time"):
        sender.collect()


@needs_uhd
@pytest.mark.parametrize(("padding", "settled"), [(None, True), (0, False)])
def test_zeros_go_ahead_of_a_burst_while_the_amplifier_settles(pair, padding, settled):
    sender, listener, soon = pair({} if padding is None else {"radio.usrp_padding": padding})
    arm(sender, listener, tone(64, 2048), soon())
    level = np.abs(listener.collect().samples[0])
    assert (level[48:112].mean() / level[-200:].mean() > 0.97) == settled


@needs_uhd
def test_usb_2_carries_a_short_burst_and_loses_a_long_one_by_name(pair):
    sender, listener, soon = pair({"emulator.faults": ["usb2:array0", "usb2:far"]})
    arm(sender, listener, tone(10, 65_536), soon())
    for radio, cause in [(listener, "overflow"), (sender, "underflow")]:
        with pytest.raises(BurstLost) as lost:
            radio.collect()
        assert lost.value.cause == cause
    arm(sender, listener, tone(20), soon())
    assert strongest(listener.collect()) == 20
    assert sender.collect().clock.slack > 0


@needs_uhd
def test_the_board_refuses_two_transmitters_beside_one_receiver():
    with emulated(PAIR) as (config, _), ExitStack() as stack:
        load_module()
        device = Device(config.boards[0], RATE)
        stack.enter_context(device.handle)
        streams.Transmitter(device, stack)
        device.chains = 1
        with pytest.raises(RadioError, match="two chains one way and one the other"):
            streams.Receiver(device, RATE, stack)
