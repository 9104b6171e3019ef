"""ping, TCP and a flood through the preset `live` with its users at rest, beside its goodput with full buffers.

It needs root, and works in a network namespace of its own: `python -m benchmarks.traffic [KEY=VALUE ...]`.
"""

import json
import re
import signal
import statistics
import subprocess
import sys
import time
from contextlib import closing
from typing import Any

import psutil

from benchmarks.lab import PATIENCE

TESTBED = [sys.executable, "-m", "testbed"]
AT_REST = "sim.room.walkers=[]"
_USERS, _SECONDS = range(4), 10


class Host:
    """An empty network namespace, and the programs that run in it."""

    def __init__(self) -> None:
        words = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo ready && exec cat"]
        holder = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._processes, self._inside = [holder], ["nsenter", f"--target={holder.pid}", "--net"]
        wait_for(holder.stdout, "ready")

    def start(self, *words: str) -> subprocess.Popen:
        """Begin a program."""
        pipe = subprocess.PIPE
        self._processes.append(subprocess.Popen([*self._inside, *words], stdout=pipe, stderr=pipe, text=True))
        return self._processes[-1]

    def run(self, *words: str) -> subprocess.CompletedProcess:
        """Run one to its end."""
        return subprocess.run([*self._inside, *words], capture_output=True, text=True, timeout=PATIENCE)

    def link(self, *overrides: str) -> subprocess.Popen:
        """Begin a run with TUN devices, and wait until it is up."""
        link = self.start(*run_live("traffic.tun=true", *overrides))
        wait_for(link.stderr, "as-user")
        return link

    def close(self) -> None:
        """End them all."""
        for process in self._processes:
            process.kill()
            process.communicate()


def run_live(*overrides: str) -> list[str]:
    """The command."""
    return [*TESTBED, "run", "live", "--json", *(f"--set={each}" for each in overrides)]


def wait_for(lines: Any, word: str) -> None:
    """Read a program's output up to a line that has a word."""
    said = ""
    for line in lines:
        if word in (said := said + line):
            return
    raise RuntimeError(f"a program ended before it said {word!r}: {said}")


def stop(link: subprocess.Popen) -> dict[str, Any]:
    """Press Ctrl-C, and return the run's figures."""
    link.send_signal(signal.SIGINT)
    output, errors = link.communicate(timeout=PATIENCE)
    if link.returncode:
        raise RuntimeError(errors)
    return json.loads(output)


def _iperf(host: Host, *options: str) -> list[subprocess.Popen]:
    servers = [host.start(*TESTBED, "as-user", str(user), "iperf3", "-s", "-1", "--forceflush") for user in _USERS]
    for server in servers:
        wait_for(server.stdout, "listening")
    return [host.start("iperf3", "-c", f"10.77.0.{10 + user}", "-J", "-t", str(_SECONDS), *options) for user in _USERS]


def main(overrides: list[str]) -> None:
    """Print the figures."""
    with closing(Host()) as host:
        full = json.loads(host.run(*run_live(*overrides), "--frames=200").stdout)["wall_clock"]
        capacity = full["downlink_goodput"]
        print(f"Full buffers: {capacity / 1e6:.2f} Mbit/s, in frames of {full['frame_ms']:.1f} ms")

        link = host.link(*overrides)
        pings = host.run("ping", "-c", "60", "-i", "0.107", "10.77.0.10").stdout
        trip, frame = (
            statistics.median(map(float, re.findall(r"time=(\S+)", pings))),
            stop(link)["wall_clock"]["frame_ms"],
        )
        print(f"Idle: a median round trip of {trip:.1f} ms, which is {trip / frame:.2f} frames of {frame:.1f} ms")

        link = host.link(*overrides)
        ends = [json.loads(client.communicate()[0])["end"] for client in _iperf(host, "--omit", "2")]
        tcp = sum(end["sum_received"]["bits_per_second"] for end in ends)
        print(f"TCP to all users: {tcp / 1e6:.2f} Mbit/s, which is {tcp / capacity:.2f} of full buffers")
        stop(link)

        link, memory = host.link(*overrides), []
        _iperf(host, "--udp", "--bitrate", str(int(10 * capacity / len(_USERS))))
        for _ in range(3):
            time.sleep(_SECONDS / 3)
            memory.append(psutil.Process(link.pid).memory_info().rss >> 20)
        flood = stop(link)["traffic"]["downlink"]
        print(f"Ten times too much UDP: {memory} MiB, a third of the way apart; {flood}")


if __name__ == "__main__":
    main([AT_REST, *sys.argv[1:]])
