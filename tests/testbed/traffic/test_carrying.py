"""Models, queues, files and UDP ports, over a MAC in white noise."""

import select
import socket
import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.metrics.packets import PacketTotals
from testbed.traffic.file import FileReceiver, FileSender
from testbed.traffic.models import ConstantRate, PoissonBursts
from testbed.traffic.ports import open_ports
from tests.testbed.mac.wire import FRAME_SECONDS, TINY, Wire

FIXED = [f"{way}.{key}" for way in ("uplink", "downlink") for key in ("modulation=16qam", "code=ldpc")]
BLOCK_BYTES = 6 * 48 * 4 // 2 // 8 - 2
"""Symbols, subcarriers, bits and rate, less the CRC."""


def figures(wire, frames, **conditions):
    totals = PacketTotals(wire.settings.users.active)
    for _ in range(frames):
        totals.add(wire.frame(**conditions))
    return totals.metrics()


@pytest.mark.parametrize("most", [0, 3, 10**6])
@pytest.mark.parametrize("burst", [None, 1, 5])
def test_a_model_has_the_mean_and_variance_of_its_process_however_many_packets_are_refused(burst, most):
    rng = np.random.default_rng(0)
    model = PoissonBursts(20.5, burst, rng) if burst else ConstantRate(20.5, rng)
    drawn = [model.arrivals(second, most) for second in range(1, 3001)]
    counts = np.array([len(times) + more for times, more in drawn])
    assert all(len(times) <= most and all(at < time <= at + 1 for time in times) for at, (times, _) in enumerate(drawn))
    assert counts.mean() == pytest.approx(20.5, rel=0.04)
    # A compound Poisson process with geometric bursts of mean b has a variance of 2 b - 1 times its mean.
    assert counts.var() == pytest.approx(20.5 * (2 * burst - 1) if burst else 0.25, rel=0.12)


def test_a_light_load_arrives_whole_between_one_and_two_frames_later():
    offered = {"model": "constant", "rate": "40 kbit/s, 80k", "uplink_rate": 0, "packet_bytes": 23}
    result = figures(Wire(*FIXED, traffic=offered), 120)
    assert (result["clock"], result["uplink"]["offered_packets"]) == ("air", 0)
    for user, rate in zip(result["users"], (40e3, 80e3), strict=True):
        own = user["downlink"]
        assert own["delivered_rate"] == own["offered_rate"] == pytest.approx(rate, rel=0.05)
        assert own["delay_ms"]["median"] == pytest.approx(1.5e3 * FRAME_SECONDS, abs=0.21)
        assert own["delay_ms"]["max"] <= 2e3 * FRAME_SECONDS
        assert not any(own["lost"].values())


@pytest.mark.parametrize(("bound", "cause"), [({"queue_bytes": 1400}, "queue_full"), ({"max_delay": 0.01}, "too_old")])
def test_ten_times_too_much_leaves_memory_flat_and_delay_bounded(bound, cause):
    capacity = 8 * 2 * BLOCK_BYTES / FRAME_SECONDS  # Either bound is ten frames' worth.
    wire = Wire(
        *FIXED, "frame.schedule=BPDD", traffic={"model": "poisson", "rate": 10 * capacity, "packet_bytes": 100} | bound
    )
    tracemalloc.start()
    figures(wire, 20)
    before = tracemalloc.get_traced_memory()[0]
    result = figures(wire, 80)["downlink"]
    grown = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    assert grown < 0.25 * result["offered_packets"] * 100
    assert result["delivered_rate"] == pytest.approx(2 * capacity * 100 / (100 + 5 + 2 + 3), rel=0.03)
    assert 8 < result["delay_ms"]["median"] <= result["delay_ms"]["max"] < 14
    assert (
        result["lost"][cause]
        == sum(result["lost"].values())
        == pytest.approx(0.91 * result["offered_packets"], rel=0.04)
    )


def test_every_packet_is_counted_once_as_delivered_or_as_lost():
    wire = Wire(
        *FIXED,
        "downlink.max_tries=1",
        "uplink.max_tries=1",
        traffic={"model": "constant", "rate": 3e5, "packet_bytes": 90},
    )
    totals = PacketTotals([0, 1])
    for frame in range(70):
        if frame == 60:
            wire.traffic.admit = lambda: None
        totals.add(wire.frame(snr_db=-20 if frame % 7 == 3 and frame < 60 else 30, lost_reports=0.5))
    for way in ("uplink", "downlink"):
        own = totals.metrics()[way]
        assert 0 < own["lost"]["harq"] == own["offered_packets"] - own["delivered_packets"] < own["offered_packets"] / 2


@pytest.mark.parametrize("size", [0, 1, 700])
@pytest.mark.parametrize("code", ["ldpc", "convolutional"])
def test_a_file_arrives_whole_with_either_code_through_lost_blocks_and_restarts(tmp_path, size, code):
    contents = np.random.default_rng(0).bytes(size)
    (tmp_path / "file.bin").write_bytes(contents)
    keys = [
        f"{way}.{key}" for way in ("uplink", "downlink") for key in ("modulation=16qam", f"code={code}", "max_tries=1")
    ]
    folders, copies, payload, offsets = {"received": tmp_path / "out", "journal": tmp_path / "journal"}, set(), 0, []
    for frame in range(24):
        if frame % 6 == 0:
            wire = Wire(
                *keys, f"payload.file={tmp_path / 'file.bin'}", traffic={"model": "none"}, first_frame=frame, **folders
            )
        station, users = wire.send(snr_db=-20 if frame % 4 == 0 else 30)
        copies |= set(wire.end(station, users).files)
        arrived = {block.grant for block in users.received if block.intact}
        sent = [block for block in station.sent if block.grant in arrived and block.grant.user == 0]
        payload += sum(max(len(block.contents.payload) - block.contents.padding - 2 - 5 - 8, 0) for block in sent)
        offsets += [block.grant.offset for block in sent]
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [contents] * 4
    assert len(copies) == 4
    assert size - 0.1 * size <= payload <= size + 0.1 * size  # No restart sent again what had arrived.
    assert offsets == sorted(set(offsets))


def test_a_journal_that_a_crash_tore_costs_only_its_last_piece(tmp_path):
    contents, journal = bytes(range(200)), tmp_path / "journal"
    sender, receiver = FileSender(contents), FileReceiver(journal)
    for _ in range(3):
        receiver.add(sender.take(8 + 50))
    journal.write_bytes(journal.read_bytes()[:-7])
    receiver = FileReceiver(journal)
    assert receiver.missing == [(100, 200)]
    receiver.add(FileSender(contents, receiver.missing).take(1000))
    FileReceiver(journal).save(tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == contents


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def udp():
    """Makes a wire with one UDP port. Returns it, a function that sends into it, and one that reads what came out."""
    with ExitStack() as stack:
        near, far = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        far.bind(("127.0.0.1", 0))

        def make(direction, **keys):
            listen = free_port()
            table = {"udp": [{"user": 1, "direction": direction, "listen": listen, "deliver": far.getsockname()[1]}]}
            table |= {"clock": "air"} | keys
            config = load_config(load_config("throughput", TINY), {f"traffic.{key}": table[key] for key in table})
            wire = Wire("frame.data_symbols=96", traffic=table, ports=stack.enter_context(open_ports(config)))
            return wire, lambda body: near.sendto(body, ("127.0.0.1", listen)), read

        def read():
            return [far.recv(1 << 16) for _ in iter(lambda: select.select([far], [], [], 0.05)[0], [])]

        yield make


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_datagrams_cross_in_order_and_an_oversized_one_harms_no_other(udp, direction):
    wire, send, read = udp(direction, queue_bytes=30_000)
    bodies = [b"", b"\0", bytes(65_507), b"\xff" * 20_000, b"", b"last"]
    for body in bodies:
        send(body)
    own = figures(wire, 12)["users"][1][direction]
    assert read() == bodies[:2] + bodies[3:]
    assert (own["offered_packets"], own["delivered_packets"], own["lost"]["queue_full"]) == (6, 5, 1)


def test_what_the_kernel_drops_between_two_frames_is_counted(udp, monkeypatch):
    monkeypatch.setattr("testbed.traffic.udp._BUFFER_BYTES", 10_000)
    wire, send, read = udp("downlink")
    for _ in range(200):
        send(bytes(100))
    own = figures(wire, 3)["downlink"]
    assert own["offered_packets"] == 200 > own["lost"]["queue_full"] == 200 - len(read()) > 0


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"traffic.model": "poisson"}, "needs a rate"),
        ({"traffic.rate": 5}, "no effect without traffic.model"),
        ({"traffic.model": "constant", "traffic.rate": "5 MB/s"}, "5 Mbit/s"),
        ({"traffic.model": "constant", "traffic.rate": "1,2,3"}, "3 rates for 2 users"),
        ({"traffic.tun_name": "other"}, "no effect without traffic.tun"),
        ({"traffic.tun": True, "traffic.tun_subnet": "10.0.0.1/8"}, "host bits"),
        ({"traffic.tun": True, "traffic.tun_subnet": "10.9.9.0/29"}, "no address for user 1"),
        ({"traffic.tun": True, "frame.schedule": "BPD"}, "put a U in"),
        ({"traffic.udp": [{"listen": 70000, "deliver": 1}]}, "HOST:PORT"),
        ({"traffic.udp": [{"listen": 5000, "deliver": "127.0.0.1:5000"}]}, "where it listens"),
        ({"traffic.udp": [{"listen": 5000, "deliver": 5001, "user": 2}]}, "count from 0 to 1"),
        ({"traffic.udp": [{"listen": 5000, "deliver": 5001}], "users.downlink": [1]}, "add that user"),
    ],
)
def test_traffic_that_cannot_work_is_refused_with_the_fix(overrides, cause):
    with pytest.raises(InputError, match=cause), open_ports(load_config(load_config("throughput", TINY), overrides)):
        pass


def test_a_port_is_on_loopback_unless_told_and_one_that_is_taken_is_named():
    config = load_config("paper", {"traffic.udp": [{"listen": (port := free_port()), "deliver": free_port()}]})
    assert config.traffic.udp[0].listen == f"127.0.0.1:{port}"
    with open_ports(config), pytest.raises(InputError, match=f"cannot listen on 127.0.0.1:{port}"), open_ports(config):
        pass
