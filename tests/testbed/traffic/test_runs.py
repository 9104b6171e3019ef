"""Packets and files through whole runs, recordings and controllers."""

import socket

import numpy as np
import psutil
import pytest

import testbed
from tests.testbed.traffic.test_carrying import free_port

SMALL = {
    "array.antennas": 8,
    "array.receivers": 4,
    "users.count": 2,
    "frame.data_symbols": 12,
    "frame.schedule": "BPUDD",
}


@pytest.mark.parametrize("snr_db", [10, -40])
def test_datagrams_cross_only_by_the_radios_and_their_recording_replays(tmp_path, snr_db):
    bodies, listen = [bytes([number]) * 40 * number for number in range(8)], [free_port(), free_port()]
    with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        far.setblocking(False)
        there = {"user": 1, "direction": "downlink", "listen": listen[0], "deliver": listen[1]}
        back = {"user": 1, "direction": "uplink", "listen": listen[1], "deliver": far.getsockname()[1]}
        keys = {
            "traffic.udp": [there, back],
            "traffic.max_delay": 100,
            "sim.snr_db": snr_db,
            "calibration.method": "none",
        }
        keys |= {"processing.transfer": "none,dft", "feedback.loss_rate": 0.2}
        waiting, beamed = iter(bodies), set()

        def send(result):
            beamed.update([] if result.weights is None else np.flatnonzero(result.weights.any(axis=(1, 2))))
            if (body := next(waiting, None)) is not None:
                near.sendto(body, ("127.0.0.1", listen[0]))

        live = testbed.run("throughput", 30, SMALL | keys, record=tmp_path / "run", on_frame=send)
        for body in bodies if snr_db > 0 else ():
            assert far.recv(9999) == body
        with pytest.raises(BlockingIOError):
            far.recv(9999)
    assert beamed == ({1} if snr_db > 0 else set())
    assert live["traffic"]["downlink"]["offered_packets"] == len(bodies)
    # The payload is the packets and their headers: 5 bytes for each, and 2 for each block that it is in.
    payload = live["downlink"]["goodput"] * live["air_time_ms"] / 1e3 * 30 / 8
    assert (
        1120 + 7 * 8 <= round(payload) <= 1120 + 7 * 8 + 2 * live["downlink"]["blocks"] if snr_db > 0 else not payload
    )
    replayed = testbed.replay(tmp_path / "run")
    for key in ("uplink", "downlink", "users", "traffic", "feedback"):
        assert replayed[key] == live[key]


def test_a_report_of_the_backlog_is_charged_eight_bits():
    keys = {"frame.schedule": "BPU", "traffic.model": "constant", "traffic.rate": [0, 1e9], "users.uplink": [0, 1]}
    bits = []
    testbed.run("throughput", 4, SMALL | keys, on_frame=lambda result: bits.append(result.metrics.feedback_bits))
    assert bits[2:] == [8, 8]


def test_a_queued_jobs_file_arrives_whole_across_a_killed_node_and_a_restarted_controller(lab):
    contents = np.random.default_rng(0).bytes(1000)
    (lab.folder / "file.bin").write_bytes(contents)
    keys = ("payload.file=file.bin", "payload.received=copies", "traffic.model=none", "frame.data_symbols=4")
    controller = lab.start("up", *keys)
    lab.client.schedule(frames=70, period="60 ms", record=lab.folder / "night")
    lab.more_frames()
    psutil.Process(controller.pid).children()[0].kill()
    lab.more_frames()
    controller.kill()
    controller.wait()
    lab.start("up", *keys)
    assert lab.client.wait(1)["state"] == "done"
    figures = lab.client.figures(1)
    assert (len(figures["files"]), figures["failures"]) == (4, [])
    assert [path.read_bytes() for path in (lab.folder / "copies" / "job-1").iterdir()] == [contents] * 4
    blocks = [block for frame in testbed.Recording(lab.folder / "night").metrics() for block in frame.downlink]
    # Each block is one piece, with 15 bytes of headers. Only a frame in flight at the kill can go uncounted.
    counted = sum(block.delivered_bits // 8 - 15 for block in blocks if block.user == 0 and block.delivered_bits)
    assert 900 < counted <= len(contents)

    lab.client.schedule(frames=2)
    lab.client.wait(2)
    assert "did not arrive whole" in lab.client.figures(2)["failures"][0]
