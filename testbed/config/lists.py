"""Lets an override give any list key as `a,b`, or as one lone value."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from testbed.config.keys import all_keys
from testbed.files.text import parse_toml


def as_list(key: str, value: Any) -> Any:
    """The list that a text or a number stands for, if the key takes a list and cannot read the value as it is."""
    parts = key.split(".")
    unindexed = (".".join(parts[:at] + parts[at + 1 :]) for at in range(len(parts)))  # Such as boards.0.chains
    field = next(filter(None, map(all_keys().get, (key, *unindexed))), None)
    if field is None or not isinstance(value, str | int | float) or not (depth := _depth(field.annotation)):
        return value
    if key == "processing.plugins":
        return [value] if Path(str(value)).is_file() else [name.strip() for name in str(value).split(",")]
    with suppress(ValidationError):
        TypeAdapter(field.rebuild_annotation()).validate_python(value)
        return value
    if not isinstance(value, str):
        return [value]
    items = _items(value)
    if depth == 1 or all(isinstance(item, list) for item in items):
        return items
    return [items] if all(re.match(r"[-+.\d]", str(item)) for item in items) else value  # One place, or a file's name


def _depth(annotation: Any) -> int:
    """1 for a list, and 2 for a list of lists."""
    return (get_origin(annotation) is tuple) + max(map(_depth, get_args(annotation)), default=0)


def _items(text: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        return parse_toml(f"items = [{text}]")["items"]
    return [item.strip() for item in text.strip("[] ").split(",")]
