"""The `[control]` table of a config."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, NonNegativeInt

from drivers.schema import Seconds, Section
from testbed.settings.lists import listed


class ControlSettings(Section):
    """How the controller and the radio nodes talk."""

    burst_timeout: Seconds = Field(5.0, gt=0, le=3600)
    """A burst that takes longer than this drops its frame. One that moves more than two million samples, over all
    chains, gets this long for each two million."""
    heartbeat_timeout: Seconds = Field(3.0, ge=0.5, le=3600)
    """A node or a controller that is silent for this long counts as lost."""
    host: str = Field("127.0.0.1", pattern=r"^[\w.-]+$")
    """The IPv4 address at which `testbed up` listens. Any but loopback needs `keys`."""
    port: int = Field(5570, ge=1, le=65534)
    """For operators. Nodes use the next one."""
    keys: Path | None = None
    """The folder that `testbed keys` made."""
    remote: tuple[str, ...] = ()
    """The nodes that `testbed node` runs, by board name or as "simulator"; `testbed up` starts the rest itself."""
    queue: Path | None = None
    """The file that holds the jobs; testbed-queue.db in the working folder when left out."""
    local_users: Annotated[tuple[NonNegativeInt | str, ...], BeforeValidator(listed)] | None = None
    """The accounts, by name or number, that may operate the controller on loopback beside its own and root.
    When left out, every account may."""
    record_under: Path | None = None
    """Jobs may record only inside this folder; anywhere when left out."""
    max_memory_gb: float = Field(2.0, gt=0)
    """A run or a job whose frames would need more memory than this is refused. Raise it if the host has more."""

    @property
    def queue_file(self) -> Path:
        """Where the queue is."""
        return (self.queue or Path("testbed-queue.db")).absolute()
