import resource

import psutil
import pytest

from benchmarks.lab import TINY, until
from testbed import InputError, load_config, run
from testbed.nodes import local_fleet, process
from testbed.runs import memory
from tests.testbed.operating.desk import Desk

LONG = {"frame.schedule": "BP" + "D" * 254}
GB = 10**9


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Writes the kernel's files of a host with 64 GB free."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": "MemTotal: 99000000 kB\nMemAvailable:   62500000 kB", "proc/self/statm": "0 0"})
    return write


def test_the_least_of_the_hosts_its_cgroups_and_the_address_spaces_room_is_free(host, monkeypatch):
    assert memory.free_memory() == 64 * GB
    host({"proc/self/cgroup": "4:memory:/a\n0::/lab/job", "cgroup/lab/job/memory.max": "max"})
    host({"cgroup/lab/memory.max": 8 * GB, "cgroup/lab/memory.current": 7 * GB})
    host({"cgroup/lab/memory.stat": f"anon {4 * GB}\ninactive_file {2 * GB}\nactive_file {GB}"})
    assert memory.free_memory() == 4 * GB
    host({"cgroup/memory/a/memory.limit_in_bytes": 3 * GB, "cgroup/memory/a/memory.usage_in_bytes": GB})
    host({"cgroup/memory/a/memory.stat": "inactive_file 5\ntotal_inactive_file 0"})
    assert memory.free_memory() == 2 * GB
    monkeypatch.setattr(resource, "getrlimit", lambda _: (GB, GB))
    assert memory.free_memory() == GB


def test_a_frame_that_passes_the_limit_or_the_hosts_room_is_refused(host):
    with pytest.raises(InputError, match=r"control\.max_memory_gb allows 2\.0 GB"):
        run("throughput", 1, LONG)
    long = load_config("throughput", LONG | {"control.max_memory_gb": 20})
    assert memory.needed_memory(long) > 128 * 254 * 48 * 80 * 8  # The samples of its downlink alone
    memory.check_memory(long)
    host({"proc/meminfo": "MemAvailable: 900000 kB"})
    memory.check_memory(load_config("throughput"))
    with pytest.raises(InputError, match=r"922 MB is free\. Shorten frame\.schedule"):
        memory.check_memory(long)


def test_a_job_is_held_to_its_share_when_it_is_queued_and_to_the_host_when_it_starts(host, tmp_path):
    desk, long = Desk(tmp_path, "control.max_memory_gb=0.1"), LONG | {"frame.data_symbols": 48}
    with pytest.raises(InputError, match=r"control\.max_memory_gb allows 100 MB"):
        desk.schedule(frames=1, set=long)
    desk.schedule(frames=1, set=LONG)
    host({"proc/meminfo": "MemAvailable: 1000 kB"})
    assert "of memory" in desk.wait()["reason"]
    desk.stop()


@pytest.mark.parametrize(("kills", "said"), [(1, "killed it for lack of memory"), (0, "it died")])
def test_a_node_that_is_killed_for_memory_is_told_from_one_that_is_just_killed(monkeypatch, kills, said):
    others, before = psutil.Process().children(), process.memory_kills()
    with local_fleet(load_config("paper", TINY)) as hub:
        monkeypatch.setattr(process, "memory_kills", lambda: before + kills)
        (node,) = (child for child in psutil.Process().children() if child not in others)
        node.kill()
        until(lambda: not hub.radios())
        assert said in hub.health()[0]["reason"]
