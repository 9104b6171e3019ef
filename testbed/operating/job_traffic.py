"""A job's packets: the controller's ports, and a file whose pieces outlast a restart."""

import shutil
from contextlib import suppress
from pathlib import Path

from testbed.config import Config
from testbed.config.derived import link_settings
from testbed.errors import InputError
from testbed.operating.store import Row, Store
from testbed.traffic.carrying import Traffic
from testbed.traffic.ports import Ports


def job_traffic(store: Store, row: Row, config: Config, ports: Ports | None) -> Traffic:
    """A job that goes on in another's place takes over its copies of the file."""
    name, received = f"job-{store.first_of(row['id'])}", config.payload.received
    return Traffic(
        link_settings(config),
        config.traffic,
        ports,
        received=received and received / name,
        journal=_journals(config) / name,
        first_frame=row["first_frame"] + row["scheduled"],
    )


def remove_journals(store: Store, config: Config) -> None:
    """Those of the jobs that can never go on."""
    for journal in _journals(config).glob("job-*"):
        with suppress(InputError, ValueError):  # It is no job's of this queue.
            row = store.job(int(journal.name.removeprefix("job-")))
            while row["goes_on_as"]:
                row = store.job(row["goes_on_as"])
            if row["state"] in ("done", "cancelled"):
                shutil.rmtree(journal, ignore_errors=True)


def _journals(config: Config) -> Path:
    return Path(f"{config.control.queue_file}-files")
