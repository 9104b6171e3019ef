"""A controller in this process, which a test takes through its turns one at a time, and can kill at any write."""

import os

import msgspec

from benchmarks.soak import SETTINGS
from sim_backend.radios import simulated_radios
from testbed.config import load_config
from testbed.nodes.accounts import Account
from testbed.operating.controller import Controller
from testbed.operating.events import EventLog
from testbed.operating.requests import Asker, Request, answer
from testbed.operating.store import OPEN, Store
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world


class Killed(BaseException):
    pass


class _Hub(DirectFleet):
    joins = 0

    def simulate(self, config):
        pass


class Desk:
    def __init__(self, folder, *overrides, settings=SETTINGS):
        queue = f"control.queue={folder / 'testbed-queue.db'}"
        self.folder, self.config = folder, load_config("paper", [*settings, *overrides, queue])
        self._start()

    def _start(self):
        queue = self.config.control.queue_file
        self.store, hub = Store(queue), _Hub(simulated_radios(build_world(self.config)))
        self.controller = Controller(self.config, self.store, hub, EventLog(queue))

    def ask(self, verb, job=None, **fields):
        request = msgspec.convert({"version": 1, "verb": verb, "job": job, **fields}, Request)
        return answer(self.controller, request, Asker("operator", Account(os.getuid())))

    def schedule(self, **job):
        job["record"] = job.get("record") and str(self.folder / job["record"])
        return self.ask("schedule", jobs=[job])["jobs"][0]

    def job(self, number=1):
        return self.ask("queue")["jobs"][number - 1]

    def turns(self, count):
        for _ in range(count):
            self.controller.turn()

    def wait(self, number=1):
        for _ in range(2000):
            self.turns(1)
            if (job := self.job(number))["state"] not in OPEN and not job["in_flight"]:
                return job
        raise TimeoutError(job)

    def stop(self):
        self.controller.stopping.set()
        self.controller.run()
        self.store.close()

    def restart(self):
        self.stop()
        self._start()

    def kill(self):
        """Close the descriptors, as the kernel would, and write nothing more; then start again."""
        for ledger in self.controller._ledgers.values():
            ledger._opened.close()
        self.store._db.close()
        self._start()
