"""Imports users' own transfer methods."""

import importlib
import runpy
from collections.abc import Iterable
from functools import cache

from testbed.errors import InputError


def load_plugins(names: Iterable[str]) -> None:
    """Import each module or .py file once. It calls `dsp.register_transfer` itself."""
    for name in names:
        _load(name)


@cache
def _load(name: str) -> object:
    try:
        return runpy.run_path(name) if name.endswith(".py") else importlib.import_module(name)
    except Exception as error:
        raise InputError(f"cannot load the plugin {name}: {type(error).__name__}: {error}") from error
