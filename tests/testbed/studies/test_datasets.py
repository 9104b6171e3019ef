import json

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import j0

import testbed
from dsp.metrics import aligned_nmse
from testbed.cli.dataset import dataset as command
from testbed.metrics.truth import build_truth
from testbed.nodes.local import in_this_process
from testbed.studies.datasets.gathering import dataset, dataset_batches
from testbed.studies.datasets.pairs import BY_PAIR, joined

TINY = {"array.antennas": 16, "array.receivers": 8, "users.count": 3}
BOARD = [
    "radio.carrier=2.4e9",
    "radio.max_tx_gain_db=-30",
    *(f"boards.{at}.uri=ip:127.0.0.1:{at + 1}" for at in (0, 1)),
]


def power(values):
    return float(np.mean(np.abs(values) ** 2))


def same(one, other):
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in (*BY_PAIR, "receive", "noise_var"))


@pytest.mark.parametrize("preset", ["paper", "lab"])
def test_pilots_are_the_channel_plus_the_configs_noise_in_any_batches(preset):
    overrides = TINY | {"sim.snr_db": 10, "array.selection": "random"}
    data = dataset(preset, 400, overrides)
    assert (data.pilots.shape, data.channel.shape) == ((400, 52, 8), (400, 52, 16))
    assert tuple(data.receive) == testbed.load_config(preset, overrides).receive
    assert power(data.pilots - data.channel[..., data.receive]) == pytest.approx(0.1, rel=0.02) == data.noise_var
    assert len(np.unique(data.channel[:, 0, 0])) == 400
    batches = list(dataset_batches(preset, 390, overrides, size=100))
    assert list(map(len, batches)) == [100, 100, 100, 90]
    assert same(joined(batches), data[:390])
    assert not np.allclose(dataset(preset, 5, overrides | {"seed": 1}).channel, data.channel[:5])


@pytest.mark.parametrize("model", ["geometric", "room", "cdl"])
def test_each_antenna_of_a_user_is_a_pair_and_stays_on_that_users_side_of_a_split(model):
    data = dataset("paper", 24, TINY | {"users.antennas": 2, "sim.channel.model": model})
    assert np.array_equal(data.place[::2], data.place[1::2])
    assert data.user[:6].tolist() == [0, 0, 1, 1, 2, 2]
    assert len(np.unique(data.channel[:, 0, 0])) == 24


def test_a_run_of_the_same_seed_meets_none_of_a_models_channels():
    config = testbed.load_config("paper", TINY)
    met = np.concatenate([build_truth(config).downlink(frame, 0.0) for frame in range(4)])
    drawn = dataset(config, 12).channel
    assert min(aligned_nmse(np.roll(drawn, at, axis=0), met, config.ofdm.subcarriers).min() for at in range(12)) > 0.02


@pytest.mark.parametrize(
    ("preset", "moving"), [("paper", {"sim.channel.doppler": 40}), ("lab", {"sim.room.speed": 40 * 299.792 / 2450})]
)
def test_sequences_decorrelate_as_clarkes_model_says(preset, moving):
    level = {"sim.room.reflections": 0, "sim.room.scattering": 0, "sim.room.user_height": 1.5}
    data = dataset(preset, 600, TINY | moving | (level if preset == "lab" else {}), steps=3, interval=4e-3)
    assert data.pilots.shape == (600, 3, 52, 8)
    correlation = np.mean(data.channel * data.channel[:, :1].conj(), axis=(0, 2, 3)) / power(data.channel)
    assert correlation == pytest.approx(j0(2 * np.pi * 40 * data.time[0]), abs=0.1)


def test_a_split_by_place_keeps_neighbours_together_in_every_batch():
    data = dataset("lab", 1500, {"calibration.method": "probe"})
    train, test = data.split(0.25)
    assert not set(train.place) & set(test.place)
    assert len(test) / len(data) == pytest.approx(0.25, abs=0.08)
    assert same(joined([data[:700].split(0.25)[1], data[700:].split(0.25)[1]]), test)
    unit = data.channel[:, 26] / np.linalg.norm(data.channel[:, 26], axis=1, keepdims=True)
    likeness, together = abs(unit @ unit.conj().T), data.place[:, None] == data.place
    assert likeness[together & ~np.eye(len(data), dtype=bool)].mean() > 2 * likeness[~together].mean()
    train, test = dataset("paper", 40, TINY | {"users.count": 4}).split(0.25, by="user")
    assert (set(train.user), set(test.user)) == ({1, 2, 3}, {0})


def test_a_file_gives_each_of_its_channels_once(tmp_path):
    channels = np.random.default_rng(0).normal(size=(40, 16, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", channels)
    played = TINY | {"sim.channel.file": tmp_path / "h.npy"}
    assert dataset(overrides=played).channel[:, 5] == pytest.approx(channels / power(channels) ** 0.5, abs=1e-3)
    with pytest.raises(testbed.InputError, match="only 40"):
        dataset(count=41, overrides=played)
    np.save(tmp_path / "h.npy", series := np.random.default_rng(0).normal(size=(7, 3, 16, 2)) @ [1, 1j])
    data = dataset(overrides=played | {"sim.channel.time_axis": 0}, steps=3)
    expected = series[:6].reshape(2, 3, 3, 16).swapaxes(1, 2).reshape(6, 3, 16) / power(series) ** 0.5
    assert data.channel[:, :, 5] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("calibration", ["probe", "none"])
def test_a_recordings_halves_are_in_one_scale_phase_and_timing(tmp_path, monkeypatch, calibration):
    monkeypatch.setattr("testbed.runs.running.local_fleet", in_this_process)
    chains = {"random_phase": True, "gain_spread_db": 2, "delay_spread": "20 ns"}
    overrides = TINY | {"frame.schedule": "BGPNGCD", "calibration.method": calibration, "sim.chains": chains}
    overrides |= {"sim.snr_db": 30, "processing.transfer": "feedback", "processing.estimator": "ls"}
    testbed.run(frames=4, overrides=overrides | {"sim.channel.delay_spread": "100 ns"}, record=tmp_path / "night")
    data = dataset(tmp_path / "night")
    assert (data.channel.shape, data.user.tolist()) == ((12, 52, 16), [0, 1, 2] * 4)
    assert 0.7 < power(data.pilots - data.channel[..., data.receive]) / data.noise_var < 3
    true = testbed.Recording(tmp_path / "night").arrays("true_channel")["true_channel"].values.reshape(12, 52, 16)
    assert power(data.channel) == pytest.approx(power(true), rel=0.4)
    # Three plane waves span three dimensions, but only once the chains are out of the way.
    windows = np.lib.stride_tricks.sliding_window_view(data.channel[:, 26], 8, axis=-1)
    strengths = np.linalg.svd(windows, compute_uv=False) ** 2
    assert (strengths[:, 3:].sum() / strengths.sum() < 0.01) == (calibration == "probe")
    assert dataset(tmp_path / "night", steps=2).channel.shape == (6, 2, 52, 16)


@pytest.mark.parametrize("name", ["set.npz", "set.h5"])
def test_the_command_saves_the_same_pairs(tmp_path, name):
    words = ["--out", str(tmp_path / name), "--json", *(f"--set={key}={value}" for key, value in TINY.items())]
    assert isinstance(CliRunner().invoke(command, words).exception, testbed.InputError)  # It lacks a count.
    saved = CliRunner().invoke(command, [*words, "--count=300"])
    assert json.loads(saved.stdout)["channel"] == [300, 52, 16]
    data = dataset("paper", 300, TINY)
    assert same(dataset(tmp_path / name), data)
    with (np.load if name.endswith("npz") else h5py.File)(tmp_path / name) as file:
        assert np.array_equal(file["pilots"], data.pilots)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 0}, "whole number"),
        ({"count": 10**12}, "dataset_batches"),
        ({"count": 5, "interval": 1e-3}, "give steps"),
        ({"config": "pluto-single", "count": 5, "overrides": BOARD}, "record a run"),
        ({"config": "missing.npz"}, "sim.channel.file"),
    ],
)
def test_a_bad_request_names_its_fix(arguments, message):
    with pytest.raises(testbed.InputError, match=message):
        dataset(**arguments)
