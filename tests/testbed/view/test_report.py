import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from testbed.cli.main import cli
from testbed.recording import Recording
from testbed.view.report import report
from tests.testbed.view.frames import MARKUP, record


def test_a_report_leads_with_the_best_method_and_students_interval(tmp_path):
    folder = record(tmp_path / "run", "processing.transfer=none,mnomp", "sim.channel.paths=1")
    rates = np.array([sum(np.log2(1 + b.sinr) for b in frame.downlink) for frame in Recording(folder).metrics()])
    none, mnomp = rates[::2], rates[1::2]
    lead = re.search(r"(?s)<main>\s*(<section.*?</section>)", page := report([folder]))[1]
    assert f"On simulated radios, mnomp gave a sum rate of {mnomp.mean():.1f} bit/s/Hz" in lead
    assert "[{:.1f}, {:.1f}]".format(*stats.ttest_1samp(mnomp, 0).confidence_interval()) in lead
    assert "[{:+.2f}, {:+.2f}]".format(*stats.ttest_rel(mnomp, none).confidence_interval()) in page
    assert "<table" not in lead


def test_each_precoder_of_a_list_has_its_own_figures(tmp_path):
    folder = record(tmp_path / "run", "processing.precoder=mrt,zf", "sim.snr_db=30", frames=5, dropped=[4])
    assert [method["frames"] for method in Recording(folder).summary()["methods"].values()] == [2, 2]
    assert re.search(r"mnomp\+zf gave .* for mnomp\+mrt", report([folder]))


def test_a_run_with_no_data_gets_a_report(tmp_path):
    assert "No completed frame carried data" in report([record(tmp_path / "run", "frame.schedule=BGP", frames=1)])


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
