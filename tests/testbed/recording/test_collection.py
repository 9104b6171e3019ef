import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import sigmf

import testbed
from tests.testbed.recording.runs import record


def test_captures_are_dated_and_slots_have_their_band(tmp_path):
    results, _ = record(tmp_path, {"sim.frame_interval": 2}, frames=2)
    first, second = (json.loads(meta.read_text()) for meta in sorted(tmp_path.rglob("*uplink.sigmf-meta")))
    dates = [
        datetime.strptime(each["captures"][0]["core:datetime"], "%Y-%m-%dT%H:%M:%S.%fZ") for each in (first, second)
    ]
    assert abs(datetime.now(UTC) - dates[0].replace(tzinfo=UTC)).total_seconds() < 600
    assert (dates[1] - dates[0]).total_seconds() == pytest.approx(2, abs=1e-4)

    slot = next(each for each in first["annotations"] if each["core:label"] == "U")
    sent = next(sent for sent, _ in results[0].bursts if "U" in sent.label)
    power = abs(np.fft.fft(sent.samples[0])) ** 2
    hertz = first["captures"][0]["core:frequency"] + np.fft.fftfreq(len(power)) * first["global"]["core:sample_rate"]
    inside = (slot["core:freq_lower_edge"] < hertz) & (hertz < slot["core:freq_upper_edge"])
    assert power[inside].sum() > 0.97 * power.sum()
    assert inside.mean() < 0.95


def test_each_antenna_gets_a_single_channel_file(tmp_path):
    results, _ = record(tmp_path / "run", drop=[1])
    testbed.export(tmp_path / "run", tmp_path / "all.v2.sigmf-collection")
    collection = sigmf.sigmffile.fromfile(str(tmp_path / "all.v2.sigmf-collection"))
    receive = testbed.Recording(tmp_path / "run").config.receive
    assert collection.get_stream_names() == [*(f"all.v2-antenna{m}" for m in receive), "all.v2-user0", "all.v2-user1"]
    opened = sigmf.sigmffile.fromfile(str(tmp_path / f"all.v2-antenna{receive[5]}.sigmf-meta"))
    opened.validate()
    heard = [heard.samples[5] for result in results for sent, heard in result.bursts if sent.direction == "uplink"]
    np.testing.assert_array_equal(opened.read_samples(), np.concatenate(heard))
    assert [each["asymimo:frame"] for each in opened.get_captures() if "core:datetime" in each][-1] == 2


def test_a_file_in_the_way_is_kept_and_nothing_is_left(tmp_path):
    record(tmp_path / "run", frames=1)
    (tmp_path / "a-user1.sigmf-data").write_text("mine")
    with pytest.raises(testbed.InputError, match="a-user1"):
        testbed.export(tmp_path / "run", tmp_path / "a.sigmf-collection")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-user1.sigmf-data", "run"]
    assert (tmp_path / "a-user1.sigmf-data").read_text() == "mine"


def test_the_extensions_page_defines_every_field_that_is_written(tmp_path):
    record(tmp_path / "run", frames=1)
    testbed.export(tmp_path / "run", tmp_path / "out.sigmf-collection")
    page, fields = (Path(__file__).parents[3] / "docs/asymimo.sigmf-ext.md").read_text(), set()
    for meta in tmp_path.rglob("*.sigmf-meta"):
        document = json.loads(meta.read_text())
        assert f"v{document['global']['core:extensions'][0]['version']}" in page
        for each in (document["global"], *document["captures"], *document["annotations"]):
            fields |= {key for key in each if not key.startswith("core:")} | set(each.get("asymimo:burst", ()))
    assert len(fields) > 10
    assert [field for field in fields if f"`{field}`" not in page] == []
