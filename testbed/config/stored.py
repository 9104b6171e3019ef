"""Configs that were stored with results: what they meant to their release, and whether they still hold."""

import copy
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from testbed.config.loading import change_config
from testbed.config.model import Config

DEFAULTS_BEFORE: dict[str, dict[str, Any]] = {
    "0.2.0": {
        "users.track_clock": False,
        "sim.clock_drift": False,
        "emulator.latency": 11,
        "emulator.trigger": "ideal",
        "processing.precoder": "zf",
        "processing.defer": False,
        "feedback.resolution": 24,
        "feedback.spectral_efficiency": 0.0,
    },
    "0.3.0": {
        "processing.prediction": False,
        "frame.riding_sounding": False,
        "emulator.carrier_leak": False,
    },
}
"""For each release, the keys whose defaults it changed, with the values that give the behaviour before it.

A new key needs a line only if its default changes a result. `tests/testbed/config/test_stored.py` lists the others.
"""

_HARMLESS = (
    *("control.", "require.", "payload.received", "calibration.max_age", r"radio.max_(usrp_)?tx_gain_db"),
    *("traffic.udp", "traffic.tun_"),
    r"boards\..*\.uri$",  # A USB address changes at every boot.
)
_UNUSED_BY = {"sim": ("boards.", "emulator."), "emulated": (), "boards": ("sim.", "emulator.")}
_SHOWN = 3


def release_numbers(release: str) -> tuple[int, ...]:
    """(0, 2, 0) for 0.2.0 and for its development versions."""
    return tuple(map(int, re.findall(r"\d+", release)[:3]))


def earlier_defaults(release: str) -> dict[str, Any]:
    """The defaults of a release that have changed since."""
    defaults: dict[str, Any] = {}
    for later in sorted(DEFAULTS_BEFORE, key=release_numbers, reverse=True):
        if release_numbers(later) > release_numbers(release):
            defaults |= DEFAULTS_BEFORE[later]
    return defaults


def read_stored(tables: Mapping[str, Any], release: str) -> Config:
    """A config that a release stored, in which a key that is left out has that release's default."""
    filled = copy.deepcopy(dict(tables))
    for key, value in earlier_defaults(release).items():
        *parents, last = key.split(".")
        table = filled
        for name in parents:
            table = table.setdefault(name, {})
        table.setdefault(last, value)
    config = Config.model_validate(filled)
    return change_config(config, implied) if (implied := _implied_then(config, release)) else config


def kept_defaults(config: Config, release: str, stored: Config | None = None) -> dict[str, Any]:
    """The overrides that undo a change of default, for the keys that `config` leaves at today's.

    Args:
        release: that began the work.
        stored: the config that the work began with, if that is known. Only what it had is brought back.
    """
    now, today = settings_of(config), settings_of(Config())
    then = None if stored is None else settings_of(stored)
    return _implied_then(config, release) | {
        key: value
        for key, value in earlier_defaults(release).items()
        if now[key] == today[key] != value and (then is None or then[key] == value)
        if not key.startswith(_UNUSED_BY[config.radio.backend])
    }


def _implied_then(config: Config, release: str) -> dict[str, Any]:
    """Before 0.3.0, simulated users did not track a sample clock that the simulator held still."""
    untracked = release_numbers(release) < (0, 3, 0) and config.simulated and not config.sim.clock_drift
    return {"users.track_clock": False} if untracked and config.users.track_clock else {}


def settings_of(config: Config) -> dict[str, Any]:
    """Every dotted key's JSON value."""
    return dict(flattened(config.model_dump(mode="json")))


def flattened(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as dotted keys. Boards go by their place."""
    for key, value in tables.items():
        if key == "boards" and isinstance(value, list):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def changed_settings(then: Config, now: Config) -> dict[str, tuple[Any, Any]]:
    """The keys that shape a result and differ, each with both its values."""
    before, after = settings_of(then), settings_of(now)
    ignored = re.compile("|".join((*_HARMLESS, *_UNUSED_BY[then.radio.backend])))
    return {
        key: (before.get(key), after.get(key))
        for key in before | after
        if before.get(key) != after.get(key) and not ignored.match(key)
    }


def describe_changes(changes: Mapping[str, tuple[Any, Any]]) -> str:
    """Such as "sim.snr_db was 20.0 and is now 5.0"."""

    def shown(value: Any) -> str:
        return "left out" if value is None else f"{json.dumps(value, ensure_ascii=False):.80}"

    told = [f"{key} was {shown(then)} and is now {shown(now)}" for key, (then, now) in list(changes.items())[:_SHOWN]]
    rest = list(changes)[_SHOWN:]
    return "; ".join(told + [f"{', '.join(rest[:20])} changed too"] * bool(rest))


def input_files(config: Config) -> dict[str, str]:
    """The files whose contents shape a result, each with the key that names it."""
    played = [("sim.channel.file", path) for path in config.sim.channel.files if config.radio.backend != "boards"]
    plugins = [("processing.plugins", Path(plugin)) for plugin in config.processing.plugins]
    named = [*played, ("payload.file", config.payload.file), *plugins]
    return {str(path): key for key, path in named if path and path.is_file()}


def file_digest(name: str) -> str:
    """SHA-256, in hexadecimal."""
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
