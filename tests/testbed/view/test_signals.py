import numpy as np
import pytest
from scipy.signal import welch

import testbed
from testbed.config import load_config
from testbed.view import signals
from testbed.view.live import LiveView
from testbed.view.playback import Playback
from tests.testbed.view.frames import experiment, record


def test_the_spectrum_is_welchs_in_a_subcarriers_width():
    config, samples = load_config("paper"), np.random.default_rng(0).normal(size=(3000, 2)) @ [1, 1j] + 0.3
    frequencies, spectra = signals.power_spectra(config, signals.Heard(samples, (), 0.0))
    rate = config.radio.sample_rate
    expected = welch(samples, rate, nperseg=len(frequencies), detrend=False, return_onesided=False)
    np.testing.assert_allclose(frequencies, np.fft.fftshift(expected[0]))
    np.testing.assert_allclose(spectra["signal"], np.fft.fftshift(expected[1]) * rate / config.frame.fft_size)


def test_the_delay_profile_shows_an_echo_at_its_delay_and_level():
    config = load_config("paper")
    frequencies = signals.subcarrier_frequencies(config)
    channel = np.exp(-2j * np.pi * frequencies * 100e-9) + 0.3 * np.exp(-2j * np.pi * frequencies * 700e-9)
    delays, power = signals.delay_profile(config, {0: channel})
    late = delays > 300e-9
    assert delays[late][power[late].argmax()] == pytest.approx(600e-9, abs=10e-9)
    assert power[late].max() == pytest.approx(0.3**2, rel=0.05)
    assert power[delays > 900e-9].max() < 1e-4


def test_the_figures_show_a_receivers_signal_over_its_noise(tmp_path):
    steady = ("sim.channel.paths=1", "sim.channel.line_of_sight=true")
    folder = record(tmp_path / "run", "sim.snr_db=20", "users.count=1", *steady, frames=1)
    result = testbed.Recording(folder).result(0)
    antenna = testbed.Recording(folder).config.receive[2]
    signal, noise = testbed.plot_power_spectrum(folder, antenna=antenna).axes[0].lines
    in_band = (np.abs(signal.get_xdata()) < 5) & (np.abs(signal.get_xdata()) > 0.5)
    powers = (np.mean(10 ** (np.array(line.get_ydata())[in_band] / 10)) for line in (signal, noise))
    assert 10 * np.log10(np.divide(*powers)) == pytest.approx(20, abs=2)
    gain = testbed.plot_frequency_response(folder).axes[0].lines[2].get_ydata()
    np.testing.assert_allclose(gain, 20 * np.log10(np.abs(result.uplink_channel[0, :, 2])), atol=0.06)
    in_phase = testbed.plot_samples(folder, user=0).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(in_phase, result.bursts[-1][1].samples[0].real)
    with pytest.raises(testbed.InputError, match="user 3 captured nothing"):
        testbed.plot_samples(folder, user=3)


def test_256_qam_gets_enough_symbols_to_show_every_point_live_and_recorded(tmp_path):
    settings = ("downlink.modulation=256qam", "sim.snr_db=50", "users.count=1", "frame.data_symbols=20")
    running = experiment(*settings)
    view = LiveView(running.config, 5)
    for number in range(5):
        view.add(running.run_frame(number))
    recorded = Playback(record(tmp_path / "run", *settings, frames=5)).snapshot(4)
    for snapshot in (view._build()["snapshot"], recorded):
        levels = np.array(snapshot["users"][0]["constellation"]) * np.sqrt(170)
        assert len(levels) == 16 * 256
        assert len(np.unique(np.floor(levels / 2), axis=0)) == 256
