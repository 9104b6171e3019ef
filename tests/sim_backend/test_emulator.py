"""ADI's own tools against the emulated boards, with none of our driver between."""

import shutil
import subprocess

import numpy as np
import pytest

from drivers.boards import mute_board, release_board
from tests.boards import PAIR, emulated, needs_libiio, small

pytestmark = needs_libiio
RATE = 7_680_000
LOCKED = {"emulator.latency": 40, "boards.array.reference": "shared", "boards.far.reference": "shared"}


@pytest.fixture
def lab(request):
    """Two boards as a script of one's own would set them up, the first to send and the second to capture."""
    import adi

    quiet = {"sim.snr_db": 50, "sim.chains.dc_db": -200, "sim.chains.delay_spread": 0, "emulator.oscillator_ppm": 0}
    with emulated(small() | quiet | getattr(request, "param", {})) as (config, bench):
        near, far = radios = [adi.ad9361(board.uri) for board in config.boards]
        for radio in radios:
            radio.sample_rate, radio.rx_lo, radio.tx_lo = RATE, 2_450_000_000, 2_450_000_000
        near.tx_hardwaregain_chan0, near.tx_hardwaregain_chan1, near.tx_cyclic_buffer = -40, -89, True
        far.gain_control_mode_chan0, far.rx_hardwaregain_chan0, far.rx_enabled_channels = "manual", 30, [0]
        yield near, far, config, bench
        for radio in radios:
            radio.tx_destroy_buffer()
            radio.rx_destroy_buffer()


def spectrum_db(radio):
    radio.rx_destroy_buffer()
    return 20 * np.log10(np.abs(np.fft.fft(radio.rx())) + 1e-9)


@pytest.mark.parametrize("place", [100, -200])
def test_dds_single_tone_is_heard_at_its_frequency_until_the_lo_is_powered_down(lab, place):
    near, far, *_ = lab
    near.dds_single_tone(place * RATE // 1024, 0.5)
    heard = spectrum_db(far)
    assert np.argmax(heard) == place % 1024
    assert heard[place] > heard[-place] + 50
    near._ctrl.find_channel("TX_LO", True).attrs["powerdown"].value = "1"
    assert spectrum_db(far)[place] < heard[place] - 60


def test_a_muted_board_sends_nothing_until_it_is_released(lab):
    near, far, config, _ = lab

    def script():
        near.tx_hardwaregain_chan0 = -40
        near.dds_single_tone(100 * RATE // 1024, 0.5)
        return spectrum_db(far)[100]

    before = script()
    mute_board(config.boards[0])
    assert script() < before - 60
    release_board(config.boards[0])
    assert script() == pytest.approx(before, abs=0.1)


def test_manual_calibration_leaves_the_image_untrimmed_until_tx_quad(lab):
    near, far, *_ = lab
    near._ctrl.attrs["calib_mode"].value = "manual"
    near.tx_lo = far.rx_lo = 1_500_000_000
    near.dds_single_tone(100 * RATE // 1024, 0.5)
    untrimmed = spectrum_db(far)[-100]
    near._ctrl.attrs["calib_mode"].value = "tx_quad"
    assert spectrum_db(far)[-100] < untrimmed - 20


def test_a_narrow_filter_cuts_a_tone_as_two_butterworths_do(lab):
    near, far, *_ = lab
    near.dds_single_tone(100 * RATE // 1024, 0.5)
    wide, near.tx_rf_bandwidth, far.rx_rf_bandwidth = spectrum_db(far)[100], 750_000, 750_000
    expected = sum(10 * np.log10(1 + (2 / corner) ** 6) for corner in (1.4, 1.6))  # The tone is at 750 kHz.
    assert wide - spectrum_db(far)[100] == pytest.approx(expected, abs=0.5)


def test_blocks_grow_stale_and_a_retune_draws_a_new_phase(lab):
    near, far, _, bench = lab
    quiet = np.var(far.rx())
    near.tx([np.full(64, 8000) * 1j ** np.arange(64)] * 2)
    assert [np.var(far.rx()) > 10 * quiet for _ in range(5)] == [False] * 3 + [True] * 2
    before, near.tx_lo = bench.boards[0].emissions()[0].gain, 2_450_000_000
    assert not np.allclose(np.angle(bench.boards[0].emissions()[0].gain), np.angle(before))


@pytest.mark.parametrize("lab", [{"emulator.oscillator_ppm": 100, "boards.array.reference": "shared"}], indirect=True)
def test_the_sample_clock_is_off_by_as_much_as_the_carrier(lab):
    near, far, *_ = lab
    near._ctrl.attrs["xo_correction"].value, far.rx_buffer_size, hertz = "40000000", 1 << 14, []
    for tone in (2_000_000, -2_000_000):
        near.dds_single_tone(tone, 0.5)
        far.rx_destroy_buffer()
        phase = np.unwrap(np.angle(far.rx()))
        hertz.append(np.polyfit(np.arange(len(phase)), phase, 1)[0] * RATE / 2 / np.pi)
    carrier_ppm, clock_ppm = np.mean(hertz) / 2450, (hertz[0] - hertz[1] - 4e6) / 4
    assert (abs(carrier_ppm), clock_ppm) == pytest.approx((100, carrier_ppm), abs=0.1)


@pytest.mark.parametrize(
    ("lab", "delays"),
    [
        ({"emulator.trigger": "no-slips"} | LOCKED, [{37.5}]),
        ({"emulator.trigger": "real"} | LOCKED, [{37, 38}, {37.5}]),
    ],
    indirect=["lab"],
)
def test_tddn_starts_a_follower_five_clocks_after_its_leader(lab, delays, monkeypatch):
    import adi

    near, far, config, _ = lab
    engines = []
    for radio, board in zip((near, far), config.boards, strict=True):
        radio._ctrl.attrs["xo_correction"].value = "40000000"
        adi.one_bit_adc_dac(board.uri).gpio_phaser_enable = True
        monkeypatch.setattr(adi.tddn, "channel", [])  # All its instances share this list.
        engines.append(engine := adi.tddn(board.uri))
        engine.frame_length_ms, engine.burst_count, engine.sync_external = 0.5, 1, True
        for channel in engine.channel:
            channel.on_raw, channel.off_raw, channel.polarity, channel.enable = 0, 10, 0, 1
        engine.enable, engine.frame_length_ms = True, 9
        assert (engine.frame_length_raw, engine.frame_length_ms, engine.state) == (RATE // 1000, 0.5, 1)
    sent, seen = np.pad(np.random.default_rng(0).choice([-4000, 4000], 512), 256), set()
    near.tx([sent, sent])
    for _ in range(12):
        far.rx_destroy_buffer()
        far._rx_init_channels()
        engines[0].sync_soft = 1
        match = np.fft.fftshift(np.fft.fft(far.rx()) * np.fft.fft(sent).conj())
        seen.add(np.argmax(np.abs(np.fft.ifft(match, 2048))) / 2)
    assert seen in delays


@pytest.mark.skipif(not shutil.which("iio_reg"), reason="no libiio-utils")
def test_the_command_line_tools_of_libiio(lab):
    def tool(name, *arguments):
        return subprocess.check_output([name, "-u", lab[2].boards[0].uri, *arguments], text=True, timeout=30)

    assert tool("iio_reg", "ad9361-phy", "0x37").strip() == "0xa"
    tool("iio_reg", "ad9361-phy", "0x6", "0x5f")
    assert tool("iio_reg", "ad9361-phy", "0x6").strip() == "0x5f"
    assert "2450000000" in tool("iio_attr", "-c", "ad9361-phy", "TX_LO", "frequency")
    listing = tool("iio_info")
    assert "iio-axi-tdd-0" in listing
    assert "ERROR" not in listing


@pytest.fixture
def alone():
    """One plain Pluto as it boots."""
    import adi

    with emulated(PAIR | {"sim.chains.dc_db": -200, "emulator.carrier_leak": True}) as (config, bench):
        radio = adi.Pluto(config.boards[0].uri)
        radio.rx_lo = radio.tx_lo = 2_000_000_000
        radio.tx_cyclic_buffer = True
        yield radio, bench.boards[0]
        radio.tx_destroy_buffer()
        radio.rx_destroy_buffer()


def test_a_board_hears_its_own_tone_at_the_level_that_its_gain_control_sets(alone):
    radio, _ = alone
    radio.tx_hardwaregain_chan0, rssi = -20, radio._ctrl.find_channel("voltage0").attrs["rssi"]
    radio.tx(2**14 * np.exp(2j * np.pi * 100 * np.arange(1024) / 1024))
    heard, before = spectrum_db(radio), (float(rssi.value.split()[0]), radio.rx_hardwaregain_chan0)
    assert np.argmax(heard) == 100
    assert -12 < heard[100] - 20 * np.log10(1024 * 2048) < -10
    radio.tx_hardwaregain_chan0 = -30
    after = (float(rssi.value.split()[0]), radio.rx_hardwaregain_chan0)
    assert np.subtract(after, before) == pytest.approx([10, 10], abs=1)


def test_the_digital_loopback_returns_the_very_samples(alone):
    radio, _ = alone
    sent = np.random.default_rng(0).integers(-2048, 2048, (1024, 2)) @ [1, 1j]
    radio.loopback = 1
    radio.tx(16 * sent)
    heard = radio.rx()
    assert np.array_equal(heard, np.roll(sent, -np.flatnonzero(sent == heard[0])[0]))


def test_the_fpgas_filters_divide_the_rate_by_eight_and_the_port_is_locked(alone):
    radio, _ = alone
    radio.sample_rate, radio.rx_dec8_filter_en = RATE, True
    radio.tx(2**14 * np.exp(2j * np.pi * 10 * np.arange(1024) / 1024))
    assert (radio.rx_dec8_filter_en, radio.tx_int8_filter_en, np.argmax(spectrum_db(radio))) == (True, False, 80)
    radio.tx_int8_filter_en = True
    assert np.argmax(spectrum_db(radio)) == 10
    with pytest.raises(OSError, match="Invalid argument"):
        radio._ctrl.find_channel("voltage0").attrs["rf_port_select"].value = "B_BALANCED"


@pytest.mark.parametrize(("gain", "leak_db"), [(0, -50), (-40, -32)])
def test_the_carrier_leaks_as_the_data_sheet_says_and_the_usual_filter_costs_6_db_more(alone, gain, leak_db):
    radio, board = alone
    radio.tx_hardwaregain_chan0, levels = gain, []
    for _ in range(2):
        levels.append(20 * np.log10(abs(board.emissions()[0].leak / board.emissions()[0].gain).item()))
        radio.sample_rate = RATE
    assert levels == pytest.approx([leak_db, leak_db + 6], abs=0.1)


def test_every_change_of_rate_or_bandwidth_sends_a_calibration_tone_unless_that_is_turned_off(alone):
    radio, board = alone
    tones = board.chips[0].calibration_tones
    for mode, bandwidth, expected in (("manual", 3_000_000, 3), ("manual_tx_quad", 4_000_000, 0)):
        radio._ctrl.attrs["calib_mode"].value = mode
        tones.clear()
        radio.sample_rate, radio.tx_rf_bandwidth = RATE, bandwidth  # The rate, the filter and the bandwidth.
        assert len(tones) == expected


def test_a_pluto_with_two_chains_has_the_range_of_an_ad9361(lab):
    lab[0].tx_lo, lab[0].rx_rf_bandwidth = 5_800_000_000, 30_000_000
    assert (lab[0].tx_lo, lab[0].rx_rf_bandwidth) == (5_800_000_000, 30_000_000)


@pytest.mark.parametrize("lab", [{"sim.phase_noise": 200}], indirect=True)
def test_a_terminals_phase_walks_as_its_line_width_says(lab):
    near, far, *_ = lab
    near.dds_single_tone(0, 0.5)
    far.rx_buffer_size = 1 << 17
    steps = np.diff(np.unwrap(np.angle(far.rx()))[::256])
    assert np.var(steps) == pytest.approx(2 * np.pi * 200 * 256 / RATE, rel=0.2)
