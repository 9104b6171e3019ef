"""From a TOML file or a preset, and overrides, to a checked config."""

import copy
import difflib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from testbed.config.boards import check_bandwidth
from testbed.config.keys import all_keys
from testbed.config.lists import as_list
from testbed.config.model import Config
from testbed.config.parts import check_parts
from testbed.errors import InputError
from testbed.files.positions import read_positions
from testbed.files.text import parse_toml, read_toml
from testbed.settings.lists import Indices

Overrides = Mapping[str, Any] | Iterable[str]
"""`{"sim.snr_db": 10}`, or `["sim.snr_db=10"]` as on the command line."""

_PACKAGE = Path(__file__).parents[1]
_PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
_SHOWN_ERRORS = 5


def preset_names() -> list[str]:
    """The names that stand for a config wherever one is asked for."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_path(name: str) -> Path:
    """The file of a preset."""
    if name.casefold() not in preset_names():
        raise InputError(f"{name} is neither a file nor a preset. The presets are {', '.join(preset_names())}.")
    return _PRESETS / f"{name.casefold()}.toml"


def load_config(config: str | os.PathLike[str] | Config = "paper", overrides: Overrides = ()) -> Config:
    """Read a TOML file or a preset, or start from a config, and apply the overrides."""
    if isinstance(config, Config):
        loaded = change_config(config, overrides)
    else:
        path = Path(config) if Path(config).is_file() else preset_path(str(config))
        tables = read_toml(path)
        _anchor_paths(tables, path.parent)
        loaded = _validated(tables, overrides, f"{config}: ")
    check_bandwidth(loaded.radio, loaded.frame)  # Not in the model, which also reads what earlier releases stored.
    if not loaded.processing.plugins:  # Reading a config runs no plugin, and a transfer may be registered later.
        check_parts(loaded, ("estimator", "precoder", "scheduler", "channel", "radio"))
    return loaded


def change_config(config: Config, overrides: Overrides) -> Config:
    """A copy of `config` with some keys changed, checked again as a whole."""
    return _validated(config.model_dump(mode="json"), overrides, "")


def plugins_of(tables: dict[str, Any], folder: Path) -> list[str]:
    """The plugins of a config file in `folder`, whatever is wrong with the rest of it."""
    _anchor_paths(tables := copy.deepcopy(tables), folder)
    processing = tables.get("processing")
    return list(map(str, processing.get("plugins", ()))) if isinstance(processing, dict) else []


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """Read `KEY=VALUE` texts. A value is TOML, or else plain text; an empty one restores the default."""
    if isinstance(overrides, Mapping):
        return dict(overrides)
    parsed = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"cannot read {override!r}; write KEY=VALUE, such as sim.snr_db=10")
        try:
            parsed[key.strip()] = parse_toml(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            parsed[key.strip()] = text.strip() or None
    return parsed


def _validated(tables: dict[str, Any], overrides: Overrides, origin: str) -> Config:
    changes = parse_overrides(overrides)
    for key, value in changes.items():
        _assign(tables, key, as_list(key, copy.deepcopy(value)))
    _anchor_paths(tables, Path.cwd())
    _read_tables(tables)
    _imply(tables, changes)
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        problems = list(dict.fromkeys(_explain(problem) for problem in error.errors()))
        more = [f"... and {len(problems) - _SHOWN_ERRORS} more"] if len(problems) > _SHOWN_ERRORS else []
        raise InputError(origin + "\n".join(problems[:_SHOWN_ERRORS] + more)) from None


def _read_tables(tables: dict[str, Any]) -> None:
    """A config holds the antennas' positions themselves, so that a recording or another host needs no file."""
    if isinstance(array := tables.get("array"), dict) and isinstance(array.get("positions"), str):
        try:
            array["positions"] = read_positions(Path(array["positions"]))
        except InputError as error:
            raise InputError(f"array.positions: {error}") from None


def _imply(tables: dict[str, Any], changes: dict[str, Any]) -> None:
    """Lists of antennas and receivers give their numbers, and a calibration file its method, unless those are set."""

    def follows(table: str, leader: str, follower: str) -> bool:
        if not isinstance(keys := tables.get(table), dict) or keys.get(leader) is None:
            return False
        return follower not in keys or (f"{table}.{leader}" in changes and f"{table}.{follower}" not in changes)

    if follows("calibration", "file", "method"):
        tables["calibration"]["method"] = "file"
    if follows("array", "positions", "antennas") and hasattr(tables["array"]["positions"], "__len__"):
        ports = 2 if tables["array"].get("polarisations") == 2 else 1
        tables["array"]["antennas"] = ports * len(tables["array"]["positions"]) or 1
    if follows("array", "selection", "receivers"):
        with suppress(ValueError):  # A name, or a mistake that the model will explain.
            tables["array"]["receivers"] = len(TypeAdapter(Indices).validate_python(tables["array"]["selection"]))


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    table: Any = tables
    for name in parents:
        if isinstance(table, list):  # boards.0.uri, or boards.NAME.uri
            named = [
                row for at, row in enumerate(table) if isinstance(row, dict) and name in (str(at), row.get("name"))
            ]
            table = named[0] if named else None
        elif isinstance(table, dict):
            table = table.setdefault(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{key}: {_nearest(key)}")
    if value is not None:
        table[last] = value
    elif last in table or key in all_keys():
        table.pop(last, None)
    else:
        raise InputError(f"{key}: {_nearest(key)}")


def _anchor_paths(tables: dict[str, Any], folder: Path) -> None:
    """A path in a file is relative to that file, and one in an override to the working folder."""

    def anchored(path: Any) -> Any:
        return str((folder / Path(path).expanduser()).absolute()) if isinstance(path, str | Path) else path

    for key, field in all_keys().items():
        *parents, last = key.split(".")
        table: Any = tables
        for name in parents:
            table = table.get(name) if isinstance(table, dict) else None
        if not isinstance(table, dict) or last not in table:
            continue
        if field.annotation in (Path, Path | None) or key == "array.positions":
            table[last] = anchored(table[last])
        elif key == "processing.plugins":
            plugins = table[last] if isinstance(table[last], list | tuple) else [table[last]]
            table[last] = [anchored(plugin) if str(plugin).endswith(".py") else plugin for plugin in plugins]


def _explain(problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        value = problem["input"]
        while isinstance(value, dict) and value:  # Name the whole key, not just its misspelt table.
            name, value = next(iter(value.items()))
            key += f".{name}"
        return f"{key}: {_nearest(key)}"
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "model_type":
        message = "is a table; set one of its keys"
    elif problem["type"] == "tuple_type":
        message = f"should be a list in square brackets, such as [1, 2], not {problem['input']!r:.60}"
    else:
        given = "" if problem["type"] == "missing" else f", not {problem['input']!r:.60}"
        message = problem["msg"].removeprefix("Input ") + given
    return f"{key}: {message}" if key else message


def _nearest(key: str) -> str:
    wanted = ".".join(part for part in key.casefold().split(".") if not part.isdecimal())

    def likeness(known: str) -> float:
        pairs = ((wanted, known), (wanted.rpartition(".")[2], known.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return f"unknown key. Did you mean {max(all_keys(), key=likeness)}? `testbed init -` lists every key."
