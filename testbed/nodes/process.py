"""One node's process, as its controller sees it."""

import json
import os
import secrets
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from drivers.radio import RadioInfo
from testbed.config import Config

_GRACE_SECONDS = 5.0


class NodeProcess:
    """Starts a node. Its token, which only it is told, is its address on the controller's socket."""

    def __init__(self, name: str, config: Config, controller: str) -> None:
        self.name, self.token = name, secrets.token_hex(16).encode()
        self.radios: dict[str, RadioInfo] = {}
        self.fault: str | None = None
        paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed.nodes.node"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(paths)},
            start_new_session=True,  # Ctrl-C goes to the controller alone, which ends the nodes in good order.
        )
        order = {"node": name, "token": self.token.decode(), "controller": controller}
        assert self._process.stdin
        self._pipe = self._process.stdin
        self._pipe.write(json.dumps(order | {"config": config.model_dump(mode="json")}).encode() + b"\n")
        self._pipe.flush()

    @property
    def ended(self) -> bool:
        """Whether the process has gone."""
        return self._process.poll() is not None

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
