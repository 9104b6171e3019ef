"""What makes a sweep's comparisons fair: pairing, error rates, thresholds, and parts that change."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dsp
import testbed
from testbed.cli.main import cli
from testbed.studies.sweep import tasks
from testbed.studies.sweep.report import draw

TINY = ["array.antennas=16", "array.receivers=8", "users.count=2", "processing.transfer=dft"]
TRAINED = """
import pathlib, numpy, dsp, testbed
scale = numpy.load(pathlib.Path(__file__).with_name("weights.npy"))
testbed.register("precoder", "mine", lambda csi: scale * dsp.zero_forcing(csi.channel))
"""


@pytest.fixture(autouse=True)
def _nothing_registered(monkeypatch):
    for registry in ("testbed.plugins._registered", "testbed.plugins._from_plugins"):
        monkeypatch.setattr(registry, {})


def command(folder, *words):
    options = ["--out", folder, "--workers=1", "--trials=3", *(f"--set={each}" for each in TINY), *words]
    return CliRunner().invoke(cli, ["sweep", *map(str, options)])


def sweep(folder, *overrides, trials=2, workers=1, **options):
    vary = {"processing.precoder": ["zf", "mine"]}
    return testbed.sweep(
        vary=vary, out=folder, overrides=[*TINY, *overrides], trials=trials, workers=workers, **options
    )


def test_each_point_is_paired_with_the_reference_at_its_own_other_values(tmp_path):
    grid = ["--vary=sim.snr_db=0,20", "--vary=processing.precoder=zf,rzf"]
    points = json.loads(command(tmp_path, *grid, "--against=processing.precoder=ZF", "--json").stdout)["points"]
    trials = [json.loads(line) for line in (tmp_path / "trials.jsonl").read_text().splitlines()[1:]]
    rates = np.reshape([trial["figures"]["downlink_sum_se"] for trial in trials], (3, 4)).T
    for at in (1, 3):
        found, alone = (points[at]["figures"][name] for name in ("downlink_sum_se_difference", "downlink_sum_se"))
        expected = stats.ttest_rel(rates[at], rates[at - 1]).confidence_interval()
        assert (found["low"], found["high"]) == pytest.approx(tuple(expected))
        assert found["high"] - found["low"] < (alone["high"] - alone["low"]) / 3
    assert points[2]["figures"]["nmse_db_difference"] == {"mean": 0, "low": 0, "high": 0, "trials": 3}
    assert "downlink_sum_se_difference_low" in (tmp_path / "sweep.csv").read_text()
    assert (tmp_path / "differences.png").exists()


@pytest.mark.parametrize(("against", "message"), [("seed=1", "not varied"), ("sim.snr_db=5", "0, 20"), ("zf", "KEY=")])
def test_a_reference_outside_the_grid_is_refused(tmp_path, against, message):
    refused = command(tmp_path / "out", "--vary=sim.snr_db=0,20", "--against", against)
    assert (refused.exit_code, message in refused.stderr, (tmp_path / "out").exists()) == (2, True, False)


def test_error_rates_have_limits_and_log_axes_and_thresholds_hold(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("testbed.studies.sweep.running.save", lambda rows, *_: drawn.extend(rows))
    result = command(tmp_path, "--vary=sim.snr_db=0,40", "--level=link", "--set=require.max_uplink_ber=1e-4")
    assert (result.exit_code, result.stderr.count("require.max_uplink_ber")) == (1, 1)
    assert "the point sim.snr_db=0 gave" in result.stderr
    clean = drawn[1]["figures"]["uplink_block_error_rate"]
    assert (clean["mean"], clean["high"]) == (0, pytest.approx(1 - 0.025 ** (1 / 6)))  # Three trials of two blocks.
    assert "0, under 4.6e-1" in result.stdout
    rates, errors = draw(drawn, ["uplink_sum_se", "uplink_block_error_rate"]).axes
    assert (rates.get_yscale(), errors.get_yscale()) == ("linear", "log")
    assert [[40, clean["high"]]] in [line.get_xydata().tolist() for line in errors.lines if line.get_marker() == "v"]


@pytest.fixture
def _no_plots(monkeypatch):
    monkeypatch.setattr("testbed.studies.sweep.running.save", lambda *_: None)


@pytest.mark.usefixtures("_no_plots")
class TestAPartThatChanges:
    def test_new_weights_are_noticed_and_reach_workers_that_held_the_old(self, tmp_path):
        (plugin := tmp_path / "mine.py").write_text(TRAINED)
        np.save(tmp_path / "weights.npy", 0.5)
        old = sweep(tmp_path / "old", f"processing.plugins={plugin}", workers=2)
        assert sweep(tmp_path / "old", f"processing.plugins={plugin}") == old
        journal = (tmp_path / "old/trials.jsonl").read_text()
        np.save(tmp_path / "weights.npy", 1.0)
        for trials in (2, 3):
            with pytest.raises(testbed.InputError, match="the precoder 'mine' now answers differently"):
                sweep(tmp_path / "old", f"processing.plugins={plugin}", trials=trials)
        assert (tmp_path / "old/trials.jsonl").read_text() == journal
        twin, mine = sweep(tmp_path / "new", f"processing.plugins={plugin}", trials=4, workers=2)
        assert mine["figures"]["downlink_sum_se"] == pytest.approx(twin["figures"]["downlink_sum_se"])

    @pytest.mark.parametrize(("new_worker", "message"), [(True, "on one worker"), (False, "while the sweep ran")])
    def test_a_change_in_the_middle_stops_the_sweep(self, tmp_path, new_worker, message):
        weights = [1.0]
        testbed.register("precoder", "mine", lambda csi: weights[0] * dsp.zero_forcing(csi.channel))

        def retrain(done, _):
            if done == 4:
                weights[0] = 0.5
                if new_worker:
                    tasks._vouched.clear()

        with pytest.raises(testbed.RunError, match=message):
            sweep(tmp_path, trials=3, on_progress=retrain)

    def test_a_part_that_draws_its_own_random_numbers_still_works_with_a_warning(self, tmp_path, caplog):
        rng = np.random.default_rng(0)
        testbed.register("precoder", "mine", lambda csi: rng.uniform() * dsp.zero_forcing(csi.channel))
        assert sweep(tmp_path) == sweep(tmp_path)
        assert "Cannot tell whether the precoder 'mine' has changed" in caplog.text

    def test_a_broken_plugin_does_not_block_the_corrected_one(self, tmp_path):
        (plugin := tmp_path / "mine.py").write_text(TRAINED.replace("scale *", "1 / 0 *"))
        np.save(tmp_path / "weights.npy", 1.0)
        with pytest.raises(testbed.RunError, match="ZeroDivisionError"):
            sweep(tmp_path / "out", f"processing.plugins={plugin}")
        plugin.write_text(TRAINED)
        assert len(sweep(tmp_path / "out", f"processing.plugins={plugin}")) == 2


@pytest.mark.usefixtures("_no_plots")
def test_a_trained_transfer_meets_the_receivers_of_its_dataset_in_every_trial(tmp_path, monkeypatch):
    monkeypatch.setattr("dsp.transfer.api._registered", {})
    met, sizes = set(), [*TINY, "array.antennas=24"]
    testbed.register(
        "transfer", "mine", lambda csi, at, _: met.add(tuple(at)) or np.tile(csi.channel, 3), wideband=True
    )
    testbed.sweep(vary={"processing.transfer": ["mine"]}, out=tmp_path, overrides=sizes, trials=4, workers=1)
    assert met == {tuple(testbed.dataset("paper", 1, sizes).receive)}


@pytest.mark.usefixtures("_no_plots")
def test_packets_are_delivered_up_to_what_the_link_carries(tmp_path):
    overrides = [*TINY, "traffic.model=constant", "traffic.packet_bytes=20", "traffic.queue_bytes=2000"]
    options = {"level": "link", "frames": 6, "trials": 2, "workers": 1}
    points = testbed.sweep(vary={"traffic.rate": [1e6, 1e8]}, out=tmp_path, overrides=overrides, **options)
    light, heavy = ({name: figure["mean"] for name, figure in point["figures"].items()} for point in points)
    assert light["downlink_offered"] == pytest.approx(2e6, rel=0.3)
    assert light["downlink_packet_loss_rate"] == 0 < heavy["downlink_packet_loss_rate"]
    assert light["downlink_delivered"] < heavy["downlink_delivered"] < heavy["downlink_offered"] / 2


def test_ctrl_c_says_how_to_resume(tmp_path, monkeypatch):
    def interrupted(config, level, frames, trial):
        if trial == 2:
            raise KeyboardInterrupt
        return {"nmse": 0.1}

    monkeypatch.setattr(tasks, "run_trial", interrupted)
    cut = command(tmp_path, "--vary=sim.snr_db=0,20")
    assert (cut.exit_code, "4 of 6 trials are kept" in cut.stderr, "Repeat the command" in cut.stderr) == (
        1,
        True,
        True,
    )
