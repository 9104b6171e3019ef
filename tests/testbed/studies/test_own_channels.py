import json

import h5py
import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from testbed import InputError
from testbed.cli.main import cli
from testbed.files.channels import read_channels
from tests.simulated import SMALL, experiment

CHANNELS = np.exp(-1j * np.pi * np.outer([-0.7, 0.1, 0.55], np.arange(32)))
RECEIVE = [31, 0, 1, 4, 9, 15, 22, 29]


def command(*arguments):
    result = CliRunner().invoke(cli, [*map(str, arguments), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_every_format_gives_the_same_channels(tmp_path):
    np.save(tmp_path / "a.npy", CHANNELS.T)
    np.savez(tmp_path / "b.npz", h=CHANNELS, places=np.arange(32))
    scipy.io.savemat(tmp_path / "c.mat", {"H": CHANNELS})
    with h5py.File(tmp_path / "d.mat", "w", userblock_size=512) as file:
        file["H"] = np.ascontiguousarray(CHANNELS.T).view([("real", float), ("imag", float)])
    rows = [";".join(f"{z.real}{z.imag:+}i" for z in row).replace(".", ",") for row in CHANNELS]
    (tmp_path / "e.csv").write_text("Measured on Monday\r\n" + "\r\n".join(rows), encoding="utf-16")
    for path in tmp_path.iterdir():
        assert np.allclose(read_channels(path, antennas=32)[:, 0], CHANNELS), path
    assert np.allclose(read_channels(tmp_path / "d.mat", antenna_axis=-1)[:, 0], CHANNELS)
    with pytest.raises(InputError, match="antenna-axis"):
        read_channels(tmp_path / "a.npy")


def test_a_pickle_is_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="cannot read"):
        read_channels(tmp_path / "a.npy")


def test_missing_antennas_are_filled_in(tmp_path):
    np.save(tmp_path / "in.npy", CHANNELS[:, RECEIVE])
    command("transfer", tmp_path / "in.npy", "--antennas=32", f"--receive={RECEIVE}", "--out", tmp_path / "out.npy")
    assert np.allclose(np.load(tmp_path / "out.npy"), CHANNELS, atol=0.05)


@pytest.mark.parametrize("calibrated", [True, False])
def test_methods_are_scored_and_an_uncalibrated_array_is_flagged(tmp_path, calibrated):
    chains = 1 if calibrated else np.exp(7j * np.random.default_rng(0).random(32))
    np.save(tmp_path / "h.npy", CHANNELS * chains)
    methods = command("transfer", tmp_path / "h.npy", "--antennas=32", "--receivers=12")["methods"]
    assert methods["zero-fill"]["nmse_db"] == pytest.approx(10 * np.log10(20 / 32), abs=0.05)
    assert (methods["auto"]["nmse_db"] < -25) == (methods["auto"]["warning"] is None) == calibrated


def test_the_simulator_plays_a_file(tmp_path):
    np.save(tmp_path / "h.npy", 1e-6 * CHANNELS)
    result = experiment(*SMALL, f"sim.channel.file={tmp_path / 'h.npy'}").run_frame(0)
    assert np.allclose(result.true_channel, CHANNELS[:, None], atol=1e-5)
    assert result.metrics.nmse < 1e-3


def test_select_shows_the_combs_grating_lobes(tmp_path):
    layouts = command("select", "--antennas=32", "--receivers=8", "--out", tmp_path / "a.png")
    assert layouts["designed"]["side_lobe_db"] < -4 < -0.01 < layouts["comb"]["side_lobe_db"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
