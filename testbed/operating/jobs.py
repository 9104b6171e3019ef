"""What an operator asks for: a job, or a plan of many."""

from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from drivers.schema import Seconds, Section
from testbed.config import Config, change_config
from testbed.config.keys import all_keys
from testbed.errors import InputError
from testbed.files.text import read_toml

JOB_KEYS = (
    *("frame.schedule", "frame.data_symbols", "frame.pilot_comb", "frame.access_period", "frame.shared_pilots"),
    *("users.uplink", "users.downlink", "users.at_once", "users.scheduler"),
    *("traffic.model", "traffic.rate", "traffic.uplink_rate", "traffic.packet_bytes", "traffic.burst_packets"),
    *("traffic.clock", "traffic.max_delay", "frame.riding_sounding"),
    *("uplink.", "downlink.", "processing.", "feedback.", "power.", "require."),
)
"""The keys, or their beginnings, that need no retuning, and open no port or device."""


def changeable(key: str) -> bool:
    """Whether a job may set a key. One that names a file would have the controller read it for the client."""
    names_file = key == "processing.plugins" or (key in all_keys() and "Path" in str(all_keys()[key].annotation))
    return key.startswith(JOB_KEYS) and not names_file


def without_numpy(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's own, which JSON takes."""
    if isinstance(value, list | tuple):
        return type(value)(map(without_numpy, value))
    return value.tolist() if hasattr(value, "tolist") else value


class Job(Section):
    """Some frames, and how to run them."""

    name: str = Field("", max_length=200)
    frames: int | None = Field(None, ge=1, le=10**12)
    duration: Seconds | None = Field(None, gt=0)
    period: Seconds = Field(0.0, ge=0)
    start: datetime | None = None
    priority: int = Field(0, ge=-(10**6), le=10**6)
    record: Path | None = None
    set: dict[str, Any] = Field(default_factory=dict)

    @field_validator("start")
    @classmethod
    def _on_the_operators_clock(cls, start: datetime | None) -> datetime | None:
        return start and start.astimezone()

    @field_validator("set")
    @classmethod
    def _changeable(cls, given: dict[str, Any]) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for key, value in given.items():
            flat |= (
                {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
            )
        for key in flat:
            if not changeable(key):
                allowed = ", ".join(each + "*" * each.endswith(".") for each in JOB_KEYS)
                raise ValueError(f"a job cannot change {key}; give that to `testbed up`. It can change {allowed}")
        return {key: without_numpy(value) for key, value in flat.items()}

    @model_validator(mode="after")
    def _ends(self) -> Self:
        if (self.frames is None) == (self.duration is None):
            raise ValueError("give either frames or duration")
        return self

    def config(self, base: Config) -> Config:
        """The controller's config, with this job's changes."""
        return change_config(base, self.set)


def read_job(fields: Any, origin: str = "job") -> Job:
    """Check a job's fields."""
    try:
        return Job.model_validate(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        known = f"unknown key; use {', '.join(Job.model_fields)}"
        message = known if problem["type"] == "extra_forbidden" else problem["msg"].removeprefix("Value error, ")
        raise InputError(": ".join([origin, *map(str, problem["loc"]), message])) from None


def read_plan(path: Path) -> list[Job]:
    """The `[[job]]` tables of a TOML file; their `record` folders are relative to it."""
    tables = read_toml(path)
    if tables.keys() != {"job"} or not isinstance(tables["job"], list):
        raise InputError(f"{path} must hold [[job]] tables and nothing else")
    jobs = [read_job(fields, f"{path}, job {number}") for number, fields in enumerate(tables["job"], 1)]
    return [job.model_copy(update={"record": job.record and (path.parent / job.record).absolute()}) for job in jobs]
