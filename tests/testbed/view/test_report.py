import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from testbed.cli.main import cli
from testbed.recording import Recording
from testbed.view.intervals import interval, positive_interval
from tests.testbed.view.frames import MARKUP, record


def test_the_interval_is_students():
    batches = [1.0, 2.5, 2.0, 4.0]
    assert interval(np.mean(batches), batches) == pytest.approx(stats.ttest_1samp(batches, 0).confidence_interval())
    assert interval(1.0, [1.0]) is None


def test_the_interval_of_a_mean_power_covers_it_19_times_in_20():
    draws = np.random.default_rng(0).exponential(size=(1000, 10, 5)).mean(axis=2)
    bounds = np.array([positive_interval(batches.mean(), batches.tolist()) for batches in draws])
    assert np.mean((bounds[:, 0] < 1) & (bounds[:, 1] > 1)) == pytest.approx(0.95, abs=0.02)


def test_a_report_compares_in_plain_tables_and_fetches_nothing(tmp_path):
    first = record(tmp_path / MARKUP, "processing.transfer=dft,mnomp", dropped=[7])
    second = record(tmp_path / "noisy", "sim.snr_db=5")
    command = ["report", str(first), str(second), "--out", str(out := tmp_path / "report.html")]
    assert CliRunner().invoke(cli, command).exit_code == 0
    tables = re.sub(r"(?s)<script.*?</script>", "", out.read_text(encoding="utf-8"))
    nmse_db = 10 * np.log10(np.mean([metrics.nmse for metrics in Recording(second).metrics()]))
    low, high = re.search(rf"<td>{nmse_db:.1f} <small>\[(\S+), (\S+)\]", tables).groups()
    assert float(low) < nmse_db < float(high)
    differing = re.search(r"Settings that differ.*?</section>", tables)[0]
    assert re.findall(r"<tr><td>(.*?)</td>", differing) == ["processing.transfer", "sim.snr_db"]
    assert "<img" not in tables
    assert "https://" not in tables

    out.write_text("mine")
    assert CliRunner().invoke(cli, command).exit_code == 2
    assert out.read_text() == "mine"


@pytest.mark.parametrize("command", [["watch"], ["report", "--out", "report.html"]])
def test_a_folder_that_is_no_recording_is_bad_input(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(cli, [*command, "."])
    assert result.exit_code == 2
    assert "recording" in result.output
    assert not list(tmp_path.iterdir())
