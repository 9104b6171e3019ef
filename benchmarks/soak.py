"""A night in little: two jobs with live traffic, under kills, stalls, a full disk and a changed config."""

import hashlib
import random
import socket
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from benchmarks.command import call_with_arguments
from benchmarks.lab import Lab, free_port_pair, until
from testbed import Recording, verify

SETTINGS = ("array.antennas=4", "array.receivers=2", "users.count=1", "processing.transfer=dft")
SETTINGS += ("frame.data_symbols=2", "frame.subcarriers=26", "frame.timing_margin=16", "sim.channel.paths=1")
SETTINGS += ("control.burst_timeout=2", "control.heartbeat_timeout=2", "control.local_users=[]")
LIVE = ("frame.data_symbols=8", "downlink.code=ldpc", "traffic.max_delay=10")
STALL_SECONDS = 3
DATAGRAM_SECONDS = 0.1
LEAST_ARRIVING = 0.5
FAULTY_SHARE = 0.6
"""Of the frames. In the rest one controller runs undisturbed, so that its memory can be judged."""
GROWTH_LIMIT = 0.05
NOISE_VAR = 0.01
"""At the config's 20 dB. The changed config has a hundred times that."""


class Datagrams:
    """Sends numbered datagrams down the link for the length of a block, and counts how often each arrives."""

    def __init__(self, stack: ExitStack) -> None:
        self.sent, self.spoilt, self.arrived = 0, 0, Counter[int]()
        self._socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self._listen, self._stopping = free_port_pair(), threading.Event()
        self.setting = f'traffic.udp=[{{listen="{self._listen}", deliver="{self._socket.getsockname()[1]}"}}]'
        (sending := threading.Thread(target=self._exchange)).start()
        stack.callback(sending.join)
        stack.callback(self._stopping.set)

    def _exchange(self) -> None:
        while not self._stopping.wait(DATAGRAM_SECONDS):
            self._socket.sendto(_datagram(self.sent), ("127.0.0.1", self._listen))
            self.sent += 1
            with suppress(BlockingIOError):
                while True:
                    number = int.from_bytes((datagram := self._socket.recv(100))[:4])
                    self.arrived[number] += 1
                    self.spoilt += datagram != _datagram(number)

    def problems(self, calm_from: int, calm_frames: int) -> list[str]:
        """Faults lose datagrams, so only those from the number `calm_from` on are expected, as far as frames came."""
        offered, arrived = self.sent - calm_from, sum(number >= calm_from for number in self.arrived)
        print(f"Datagrams: {len(self.arrived)} of {self.sent} arrived, and {arrived} of {offered} after the last fault")
        checks = {
            "a datagram was spoilt": not self.spoilt,
            "a datagram arrived twice": set(self.arrived.values()) <= {1},
            "the traffic did not come back after the faults": arrived > LEAST_ARRIVING * min(offered, calm_frames),
        }
        return [problem for problem, holds in checks.items() if not holds]


def _datagram(number: int) -> bytes:
    return number.to_bytes(4) + hashlib.sha256(number.to_bytes(4)).digest()[:8]


class Night:
    """Job 1 records, with full buffers. Job 2 takes a frame every now and then. Both carry the datagrams."""

    def __init__(self, lab: Lab, frames: int) -> None:
        self.lab, self.client, self.controller = lab, lab.client, lab.start("up")
        self.problems: list[str] = []
        self.client.schedule(frames=frames, record="night", set={"traffic.model": "full"})
        self.client.schedule(frames=10**9, period=0.5, priority=1, set={"processing.precoder": "mrt"})

    def kill_node(self) -> None:
        self.node().kill()

    def stall_node(self) -> None:
        self.stall(self.node())

    def kill_controller(self) -> None:
        self.restart()

    def stall_controller(self) -> None:
        self.stall(psutil.Process(self.controller.pid))

    def fill_disk(self) -> None:
        with self.lab.shrunk_disk():
            self.expect_failure(1, "space")
        self.resume()

    def change_config(self) -> None:
        self.restart("sim.snr_db=0")
        for number in (1, 2):
            self.expect_failure(number, "sim.snr_db")
        self.restart("require.max_dropped=1000")
        self.resume()

    def node(self) -> psutil.Process:
        return psutil.Process(self.controller.pid).children()[0]

    def stall(self, process: psutil.Process) -> None:
        process.suspend()
        time.sleep(STALL_SECONDS)
        if process.is_running():
            process.resume()

    def restart(self, *overrides: str) -> None:
        self.controller.kill()
        self.controller.wait()
        self.controller = self.lab.start("up", *overrides)

    def expect_failure(self, number: int, cause: str) -> None:
        if cause not in ((job := self.client.wait(number))["reason"] or ""):
            self.problems.append(f"job {number} did not fail for {cause}: {job}")

    def resume(self) -> None:
        for job in self.client.queue()["jobs"]:
            if job["state"] == "failed":
                self.client.resume(job["id"])

    def reach(self, frame: int) -> None:
        """Wait until job 1 is that far, and is seen to run."""
        while (job := self.lab.job())["scheduled"] < frame and job["state"] != "failed":
            time.sleep(0.1 if frame - job["scheduled"] < 100 else 1)
        until(lambda: (now := self.lab.job())["completed"] > job["completed"] or now["state"] in ("done", "failed"))


FAULTS = ("kill_node", "stall_node", "kill_controller", "stall_controller", "fill_disk", "change_config")


def soak(frames: int = 10_000, seed: int = 0, rounds: int = 3) -> list[str]:
    """Strike each fault `rounds` times, print the figures, and return what went wrong. Needs root, for the disk."""
    rng = random.Random(seed)
    faults = rng.sample(FAULTS * rounds, len(FAULTS) * rounds)
    moments = sorted(rng.sample(range(calm := int(FAULTY_SHARE * frames)), len(faults)))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        datagrams = Datagrams(stack)
        lab = Lab(Path(folder), (*SETTINGS, *LIVE, datagrams.setting))
        with lab.small_disk(20 + frames // 6) as disk:
            night = Night(lab, frames)
            for moment, fault in zip(moments, faults, strict=True):
                night.reach(moment)
                if (state := lab.job()["state"]) != "running":
                    return [*night.problems, f"job 1 was {state} before {fault}: {lab.job()['reason']}"]
                getattr(night, fault)()
            memory, calm_from = [], datagrams.sent
            for tenth in range(1, 11):
                night.reach(calm + (frames - calm) * tenth // 10)
                processes = (psutil.Process(night.controller.pid), night.node())
                memory.append([process.memory_info().rss / 1e6 for process in processes])
            lab.client.cancel(2)
            print(f"Faults: {len(faults)}, with seed {seed}")
            problems = night.problems + datagrams.problems(calm_from, frames - calm)
            return problems + _audit(lab, disk / "night", frames) + _judge_memory(memory)


def _audit(lab: Lab, folder: Path, frames: int) -> list[str]:
    recorded, other = lab.client.wait(1), lab.client.wait(2)
    numbers, causes, whole, foreign = [], Counter[str](), 0, 0
    for result in (recording := Recording(folder)):  # Reading a frame checks its samples' checksums.
        numbers.append(result.metrics.frame)
        causes.update(filter(None, [result.metrics.dropped]))
        whole += bool(result.bursts)
        foreign += (result.noise_var or 0) > 10 * NOISE_VAR
    print(f"Job 1: {recorded['completed']} completed, {recorded['dropped']} dropped, {foreign} of another config")
    for cause, count in causes.most_common():
        print(f"  {count} x {cause}")
    figures, counts = lab.client.figures(1), lab.client.figures(2)["frames"]
    rates = (f"{figures[direction]['block_error_rate']:.1%} {direction}" for direction in ("uplink", "downlink"))
    print(f"  Blocks lost: {', '.join(rates)}")
    print(f"Job 2: {other['completed']} completed, {other['dropped']} dropped: {counts['drop_reasons']}")
    checks = {
        "job 1 is not done": recorded["state"] == "done" and verify(folder)["whole"],
        "a frame is missing or repeated": numbers == list(range(frames)),
        "the queue and the recording disagree": (recorded["completed"], recorded["dropped"]) == (whole, causes.total()),
        "their figures disagree": figures == recording.summary() | {"files": []},
        "job 1 is blended": not foreign,
        "job 2's frames do not add up": counts["scheduled"] == other["scheduled"] and not other["in_flight"],
    }
    return [problem for problem, holds in checks.items() if not holds]


def _judge_memory(memory: list[list[float]]) -> list[str]:
    problems = []
    for name, sizes in zip(("controller", "node"), zip(*memory, strict=True), strict=True):
        growth = max(sizes) / sizes[0] - 1
        print(f"Memory of the {name}: {sizes[0]:.1f} MB, then at most {max(sizes):.1f} MB: {growth:+.1%}")
        problems += [f"the {name} grows"] * (growth > GROWTH_LIMIT)
    return problems


if __name__ == "__main__":
    sys.exit("\n".join(call_with_arguments(soak)) or None)
