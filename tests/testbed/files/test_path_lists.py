"""Lists of paths, taps and folders, laid out as their programs do it. The expected response is a plain sum."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from numpy.testing import assert_allclose

import testbed
from testbed.cli.main import cli
from testbed.errors import InputError
from tests.testbed.files.channel_files import channels, save_v73

RNG = np.random.default_rng(0)
GAINS = RNG.normal(size=(3, 4, 2, 5, 16, 2)) @ [1, 1j]  # (times, users, their antennas, paths, antennas)
DELAYS = 1e-6 + RNG.uniform(0, 3e-7, (4, 5))
BAND = np.arange(-26, 26) * 240e3


def summed(gains=GAINS, delays=DELAYS):
    turns = np.exp(-2j * np.pi * BAND[:, None] * (delays - delays.min(axis=1, keepdims=True))[:, None])
    return np.einsum("ufp,tuapm->tuafm", turns, gains).reshape(len(gains), -1, 52, 16)


def cells(members):
    row = np.empty((1, len(members)), object)
    row[0] = members
    return row


@pytest.fixture
def load(tmp_path):
    def load(arrays, ending="npz", **layout):
        path = tmp_path / f"file.{ending}"
        np.savez(path, **arrays) if ending == "npz" else scipy.io.savemat(path, arrays)
        return testbed.load_channels(path, **{"antennas": 16} | layout)

    return load


def test_the_default_numerology_is_the_default_configs():
    from testbed.files.channels import layout

    config = testbed.load_config("paper")
    rate, frame = config.radio.sample_rate, config.frame
    assert (rate, frame.used, rate / frame.fft_size) == (
        layout.SAMPLE_RATE,
        layout.SUBCARRIERS,
        layout.SUBCARRIER_SPACING,
    )


DOWN = np.einsum("tuapm->uampt", GAINS)[None, :, :, None]
UP = np.einsum("tuapm->muapt", GAINS)[None, None]
SIONNA = {
    "downlink": {"a": DOWN, "tau": DELAYS[None, :, None]},
    "uplink": {"a": UP, "tau": DELAYS[None, None]},
    "ray tracer": {"a": DOWN[0], "tau": DELAYS[:, None]},
    "by antenna": {"h": DOWN[0], "delays": np.broadcast_to(DELAYS[:, None, None, None], DOWN.shape[1:-1])},
    "two parts": {"a_real": DOWN.real, "a_imag": DOWN.imag, "tau_ns": 1e9 * DELAYS[None, :, None]},
    "stacked parts": {"a": np.stack([DOWN[0].real, DOWN[0].imag]), "tau": DELAYS[:, None]},
}


@pytest.mark.parametrize("kind", SIONNA)
@pytest.mark.parametrize("antennas", [16, None])
def test_sionnas_paths_are_summed(load, kind, antennas):
    file = load(SIONNA[kind], antennas=antennas)
    assert_allclose(file.values, summed(), atol=1e-6)
    assert (file.user_antennas, file.warnings) == (2, ())
    assert "default numerology" in " ".join(file.notes)


def test_the_ray_tracers_missing_paths_do_not_set_the_time_of_flight(load):
    gains, delays = (
        np.pad(DOWN[0], [(0, 0)] * 4 + [(0, 2), (0, 0)]),
        np.pad(DELAYS, [(0, 0), (0, 2)], constant_values=-1),
    )
    delays[:, -1] = 5.6  # As its other models mark them.
    assert_allclose(load({"a": gains, "tau": delays[:, None]}).values, summed(), atol=1e-6)


def test_another_numerology_and_fewer_user_antennas_can_be_asked_for(load):
    file = load(SIONNA["uplink"], subcarriers=26, subcarrier_spacing=480e3, user_antennas=1)
    assert_allclose(file.values, summed()[:, ::2, ::2], atol=1e-6)
    with pytest.raises(InputError, match="2 of the 4 antennas"):
        load(SIONNA["uplink"], user_antennas=4)


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize("counts", [[5, 5, 5, 5], [5, 2, 4, 3]])
def test_quadrigas_users_may_differ_in_their_number_of_paths(tmp_path, version, counts):
    coeff = np.einsum("tuapm->uampt", GAINS)
    users = [{"coeff": coeff[u, :, :, :n], "delay": np.tile(DELAYS[u, :n, None], 3)} for u, n in enumerate(counts)]
    path = tmp_path / "c.mat"
    save_v73(path, {"c": users}) if version == "7.3" else scipy.io.savemat(path, {"c": cells(users)})
    kept = np.arange(5) < np.array(counts)[:, None]
    expected = summed(GAINS * kept[:, None, :, None], np.where(kept, DELAYS, 1))
    assert_allclose(testbed.load_channels(path, antennas=16).values, expected, atol=1e-6)


def test_quadriga_libs_delays_differ_from_antenna_to_antenna(tmp_path):
    delays = DELAYS[:, None, :, None] + np.random.default_rng(1).uniform(0, 2e-8, GAINS.shape)
    with h5py.File(tmp_path / "q.hdf5", "w") as file:
        file["ChannelDims"], file["Order"] = [4, 1, 1, 1], [4, 3, 2, 1]
        for time, user in np.ndindex(3, 4):
            group, gains = file.create_group(f"channel_{4 - user}/Snap_{time}"), GAINS[time, user].transpose(1, 2, 0)
            group["coeff_re"], group["coeff_im"] = gains.real, gains.imag
            group["delay"] = delays[time, user].transpose(1, 2, 0)
    delays -= delays.min(axis=(2, 3, 4), keepdims=True)
    expected = np.einsum("tuapm,ftuapm->tuafm", GAINS, np.exp(-2j * np.pi * np.multiply.outer(BAND, delays)))
    assert_allclose(testbed.load_channels(tmp_path / "q.hdf5").values, expected.reshape(3, 8, 52, 16), atol=1e-6)


@pytest.mark.parametrize("variable", [None, "pathGains"])
def test_matlabs_path_gains_find_their_delays_in_its_info(load, variable):
    arrays = {"pathGains": np.einsum("tapm->tpma", GAINS[:, 0]), "info": {"PathDelays": DELAYS[0]}}
    assert_allclose(load(arrays, "mat", variable=variable).values, summed()[:, :2], atol=1e-6)


def test_any_other_layout_is_guessed_aloud_or_stated(load):
    arrays, expected = {"x": GAINS[0, :, 0], "tau": DELAYS}, summed()[:1, ::2]
    guessed, stated = load(arrays), load({"x": arrays["x"], "t": DELAYS}, delays="t", axes="user,path,antenna")
    assert_allclose([guessed.values, stated.values], [expected] * 2, atol=1e-6)
    assert ("guessed" in guessed.warnings[0], stated.warnings) == (True, ())


def test_delays_beside_an_array_are_never_passed_over_in_silence(load, tmp_path):
    response = {"H": channels(4, 12), "tau": DELAYS}
    assert "tau (4, 5) lie beside H" in load(response, subcarrier_axis=1).warnings[0]
    assert not load(response, subcarrier_axis=1, delays="none").warnings
    assert "`subcarrier_axis` has no effect" in load(SIONNA["uplink"], subcarrier_axis=-1).warnings[0]
    with pytest.raises(InputError, match="do not fit"):
        load({"a": UP, "tau": DELAYS[:, :3]})
    with pytest.raises(InputError, match="not in seconds"):
        load({"a": UP, "tau": 1e9 * DELAYS[None, None]})
    for name, array in (("a", UP), ("h", response["H"]), ("tau", DELAYS[None, None])):
        np.save(tmp_path / f"{name}.npy", array)
    assert "tau.npy lies beside" in testbed.load_channels(tmp_path / "h.npy", antennas=16).warnings[0]
    with pytest.raises(InputError, match="Give the folder"):
        testbed.load_channels(tmp_path / "a.npy", antennas=16, subcarrier_axis=-1)
    assert_allclose(testbed.load_channels(tmp_path).values, summed(), atol=1e-6)


@pytest.mark.parametrize("version", [3, 4])
def test_deepmimos_angles_are_laid_on_the_array(tmp_path, version):
    rng = np.random.default_rng(2)
    low, high = [-180, 1e-7, -120, -180, 0, -180, 0, 0], [180, 5e-7, -90, 180, 180, 180, 180, 1]
    users = [rng.uniform(low, high, (count, 8)).T for count in (3, 0, 1, 2, 0)]
    if version == 3:
        arrays = {"channels": cells([{"p": rays} for rays in users]), "rx_locs": np.ones((5, 5))}
        scipy.io.savemat(tmp_path / "BS1_UE_0-5.mat", arrays)
    else:
        filled = np.stack([np.pad(rays, [(0, 0), (0, 3 - rays.shape[1])], constant_values=np.nan) for rays in users])
        for row, key in enumerate(["phase", "delay", "power", "aoa_az", "aoa_el", "aod_az", "aod_el"]):
            np.savez(tmp_path / f"{key}_t001_tx000_r000.npz", **{key: filled[:, row]})
    file = testbed.load_channels(tmp_path, antennas=8, rows=2, user_antennas=2)
    assert file.present[0, ::2].tolist() == [True, False, True, True, False]
    up, along = np.divmod(np.arange(8), 4)
    for user in (0, 2, 3):
        phase, _, _, arrival, arrival_zenith, azimuth, zenith, _ = np.radians(users[user])[..., None]
        delay, power = users[user][1:3]
        array = np.exp(1j * np.pi * (along * np.sin(zenith) * np.sin(azimuth) + up * np.cos(zenith)))
        second = np.exp(1j * (phase + np.pi * np.sin(arrival_zenith) * np.sin(arrival)))
        expected = 10 ** (power / 20) * np.exp(-2j * np.pi * np.outer(BAND, delay - delay.min())) @ (second * array)
        assert_allclose(file.values[0, 2 * user + 1], expected, atol=1e-10)


def test_taps_are_pointed_out_and_can_be_transformed(load):
    delays = np.random.default_rng(3).uniform(6, 9, (4, 5))
    taps = np.einsum("upm,upl->uml", GAINS[0, :, 0], np.sinc(np.arange(24) - delays[..., None]))
    assert "`tap_axis`" in load({"h": taps}, subcarrier_axis=-1).warnings[0]
    assert "`tap_axis`" in load({"h": taps}).warnings[0]
    file = load({"h": taps}, tap_axis=-1, subcarriers=64)
    first = np.sum(abs(taps) ** 2, axis=1).argmax(axis=1)
    for user, own in enumerate(np.pad(taps, [(0, 0), (0, 0), (0, 40)])):
        assert_allclose(
            file.values[0, user], np.fft.fftshift(np.fft.fft(np.roll(own, -first[user], 1)), 1).T, atol=1e-9
        )


@pytest.mark.parametrize("seed", range(12))
def test_a_response_is_taken_neither_for_taps_nor_for_crossed_pairs(load, seed):
    users, subcarriers, antennas = [1, 2, 6][seed % 3], [1, 12, 64, 30][seed % 4], [8, 16, 32][seed // 4]
    band = channels(users, subcarriers, antennas, seed=seed, spread=0.1)
    band += 0.2 * (seed % 2) * np.random.default_rng(seed).normal(size=(*band.shape, 2)) @ [1, 1j]
    band[:, subcarriers // 2] *= 30
    warnings = load({"h": band}, antennas=antennas, axes="user,subcarrier,antenna").warnings
    assert not [warning for warning in warnings if "tap" in warning or "half" in warning]


def test_crossed_pairs_are_pointed_out_and_can_be_renumbered(load):
    rng = np.random.default_rng(4)
    waves = np.exp(-1j * np.pi * rng.uniform(-1, 1, (6, 2, 1)) * np.arange(8))
    ports = np.einsum("uqp,upm->uqm", rng.normal(size=(6, 2, 2, 2)) @ [1, 1j], waves)
    assert "`polarisations` 2" in load({"h": ports.reshape(6, 16)}).warnings[0]
    file = load({"h": ports.mT.reshape(6, 16)}, polarisations=2, antenna_order="pairs")
    assert_allclose(file.channels[:, 0], ports.reshape(6, 16))
    assert not file.warnings
    apart = load({"h": ports.mT}, polarisations=2, axes="user,antenna,polarisation")
    assert_allclose(apart.values, file.values)


def test_a_folder_has_a_file_for_each_position_in_the_order_of_their_numbers(tmp_path):
    band = channels(11, 12)
    for number, channel in enumerate(band):
        np.save(tmp_path / f"channel_{number}.npy", channel.T)
    np.save(tmp_path / "user_positions.npy", np.ones((11, 3)))
    file = testbed.load_channels(tmp_path, antennas=16, subcarrier_axis=-1)
    assert_allclose(file.channels, band)
    assert "left out: user_positions.npy" in file.notes[-1]
    np.save(tmp_path / "channel_11.npy", band[0, :9].T)
    with pytest.raises(InputError, match=r"channel_11\.npy is not laid out"):
        testbed.load_channels(tmp_path, antennas=16, subcarrier_axis=-1)


def test_a_folders_lists_of_paths_may_differ_in_length(tmp_path):
    for user, count in enumerate([5, 3]):
        np.savez(tmp_path / f"{user}.npz", a=DOWN[0, user, None, ..., :count, :], tau=DELAYS[user, None, None, :count])
    expected = summed()[:, :2], summed(GAINS[..., :3, :], DELAYS[:, :3])[:, 2:4]
    assert_allclose(testbed.load_channels(tmp_path).values, np.concatenate(expected, axis=1), atol=1e-6)


def test_agoras_pilots_may_be_spectra(tmp_path):
    pilot, band = np.pad(np.exp(1j * np.arange(48.0) ** 2), 8), channels(3, 64)
    with h5py.File(tmp_path / "trace.hdf5", "w") as file:
        spectra = np.ascontiguousarray((band * pilot[:, None]).mT)
        file["Data/Pilot_Samples"] = (spectra.view(float) * 2**13).round().astype(">i2")[None, None]
        config = ['{"freq_domain_channel" : true}']
        file["Data"].attrs.update(FFT_SIZE=[64], CP_LEN=[0], OFDM_PILOT_F=pilot.view(float), CONFIG=config)
    assert_allclose(4 * testbed.load_channels(tmp_path / "trace.hdf5").channels, band * abs(pilot)[:, None], atol=1e-3)


def test_the_command_scores_paths_as_it_does_their_response(tmp_path):
    np.savez(tmp_path / "paths.npz", **SIONNA["downlink"])
    np.save(tmp_path / "h.npy", summed()[:, :, ::2].reshape(-1, 26, 16))
    given = ["paths.npz", "--subcarriers", "26", "--subcarrier-spacing", "480 kHz"], ["h.npy", "--subcarrier-axis", "1"]
    scores = []
    for name, *flags in given:
        result = CliRunner().invoke(
            cli, ["transfer", str(tmp_path / name), *flags, "--antennas=16", "--method=dft", "--json"]
        )
        scores.append(json.loads(result.stdout)["methods"]["dft"]["nmse_db"])
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


def test_small_phases_without_a_unit_are_a_guess(load):
    parts = {"mag": np.ones((4, 16)), "phase": np.linspace(-2, 2, 64).reshape(4, 16)}
    assert "radians are guessed" in load(parts).warnings[0]
    assert not load(parts, parts="mag-deg").warnings
