from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import Burst
from sim_backend import flaws
from sim_backend.chains import Chains, FrontEnd
from sim_backend.noise import complex_normal
from sim_backend.radios import ARRAY, TERMINALS, simulated_radios
from testbed import InputError, load_config
from testbed.radios.simulation import build_world

RATE, LENGTH = 15.36e6, 4096
TONE = np.exp(2j * np.pi * 400 * np.arange(LENGTH) / LENGTH).astype(np.complex64)[None]
PLAIN = {"array.antennas": 4, "array.receivers": 4, "users.count": 1, "sim.snr_db": 150, "sim.converter_bits": 24}
PLAIN |= {"sim.timing_offset": 0, "sim.frequency_offset_ppm": 0}
PLAIN |= {"sim.channel.paths": 1, "sim.channel.line_of_sight": True}


def world(keys):
    return build_world(load_config("paper", PLAIN | keys))


def heard(keys, uplink, sent=0.25 * TONE, start=0.0):
    """What one end's receivers get while the other's first chain sends."""
    radios = simulated_radios(world(keys))
    sender, listener = (radios[name] for name in ((TERMINALS, ARRAY) if uplink else (ARRAY, TERMINALS)))
    sender.arm(Burst(0, 0, LENGTH, sent, (0,), start=start))
    listener.arm(Burst(0, 0, LENGTH, capture=LENGTH, start=start))
    sender.trigger()
    listener.trigger()
    return listener.collect().samples


def lines(samples):
    return np.abs(np.fft.fft(samples[0].astype(complex)) / LENGTH) ** 2


def decibels(power):
    return 10 * np.log10(power)


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize(
    ("key", "value", "sends", "where", "expected_db"),
    [
        ("image_db", -30, True, -400, -30),
        ("image_db", -30, False, -400, -30),
        ("leak_db", -40, True, 0, -28),  # The tone is 12 dB below full scale.
        ("noise_floor_db", -50, True, None, -38),
        ("phase_noise_deg", 3, True, None, decibels(np.radians(3) ** 2)),
        ("phase_noise_deg", 3, False, None, decibels(np.radians(3) ** 2)),
    ],
)
def test_each_flaw_acts_at_its_level_at_either_end(uplink, key, value, sends, where, expected_db):
    table = "user_chains" if uplink == sends else "chains"
    power = lines(heard({f"sim.{table}.{key}": value}, uplink))
    unwanted = power.sum() - power[400] if where is None else power[where]
    assert decibels(unwanted / power[400]) == pytest.approx(expected_db, abs=1 if where is None else 0.1)


@pytest.mark.parametrize(("table", "uplink"), [("chains", False), ("user_chains", True)])
def test_an_amplifier_at_its_saturation_level_loses_1_5_db(table, uplink):
    pressed = lines(heard({f"sim.{table}.saturation_db": decibels(1 / 16)}, uplink))[400]
    assert pressed / lines(heard({}, uplink))[400] == pytest.approx(2**-0.5, rel=1e-3)


def test_the_users_noise_can_differ_from_the_arrays():
    keys = {"sim.snr_db": 30, "sim.downlink_snr_db": 10}
    amplitude = world(keys).amplitude
    for uplink, snr_db in ((True, 30), (False, 10)):
        power = lines(heard(keys, uplink, np.float32(amplitude) * TONE))
        assert decibels(power[400] / (power.sum() - power[400])) == pytest.approx(snr_db, abs=0.3)


def test_ripple_has_its_depth_and_is_what_a_cable_would_measure():
    chains = Chains(world({"sim.chains.ripple_db": 2, "sim.chains.delay_spread": 5e-9}), "transmit")
    response = chains.response(np.fft.fftfreq(LENGTH, 1 / RATE), 0.0)
    assert np.ptp(decibels(np.abs(response) ** 2), axis=0) == pytest.approx([2] * 4, abs=0.01)
    assert np.allclose(chains(TONE, [2], 0.0), response[400, 2] * TONE, atol=1e-4)


def test_neighbours_couple_alike_in_both_directions():
    keys = {"sim.chains.coupling_db": -20, "sim.channel.user_angles_deg": [0]}
    up, down = (heard(keys, way)[:, 9] / heard(keys | {"sim.chains.coupling_db": -300}, way)[:, 9] for way in (1, 0))
    # From broadside all are in phase, and half a wavelength turns each neighbour's tenth round.
    assert up == pytest.approx([0.9, 0.8, 0.8, 0.9], abs=1e-3)
    assert down == pytest.approx([0.9], abs=1e-3)


@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154), (5, 0.00349)])
def test_a_coarse_converter_has_the_error_of_maxs_table_at_any_level_and_through_silence(bits, distortion):
    signal = complex_normal(np.random.default_rng(bits), (2, 1 << 15)) * np.float32([[1e-3], [0.2]])
    rounded = flaws.quantise(np.pad(signal, ((0, 0), (0, 1 << 15))), bits)
    assert len(np.unique(rounded[0, : 1 << 15].real)) == 2**bits
    assert not rounded[:, 1 << 15 :].any()
    error = np.var(rounded[:, : 1 << 15] - signal, axis=1) / np.var(signal, axis=1)
    assert error == pytest.approx([distortion / (1 - distortion)] * 2, rel=0.06)


def test_adcs_and_dacs_have_their_own_resolutions():
    noise = 0.1 * complex_normal(np.random.default_rng(0), (1, LENGTH))
    levels = [len(np.unique(heard({"sim.chains.adc_bits": 1}, way, noise)[0].real)) for way in (True, False)]
    assert levels[0] == 2 < 1000 < levels[1]
    assert len(np.unique(heard({"sim.chains.dac_bits": 1}, False, noise)[0].round(4))) == 4
    with pytest.raises(InputError, match="above converter_bits"):
        load_config("paper", {"sim.user_chains.adc_bits": 14})


def test_ports_on_one_chip_share_their_phase_noise():
    end = FrontEnd(world({"users.count": 3, "sim.phase_noise": 1e3}), "terminals", np.array([0, 0, 1]))
    first, second, third = end.transmit(np.ones((3, 512), np.complex64), [0, 1, 2], 0.0)
    assert np.array_equal(first, second)
    assert not np.allclose(first, third, atol=0.01)


@given(st.sampled_from(["transmit", "receive"]), st.sampled_from(["array", "terminals"]))
def test_chains_with_no_flaw_do_no_work(side, end):
    assert Chains(world({}), side, end)(TONE, [0], 0.0) is TONE


@pytest.mark.parametrize(("bandwidth", "share"), [(0, 1), (1e6, 1), (2 * RATE, 0.5)])
def test_an_interferer_has_its_level_and_its_place(bandwidth, share):
    keys = {"sim.interference": [{"level_db": -6, "offset": RATE / 8, "bandwidth": bandwidth, "heard_by": "array"}]}
    config = load_config("paper", PLAIN)
    user = np.float32(config.amplitude * (52 / 64) ** 0.5) * TONE
    power = lines(heard(keys, True, 0 * TONE))
    assert decibels(power.sum() / lines(heard({}, True, user)).sum() / share) == pytest.approx(-6, abs=0.6)
    assert power[np.abs(np.fft.fftfreq(LENGTH, 1 / RATE) - RATE / 8) > bandwidth / 2 + 4e3].sum() < 1e-6 * power.sum()
    assert lines(heard(keys, False, 0 * TONE)).sum() < 1e-6 * power.sum()


def test_bursts_fill_their_share_of_the_time_in_whole_spells():
    keys = {"sim.interference": [{"level_db": 0, "duty": 0.25, "duration": 32 / RATE}]}
    on = np.concatenate([np.abs(heard(keys, True, 0 * TONE, n * LENGTH / RATE)[0]) > 1e-3 for n in range(6)])
    assert on.mean() == pytest.approx(0.25, abs=0.05)
    assert np.isin(on.reshape(-1, 32).sum(axis=1), (0, 32)).all()


def test_a_users_antennas_share_its_clock_and_its_oscillator():
    keys = {"users.count": 2, "sim.frequency_offset_ppm": 20, "sim.timing_offset": 8, "sim.phase_noise": 1e3}
    one = world(keys | {"sim.channel.user_angles_deg": [0, 0, 0, 0], "users.count": 4})
    radios = simulated_radios(replace(one, users=2, user_antennas=2, make_channel=lambda _: one.make_channel(one)))
    radios[ARRAY].arm(Burst(0, 0, LENGTH, 0.25 * TONE, (0,)))
    radios[TERMINALS].arm(Burst(0, 0, LENGTH, capture=LENGTH))
    for radio in radios.values():
        radio.trigger()
    alike = np.abs(np.corrcoef(radios[TERMINALS].collect().samples))
    assert np.array_equal(alike > 0.999, np.kron(np.eye(2), np.ones((2, 2))))


def test_a_huge_burst_goes_through_in_blocks_of_antennas(monkeypatch):
    def downlink():
        radios = simulated_radios(world({"sim.chains.delay_spread": 5e-9, "sim.chains.saturation_db": -10}))
        radios[ARRAY].arm(Burst(0, 0, LENGTH, TONE * np.float32([[0.1], [0.2], [0.3]]), (3, 0, 1)))
        radios[TERMINALS].arm(Burst(0, 0, LENGTH, capture=LENGTH))
        for radio in radios.values():
            radio.trigger()
        return radios[TERMINALS].collect().samples

    whole = downlink()
    monkeypatch.setattr("sim_backend.radios._MOST_AT_ONCE", LENGTH)
    assert np.allclose(downlink(), whole, atol=1e-6)


@pytest.mark.parametrize("coupling", [{}, {"sim.chains.coupling_db": -20}])
def test_a_transmitters_delay_turns_a_tone_as_a_cable_would_measure(coupling):
    late = coupling | {"sim.chains.delay_spread": 50e-9}
    expected = Chains(world(late), "transmit").response(np.array([400 * RATE / LENGTH]), 0.0)[0, 0]
    assert abs(expected - 1) > 0.05
    assert heard(late, False)[0, 9] / heard(coupling, False)[0, 9] == pytest.approx(expected, abs=1e-3)
