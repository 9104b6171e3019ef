import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from testbed.cli.main import cli
from testbed.studies.paper import efficiency
from testbed.studies.paper.reproduce import reproduce
from testbed.studies.paper.resolution import closed_form_loss
from testbed.studies.paper.result import leads


def invoke(*arguments):
    return CliRunner().invoke(cli, [str(argument) for argument in arguments])


def test_every_figure_is_saved_and_never_overwritten(tmp_path):
    claims = reproduce(tmp_path, 1, 0, lambda: None)
    figures = {claim["figure"] for claim in claims}
    assert len(figures) == 8
    assert {path.name for path in tmp_path.iterdir()} == {"claims.md"} | {
        f"{name}.{kind}" for name in figures for kind in ("png", "pdf", "csv")
    }
    assert all(claim["holds"] for claim in claims if claim["figure"] in ("merged_paths", "cost_and_power"))
    assert json.loads(json.dumps(claims)) == claims
    rows = list(csv.DictReader((tmp_path / "nmse_multipath.csv").read_text().splitlines()))
    bound = [float(row["y"]) for row in rows if "bound" in row["curve"] and "32" in row["panel"]]
    assert np.diff(bound) == pytest.approx(-5, abs=1e-3)
    again = invoke("paper", "--out", tmp_path, "--quick")
    assert again.exit_code == 2
    assert "already in use" in again.output


def test_proposition_one_matches_an_independent_reading():
    assert closed_form_loss(np.pi * np.array([0, 0.5, 1, 1.25])) == pytest.approx([0.185, 0.01, 0.203, 0.595], abs=1e-3)


def test_downlink_matches_an_independent_reading():
    rates = np.mean([efficiency.draw_rates(1, draw)[1, :, -1] for draw in range(10)], axis=0)
    found = dict(zip(efficiency.SYSTEMS, rates, strict=True))
    expected = {"perfect knowledge": 132.6, "asymmetric, mnomp": 117.5, "full digital, M antennas": 100.3}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=4)
    assert found["perfect knowledge"] > found["fully connected hybrid"] > found["sub-array hybrid"]


def test_a_claim_fails_at_its_one_exception():
    claim = leads("A beats B", [[1, 2], [3, -1]], np.array([0, 10]), "dB")
    assert not claim.holds
    assert claim.evidence.endswith("SNR of 10 dB")


def test_budget_gives_the_papers_sums_and_takes_own_parts(tmp_path):
    totals = json.loads(invoke("budget", "--json").stdout)
    assert [total["cost"] for total in totals.values()] == [52432, 124672, 382208, 55808]
    assert [total["power"] for total in totals.values()][:2] == pytest.approx([790.9, 981.3], abs=0.05)
    (tmp_path / "parts.toml").write_text("[ADC]\r\ncost = 51\r\n", encoding="utf-16")
    own = json.loads(invoke("budget", "--parts", tmp_path / "parts.toml", "--json").stdout)
    assert own["asymmetric"] == totals["asymmetric"] | {"cost": 52432 - 16 * 400}


@pytest.mark.parametrize("text", ["adx = {cost = 1}", "adc = 3", "adc.cost = -1", "adc.power = nan", "version = 2"])
def test_a_bad_parts_list_is_refused(tmp_path, text):
    (tmp_path / "parts.toml").write_text(text)
    result = invoke("budget", "--parts", tmp_path / "parts.toml")
    assert result.exit_code == 2
    assert "parts.toml" in result.output


@pytest.mark.parametrize("text", ["part,cost,power\nadc,51,1.32\npa,,", "Quote\n\nPower;Part;Cost\n1,32;ADC;51\n;;"])
def test_budget_takes_a_table_of_parts(tmp_path, text):
    (tmp_path / "parts.csv").write_text(text, encoding="utf-8-sig")
    own = json.loads(invoke("budget", "--parts", tmp_path / "parts.csv", "--json").stdout)
    assert own["asymmetric"] == pytest.approx({"cost": 52432 - 16 * 400, "power": 790.9 - 16 * 1.5 / 3}, abs=0.05)


@pytest.mark.parametrize(
    "text",
    [
        "adc,1,2",
        "part,cost",
        "part,cost\n,1",
        "part;cost\nadc;1.200",
        "part,cost\nadc,1,5",
        "part,cost\nadc,1\nADC,2",
        "part,cost,power (mW)\nadc,1,9",
    ],
)
def test_a_doubtful_table_of_parts_is_refused(tmp_path, text):
    (tmp_path / "parts.csv").write_text(text)
    result = invoke("budget", "--parts", tmp_path / "parts.csv")
    assert result.exit_code == 2
    assert "parts.csv" in result.output
