"""Reading the text files that users write, however their editor saved them."""

import codecs
import logging
import tomllib
from pathlib import Path
from typing import Any

from testbed.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """A whole file, which is refused if it is too large."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > limit_bytes:
        raise InputError(
            f"{path} is over {limit_bytes >> 20} MiB, the limit for this kind of file. Name a smaller one."
        )
    return raw


def read_text(path: Path, limit_bytes: int = 1 << 22) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252, and end every line with LF."""
    raw = read_bytes(path, limit_bytes)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:64]:  # UTF-16 without a mark
        encoding = "utf-16-le" if raw[1:64:2].count(0) > raw[:64:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        logging.getLogger("testbed").warning("%s is not UTF-8, so it is read as Windows-1252.", path)
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path, or save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file; a syntax error names its line."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Text needs straight quotes, as in carrier = "2.4 GHz", '
            "and a Windows path single ones."
        ) from error
