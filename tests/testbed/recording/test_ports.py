"""Recordings of users with several antennas."""

import numpy as np
import pytest

import testbed
from tests.testbed.recording.runs import record

PAIRS = {"users.antennas": 2, "frame.schedule": "BGPUNGCD", "processing.transfer": "feedback", "downlink.code": "ldpc"}


@pytest.mark.parametrize("streams", [1, 2])
def test_they_open_replay_and_export(tmp_path, streams):
    results, live = record(tmp_path / "run", PAIRS | {"users.streams": streams}, frames=2)
    arrays = testbed.Recording(tmp_path / "run").arrays()
    assert (arrays["weights"].axes[1], arrays["weights"].values.shape[1]) == ("stream", 2 * streams)
    assert (arrays["true_channel"].axes[1], arrays["true_channel"].values.shape[1]) == ("port", 4)
    assert np.array_equal(arrays["sounded_channel"].values[1], results[1].sounded_channel)
    assert testbed.replay(tmp_path / "run")["downlink"] == live["downlink"]
    testbed.export(tmp_path / "run", tmp_path / "out.sigmf-collection")
    assert len(list(tmp_path.glob("out-port*.sigmf-meta"))) == 4
    record(tmp_path / "other", PAIRS | {"users.streams": streams, "processing.precoder": "mrt"}, frames=2)
    predicted = testbed.replay(tmp_path / "other", {"processing.precoder": "auto"})
    assert predicted["downlink_basis"] == "predicted"
    assert predicted["downlink"]["sum_se"] == pytest.approx(live["downlink"]["sum_se"], rel=0.15)
