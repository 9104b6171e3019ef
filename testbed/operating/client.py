"""An operator's side of a running controller."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import zmq

from testbed.config.model import Config
from testbed.errors import InputError, RunError
from testbed.nodes.access import connect
from testbed.operating.jobs import Job, read_job, without_numpy
from testbed.operating.store import OPEN
from testbed.settings.control import ControlSettings


class Client:
    """Talks to `testbed up` at `HOST:PORT`. Each call returns what the command of its name prints with --json."""

    def __init__(
        self, controller: str = "127.0.0.1:5570", keys: str | os.PathLike[str] | None = None, timeout: float = 10.0
    ) -> None:
        host, _, port = controller.removeprefix("tcp://").rpartition(":")
        try:
            self._control = ControlSettings(host=host, port=int(port), keys=Path(keys) if keys else None)
        except ValueError as error:
            raise InputError(f"cannot read the controller's address {controller!r}; write HOST:PORT") from error
        self._timeout = timeout

    def schedule(self, plan: Iterable[Job] = (), **job: Any) -> dict[str, Any]:
        """Queue a plan's jobs, or one job given by the fields of `Job`."""
        jobs = [*plan, *([read_job(job)] if job else [])]
        return self._ask("schedule", jobs=[each.model_dump(mode="json") for each in jobs])

    def rerun(self, job: int, record: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Queue a past job again, with its own settings. It is recorded only if a new folder is named."""
        return self._ask("rerun", job=job, record=record and os.fspath(record))

    def events(self, last: int = 100, job: int | None = None) -> dict[str, Any]:
        """The latest events, or those of one job, oldest first."""
        return self._ask("events", last=last, job=job)

    def queue(self) -> dict[str, Any]:
        """Every job, with its state and its count of frames."""
        return self._ask("queue")

    def figures(self, job: int) -> dict[str, Any]:
        """A job's figures so far, as `testbed run` gives them."""
        return self._ask("figures", job=job)

    def status(self) -> dict[str, Any]:
        """The nodes, the open jobs and the latest dropped frames."""
        return self._ask("status")

    def pause(self, job: int | None = None) -> dict[str, Any]:
        """Hold one job, or every open one."""
        return self._ask("pause", job=job)

    def resume(self, job: int | None = None, record: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Let every held job go on, or one that is held or has failed.

        With `record`, that job ends, and a new one runs the rest of its frames into this new folder.
        """
        if record is None:
            return self._ask("resume", job=job)
        if job is None:
            raise InputError("a recording is of one job; give its number")
        return self._ask("go_on", job=job, record=os.fspath(record))

    def cancel(self, job: int) -> dict[str, Any]:
        """End a job."""
        return self._ask("cancel", job=int(job))

    def down(self) -> dict[str, Any]:
        """Stop the controller after the frame in flight. Open jobs stay in its queue."""
        return self._ask("down")

    def wait(self, job: int) -> dict[str, Any]:
        """Wait for a job to end, and return its entry in the queue."""
        ended_at = None
        while True:
            entry = next((each for each in self.queue()["jobs"] if each["id"] == job), None)
            if entry is None:
                raise InputError(f"there is no job {job}; see `testbed queue`")
            if entry["state"] not in OPEN:
                ended_at = ended_at or time.monotonic()  # Its last frames are counted a moment later.
                if not entry.get("in_flight") or time.monotonic() > ended_at + self._timeout:
                    return entry
            time.sleep(0.2)

    def _ask(self, verb: str, **fields: Any) -> dict[str, Any]:
        """One request, on a socket of its own, so that a late reply can never answer the next."""
        context: zmq.Context[zmq.Socket] = zmq.Context.instance()
        with context.socket(zmq.DEALER) as socket:
            socket.linger = 0
            connect(socket, self._control, self._control.port)
            request = {"version": 1, "verb": verb} | {name: without_numpy(value) for name, value in fields.items()}
            socket.send(msgspec.json.encode(request))
            if not socket.poll(int(1e3 * self._timeout)):
                address = f"{self._control.host}:{self._control.port}"
                raise RunError(f"no controller answers at {address}. Start one with `testbed up`, or check the keys.")
            reply = msgspec.json.decode(socket.recv())
        if "refused" in reply:
            raise InputError(reply["refused"])
        if "failed" in reply:
            raise RunError(reply["failed"])
        return reply["result"]


class CommandClient(Client):
    """With the two requests that only the command line needs, whose replies are no part of the public interface."""

    def config(self) -> Config:
        """The controller's."""
        return Config.model_validate(self._ask("config"))

    def view(self) -> dict[str, Any]:
        """The state of the live view."""
        return self._ask("view")
