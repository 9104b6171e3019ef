import hashlib
import random

import pytest

from testbed import InputError, replay
from testbed.operating import controller
from testbed.operating.jobs import read_job
from tests.testbed.operating.desk import Desk

CLEAR = ("frame.data_symbols=8", "sim.snr_db=40", "processing.transfer=none", "sim.channel.line_of_sight=true")


@pytest.mark.parametrize(
    "changes",
    [
        {"traffic.udp": [{"listen": "5001", "deliver": "5002"}]},
        {"traffic": {"model": "none", "tun": True}},
        {"traffic.tun_name": "eth0"},
        {"traffic.queue_bytes": 1 << 28},
        {"payload.received": "elsewhere"},
    ],
)
def test_a_job_opens_no_port_and_no_device(changes):
    with pytest.raises(InputError, match="a job cannot change"):
        read_job({"frames": 1, "set": changes})


def test_a_file_goes_on_across_a_kill_and_a_new_folder_and_is_saved_and_checked(tmp_path):
    (file := tmp_path / "sent.bin").write_bytes(contents := random.Random(0).randbytes(300))
    desk = Desk(tmp_path, *CLEAR, f"payload.file={file}", f"payload.received={tmp_path / 'got'}")
    desk.schedule(frames=40)
    desk.wait()
    needed = 1 + max(metrics.frame for metrics in desk.store.frames(1) if metrics.traffic.files)
    assert needed > 9
    desk.schedule(frames=needed + 2, record="night")  # Too few to begin again.
    desk.turns(5)
    desk.kill()
    desk.turns(4)
    desk.ask("pause", 2)
    desk.ask("go_on", 2, record=str(tmp_path / "rest"))
    desk.wait(3)
    figures = desk.ask("figures", 3)
    assert [copy["sha256"] for copy in figures["files"]] == [hashlib.sha256(contents).hexdigest()] * 2
    assert [path.read_bytes() for path in (tmp_path / "got/job-2").iterdir()] == [contents] * 2
    assert (figures["failures"], list((tmp_path / "testbed-queue.db-files").iterdir())) == ([], [])
    assert replay(tmp_path / "rest")["downlink"]["sum_se"] == pytest.approx(figures["downlink"]["sum_se"])

    desk.wait(desk.schedule(frames=2))
    assert "2 of 2 copies" in desk.ask("figures", 4)["failures"][0]
    desk.stop()


def test_a_jobs_frames_overlap_and_each_is_counted_once(tmp_path, monkeypatch):
    monkeypatch.setattr(controller, "_STREAK_SECONDS", 1e9)
    desk = Desk(tmp_path, *CLEAR)
    desk.schedule(frames=5, record="night", set={"processing.overlap": True})
    desk.turns(2)
    assert desk.store.job(1)["scheduled"] == 5
    assert (desk.wait()["state"], [metrics.frame for metrics in desk.store.frames(1)]) == ("done", [0, 1, 2, 3, 4])
    desk.stop()
