"""The one door for parts that can be swapped: built in, registered, from a plugin file or from a package."""

import importlib
import inspect
import re
import runpy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from testbed.errors import InputError, RunError

Kind = Literal["transfer", "estimator", "precoder", "scheduler", "channel", "radio"]
KINDS: tuple[Kind, ...] = get_args(Kind)


class _Contract(NamedTuple):
    expected: str
    methods: tuple[str, ...]
    """That the part, or what it makes, must have."""
    built_in: dict[str, str]
    """Written as a package's entry points are, and loaded in the same way."""


_CONTRACTS: dict[Kind, _Contract] = {
    "transfer": _Contract(
        "a function (uplink, receive, geometry, noise_var) that returns the finite (channels, antennas) channel",
        (),
        {},  # `dsp` keeps the transfers, so that they work without a testbed too.
    ),
    "estimator": _Contract(
        "a function (pilots) that returns a dsp.ChannelEstimate with a finite (users, subcarriers, receivers) channel",
        (),
        {name: f"dsp.mimo.estimators:{name}" for name in ("ls", "lmmse", "smoothed")},
    ),
    "precoder": _Contract(
        "a function (csi) that returns finite weights in the shape of csi.channel, (users, subcarriers, antennas)",
        (),
        {name: f"dsp.mimo.precoders:{name}" for name in ("auto", "mrt", "zf", "rzf")},
    ),
    "scheduler": _Contract(
        "a class with schedule(frame, candidates, csi), which returns distinct candidates, and update(reports)",
        ("schedule", "update"),
        {
            "round-robin": "testbed.mac.schedulers:RoundRobin",
            "proportional-fair": "testbed.mac.schedulers:ProportionalFair",
            "semi-orthogonal": "testbed.mac.schedulers:SemiOrthogonal",
        },
    ),
    "channel": _Contract(
        "a class made from (world), whose rays(frame, time) returns testbed.Rays with a finite "
        "(users, paths, antennas) signature and (users, paths) delay and doppler",
        ("rays",),
        {
            "geometric": "sim_backend.channels.geometric:GeometricChannel",
            "room": "sim_backend.channels.room:RoomChannel",
            "cdl": "sim_backend.channels.cdl:CdlChannel",
        },
    ),
    "radio": _Contract(
        "a driver with mute(settings) and open(settings), which returns a drivers.Radio whose captures are finite "
        "and (receivers, burst.capture)",
        ("open", "mute"),
        dict.fromkeys(("pluto", "fmcomms2", "fmcomms3", "fmcomms5"), "drivers.ad936x:Ad936xDriver")
        | {"usrp": "drivers.usrp:UsrpDriver"},
    ),
}
_WHOLE_BAND = "a dsp.ChannelEstimate with a finite (users, subcarriers, antennas) channel, or just that array"
_WIDEBAND = _Contract(f"a function (csi, receive, geometry) that returns {_WHOLE_BAND}", (), {})
_WITH_MEMORY = _Contract(
    f"a class made from (receive, geometry), with observe(measurement), learn() and estimate(time), "
    f"which returns {_WHOLE_BAND}",
    ("observe", "estimate", "learn"),
    {},
)
_Parts = dict[tuple[Kind, str], Any]
_registered: _Parts = {}
_from_plugins: dict[tuple[str, int], _Parts] = {}
"""What each plugin registered, by its name and the time at which its file was written."""
_expired: set[tuple[str, int]] = set()


@dataclass(frozen=True)
class Wideband:
    """A transfer that sees the whole band: a function, or a class with a memory. `dsp` keeps it among the others."""

    part: Any

    @property
    def remembers(self) -> bool:
        """Whether it is such a class."""
        return inspect.isclass(self.part) and any(hasattr(self.part, each) for each in _WITH_MEMORY.methods)

    def __call__(self, *_: object) -> None:
        """How `dsp` would apply a narrowband method."""
        raise ValueError("it is a wideband transfer, which takes no single subcarriers; use it in a run or a sweep")


def register(kind: str, name: str, thing: Any, wideband: bool = False) -> None:
    """Make a part of your own work under `name` wherever a built-in one does. A name may be registered again.

    Args:
        kind: `transfer`, `estimator`, `precoder`, `scheduler`, `channel` or `radio`.
        name: what a config calls it. Letter case does not count.
        thing: a function for the first three kinds, a class for the next two, and a driver for a radio.
            The manual's page on extending has an example of each.
        wideband: for a transfer that is a function `(csi, receive, geometry)` of the whole band. One that is a class
            with `observe`, `estimate` and `learn` always is, and so is a function with the attribute `wideband = True`.
    """
    if kind not in KINDS:
        raise InputError(f"there is no kind of part called {kind!r}; choose from {', '.join(KINDS)}")
    if wideband and kind != "transfer":
        raise InputError(f"only a transfer can be registered as wideband; a {kind} always sees the whole band")
    whole_band = kind == "transfer" and (wideband or Wideband(thing).remembers or getattr(thing, "wideband", 0) is True)
    contract = _wideband_contract(Wideband(thing)) if whole_band else _CONTRACTS[kind]
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.-]{0,63}", name, re.ASCII):
        raise InputError(f"a part's name is a letter, then up to 63 letters, digits or any of _.-; got {name!r}")
    if _bare(name) in map(_bare, contract.built_in):
        raise InputError(f"the {kind} {name!r} is built in and cannot be replaced; choose another name")
    inspectable = kind == "radio" or inspect.isclass(thing)  # What a factory makes shows only when it is called.
    lacks_method = inspectable and not all(callable(getattr(thing, each, None)) for each in contract.methods)
    if lacks_method or not (kind == "radio" or callable(thing)):
        raise InputError(f"the {kind} {name!r} must be {contract.expected}; got {thing!r:.60}")
    if kind != "transfer":
        _registered[kind, name.lower()] = thing
        return
    try:
        _transfers().register_transfer(name, Wideband(thing) if whole_band else thing)
    except ValueError as error:
        raise InputError(str(error)) from None


def names(kind: Kind) -> tuple[str, ...]:
    """Every name of one kind, in lower case: built in, registered, then installed."""
    known = _transfers().transfer_methods() if kind == "transfer" else _CONTRACTS[kind].built_in
    own = (name for each, name in _registered if each == kind)
    return tuple(dict.fromkeys([*known, *own, *_installed(kind)]))


def exists(kind: Kind, name: str) -> bool:
    """Whether a name stands for anything. An installed transfer is handed to `dsp` here."""
    if kind == "transfer" and name.lower() in _installed(kind) and not _transfers().registered_transfer(name):
        register(kind, name, _loaded(kind, _installed(kind)[name.lower()]))
    return is_built_in(kind, name) or name.lower() in names(kind)


def is_built_in(kind: Kind, name: str) -> bool:
    """Whether a part comes with the testbed."""
    if kind == "transfer":
        return name.lower() in _transfers().transfer_methods() and not _transfers().registered_transfer(name)
    return name in _CONTRACTS[kind].built_in


def find(kind: Kind, name: str) -> Any:
    """The part of that name, of any kind but a transfer, which `dsp` calls by name."""
    if is_built_in(kind, name):
        return _loaded(kind, EntryPoint(name, _CONTRACTS[kind].built_in[name], _group(kind)))
    if (kind, name.lower()) in _registered:
        return _registered[kind, name.lower()]
    if name.lower() in _installed(kind):
        return _loaded(kind, _installed(kind)[name.lower()])
    raise InputError(f"unknown {kind} {name!r}; name the file that registers it in processing.plugins")


def wideband_transfer(name: str) -> Wideband | None:
    """The wideband transfer of that name, if it is one."""
    found = _transfers().registered_transfer(name)
    return found if isinstance(found, Wideband) else None


def local(kind: Kind, name: str, plugins: Iterable[str]) -> Any:
    """The part, if a process that loads those plugins would still lack it; otherwise None."""
    key = (kind, name.lower())
    if is_built_in(kind, name) or any(key in _from_plugins.get(_edition(plugin), ()) for plugin in plugins):
        return None
    part, installed = _everything().get(key), _installed(kind).get(name.lower())
    return None if installed and _loaded(kind, installed) in (part, getattr(part, "part", None)) else part


def load_plugins(plugins: Iterable[str]) -> None:
    """Import each module or .py file, which calls `testbed.register` itself. A file runs once, until it expires."""
    for plugin in plugins:
        if (edition := _edition(plugin)) not in _from_plugins or edition in _expired:
            _from_plugins[edition] = _from_plugins.get(edition, {}) | _run(plugin)
            _expired.discard(edition)
        for (kind, name), thing in _from_plugins[edition].items():  # Another plugin may have taken a name since.
            register(kind, name, thing)


def expire_plugins() -> None:
    """Let every plugin file run again when it is next loaded, as an edited one does: its weights may be new."""
    _expired.update(_from_plugins)


@contextmanager
def blamed_on(kind: Kind, name: str, passing: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn whatever goes wrong in a part, but for the `passing` errors, into an error that names it."""
    try:
        yield
    except passing:
        raise
    except Exception as error:
        title = "transfer method" if kind == "transfer" else kind
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        whole_band = wideband_transfer(name) if kind == "transfer" else None
        contract = _wideband_contract(whole_band) if whole_band else _CONTRACTS[kind]
        raise RunError(f"the {title} {name!r} failed: {cause}. It must be {contract.expected}.") from error


def _wideband_contract(transfer: Wideband) -> _Contract:
    return _WITH_MEMORY if transfer.remembers else _WIDEBAND


def _run(plugin: str) -> _Parts:
    before = _everything()
    try:
        runpy.run_path(plugin) if plugin.endswith(".py") else importlib.import_module(plugin)
    except Exception as error:
        raise InputError(f"cannot load the plugin {plugin}: {type(error).__name__}: {error}") from error
    return {key: thing for key, thing in _everything().items() if thing is not before.get(key)}


def _edition(plugin: str) -> tuple[str, int]:
    return plugin, Path(plugin).stat().st_mtime_ns if plugin.endswith(".py") and Path(plugin).is_file() else 0


def _everything() -> _Parts:
    api = _transfers()
    transfers: _Parts = {("transfer", name): api.registered_transfer(name) for name in api.transfer_methods()}
    return _registered | {key: thing for key, thing in transfers.items() if thing}


def _transfers() -> Any:
    return importlib.import_module("dsp.transfer.api")  # Slow to import, and a config of built-in parts needs none.


def _group(kind: Kind) -> str:
    return f"asymimo.{kind}"


@cache
def _installed(kind: Kind) -> dict[str, EntryPoint]:
    return {entry.name.lower(): entry for entry in entry_points(group=_group(kind))}


def _loaded(kind: Kind, entry: EntryPoint) -> Any:
    try:
        return entry.load()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"cannot load the {kind} {entry.name!r} from {entry.value}: {cause}") from error


def _bare(name: str) -> str:
    return re.sub(r"[_-]", "", name.lower())
