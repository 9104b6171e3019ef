"""One node's process, as its supervisor sees it."""

import hashlib
import json
import os
import re
import secrets
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from drivers.settings import USRP_KEYS
from testbed.config import Config
from testbed.radios.opening import mute_after_kill

START_SECONDS = 90.0
_GRACE_SECONDS = 5.0
# glibc would otherwise hand each burst's arrays back to the kernel, and fault them in again for the next.
_TUNING = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": str(1 << 25), "MALLOC_TRIM_THRESHOLD_": str(1 << 27)}


def node_names(config: Config) -> list[str]:
    """A node for each board, or one for both simulated radios, which share their air."""
    return ["simulator"] if config.simulated else [board.name for board in config.boards]


def setup_digest(config: Config) -> str:
    """Of all that makes a node's radios what they are."""
    # With no USRP their keys are left out, so that a node from before they existed can still join.
    keys = () if any(board.is_usrp for board in config.boards) else USRP_KEYS
    shared = config.model_dump_json(
        include={"radio", "boards", *(("seed", "array", "sim") if config.simulated else ())},
        exclude={"radio": set(keys), "boards": {"__all__": set(keys)}},
    )
    return hashlib.sha256(f"{shared} {config.users.rows.ports} {config.probes} {config.amplitude}".encode()).hexdigest()


def pulse(busy_until: float | None = None) -> None:
    """Tell the supervisor, which may be far from the controller, that this node is alive, or will be busy for long."""
    with suppress(OSError):
        os.write(sys.stdout.fileno(), b"." if busy_until is None else b"busy until %d\n" % (busy_until + 1))


def memory_kills() -> int:
    """How many processes of this host the kernel has killed for memory."""
    with suppress(OSError, IndexError):
        return int(re.findall(r"oom_kill (\d+)", Path("/proc/vmstat").read_text())[0])
    return 0


class NodeProcess:
    """Starts a node. Its token, which only it is told, is its address on the controller's socket."""

    def __init__(self, name: str, config: Config, port: int) -> None:
        self.name, self.token = name, secrets.token_hex(16).encode()
        self._memory_kills = memory_kills()
        paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed.nodes.node"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _TUNING | {"PYTHONPATH": os.pathsep.join(paths)},
            start_new_session=True,  # Ctrl-C goes to the controller alone, which ends the nodes in good order.
        )
        order = {"node": name, "token": self.token.decode(), "port": port}
        assert self._process.stdin
        assert self._process.stdout
        self._pulse, self._pulse_due = self._process.stdout, time.monotonic() + START_SECONDS
        os.set_blocking(self._pulse.fileno(), False)
        self._patience = config.control.burst_timeout + config.control.heartbeat_timeout
        self._config = config
        self._boards = [board for board in config.boards if board.name == name]
        self._pipe = self._process.stdin
        self._pipe.write(json.dumps(order | {"config": config.model_dump(mode="json")}).encode() + b"\n")
        self._pipe.flush()

    @property
    def ended(self) -> bool:
        """Whether the process has gone."""
        return self._process.poll() is not None

    @property
    def death(self) -> str:
        """How it ended, as a reason."""
        if self._process.poll() == -signal.SIGKILL and memory_kills() > self._memory_kills:
            return "the system killed it for lack of memory; use shorter frames, or free some memory"
        return "it died"

    @property
    def failed(self) -> bool:
        """Whether it has ended or hangs."""
        if pulses := self._pulse.read():
            busy_until = [float(until) for until in re.findall(rb"busy until (\d+)\n\Z", pulses)]
            self._pulse_due = max([time.monotonic(), *busy_until]) + self._patience
        return self.ended or time.monotonic() > self._pulse_due

    def release(self) -> None:
        """Tell the node to silence its radios and end."""
        with suppress(OSError):
            self._pipe.close()

    def stop(self) -> None:
        """Release the node and wait for it; one that hangs is killed."""
        self.release()
        try:
            self._process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._pulse.close()
        for board in self._boards if self._process.returncode < 0 else ():  # It had no chance to do this itself.
            mute_after_kill(self._config, board)
