"""Unmodified ping and iperf3 through a run, with the base station in a namespace that the test makes."""

import json
import re
import shutil
import subprocess
from contextlib import closing

import pytest

from benchmarks.lab import until
from benchmarks.traffic import TESTBED, Host, run_live, stop, wait_for

STATION, USER = "10.77.0.1", "10.77.0.11"
SMALL = (
    "array.antennas=8",
    "users.count=2",
    "processing.transfer=none",
    "frame.data_symbols=48",
    "traffic.max_delay=20",
)

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("unshare", "nsenter", "setpriv", "ip", "ping", "iperf3")))
    or subprocess.run("unshare --net ip tuntap add mode tun", shell=True, capture_output=True).returncode > 0,
    reason="needs ping, iperf3, iproute2, and the privilege to make network namespaces and TUN devices",
)


@pytest.fixture
def host():
    with closing(Host()) as host:
        yield host


def network(host):
    return [host.run("ip", *words.split()).stdout for words in ("-br address", "route show table all", "netns")]


def test_ping_and_iperf3_cross_the_link_both_ways(host):
    before, link = network(host), host.link(*SMALL)
    host.run("ping", "-c", "1", "-W", "0.1", "10.77.1.99")  # No user has this address.
    as_user = [*TESTBED, "as-user", "1"]
    for words in (["ping", USER], [*as_user, "ping", STATION], ["ping", "-s", "4000", USER]):
        assert host.run(*words, "-c", "2", "-i", "0.2", "-w", "60").returncode == 0
    server = host.start(*as_user, "iperf3", "--server", "--forceflush")
    for options in ([], ["--reverse"], ["--udp"], ["--udp", "--reverse"]):
        wait_for(server.stdout, "listening")
        done = host.run("iperf3", "--client", USER, "--json", "--bytes", "20K", "--length", "1000", *options)
        assert done.returncode == 0, done.stdout
        assert json.loads(done.stdout)["end"]["sum_received"]["bytes"] > 0
    traffic = stop(link)["traffic"]
    idle, busy = traffic["users"]
    for way in ("uplink", "downlink"):
        assert busy[way]["delivered_packets"] > 20
        assert idle[way]["offered_packets"] == 0
    assert (traffic["clock"], traffic["unroutable"], network(host)) == ("wall", 1, before)


def test_nothing_goes_round_the_radios_and_a_hard_kill_leaves_nothing(host):
    before, link = network(host), host.link(*SMALL, "sim.snr_db=-40")
    for words in (["ping", USER], [*TESTBED, "as-user", "1", "ping", STATION]):
        assert re.search(
            r"[1-9] packets transmitted, 0 received", host.run(*words, "-c", "5", "-i", "0.2", "-W", "1").stdout
        )
    assert network(host) != before
    link.kill()
    until(lambda: network(host) == before)


@pytest.mark.parametrize(
    ("before", "prefix", "cause"),
    [
        ("ip tuntap add asymimo mode tun", [], "traffic.tun_name"),
        ("ip route add blackhole 10.0.0.0/8", [], "overlaps this machine's route to 10.0.0.0/8"),
        ("true", ["setpriv", "--bounding-set=-net_admin,-sys_admin"], "[[traffic.udp]], which needs no privilege"),
    ],
)
def test_a_clash_or_a_lack_of_privilege_is_refused_and_changes_nothing(host, before, prefix, cause):
    assert host.run(*before.split()).returncode == 0
    found, refused = network(host), host.run(*prefix, *run_live("traffic.tun=true"))
    assert refused.returncode == 2
    assert cause in " ".join(refused.stderr.split())
    assert network(host) == found
