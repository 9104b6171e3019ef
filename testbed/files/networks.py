"""S-parameters in Touchstone and CITI files. scikit-rf reads them, once they are in the shape that it expects."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files.parts import describe_form
from testbed.files.text import read_text

_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.I)
_CITI = (".cti", ".citi", ".cit")
_LIMIT_BYTES = 1 << 25
_MOST_PORTS = 64
_MOST_CITI_LINES = 1 << 18  # scikit-rf's time grows as the square of this.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
"""The choices on a Touchstone file's option line, each with its default first."""
_FORMS = {"ma": "mag-deg", "db": "db-deg", "ri": "re-im", "magangle": "mag-deg", "dbangle": "db-deg"}
_NUMBERS_IN_ROW, _NUMBERS_IN_NOISE_ROW = 9, 5


class Network(NamedTuple):
    """One sweep of a file."""

    frequency_hz: np.ndarray
    """(P,)."""
    s: np.ndarray
    """(P, ports out, ports in); zero for a parameter that the file leaves out."""
    units: str
    """As they were taken, in words."""


def is_network(path: Path) -> bool:
    """Whether a file's name says that it is Touchstone or CITI."""
    return bool(_TOUCHSTONE.fullmatch(path.suffix)) or path.suffix.casefold() in _CITI


def read_networks(path: Path) -> list[Network]:
    """A Touchstone file's one sweep, or a CITI file's one for each value of its other variables."""
    text = re.sub(r"!.*", "", read_text(path, _LIMIT_BYTES)).replace("\N{MINUS SIGN}", "-")
    if _TOUCHSTONE.fullmatch(path.suffix):
        with _parsing(path, "Touchstone"):
            return [_touchstone(path, text if "." in text else text.replace(",", "."))]
    with _parsing(path, "CITI"):
        if not (packages := re.split(r"(?im)^[ \t]*CITIFILE.*", text)[1:]):
            raise ValueError("it has no line CITIFILE")
        return [network for package in packages for network in _citi(path, package)]


def hertz_unit(name: str) -> str:
    """As it is spelt, such as MHz for mhz."""
    return name.upper().replace("Z", "z").replace("K", "k")


@contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # The parsers have no error of their own.
        raise InputError(f"cannot read {path} as {kind}: {error!s:.100}. Save it again.") from error


def _stream(path: Path, text: str) -> io.StringIO:
    stream = io.StringIO(text)
    stream.name = path.name
    return stream


def _touchstone(path: Path, text: str) -> Network:
    from skrf.io.touchstone import Touchstone  # `skrf.Network` would first try the file as a pickle.

    counts = re.findall(r"(?i)\[number of ports\]\s*(\d*)", text) or re.findall(r"\d+", path.suffix)
    if len(set(counts)) != 1 or not 0 < int(counts[0]) <= _MOST_PORTS:
        raise ValueError(f"it must have 1 to {_MOST_PORTS} ports")
    text = re.sub(r"(?m)^[ \t]*#.*", _option_line, text)
    if int(counts[0]) == 2 and "[" not in text:
        text = _rising(text)
    parsed = Touchstone(_stream(path, text))
    units = f"{describe_form(_FORMS[parsed.format])}, and frequencies in {hertz_unit(parsed.frequency_unit)}"
    frequency, s = parsed.get_sparameter_arrays()
    return Network(frequency, s, units)


def _option_line(line: re.Match[str]) -> str:
    """The format lets options come in any order or be left out; scikit-rf wants them in place."""
    given = line[0].replace("#", " ").casefold().split()
    options = [next((word for word in given if word in kind), kind[0]) for kind in _OPTIONS]
    rest = [word for word in given if word not in (*options, "r")]
    return f"# {' '.join(options)} r {rest[0] if rest else 50}" if len(rest) < 2 else line[0]


def _rising(text: str) -> str:
    """Sort the rows of two ports. A step down would mark the start of noise data, which have five numbers a row."""
    lines = [line.split() for line in text.splitlines() if line.strip()]
    options, rows = [line for line in lines if line[0] == "#"], [line for line in lines if line[0] != "#"]
    noise = len(list(itertools.takewhile(lambda row: len(row) == _NUMBERS_IN_NOISE_ROW, reversed(rows))))
    numbers = [number for row in rows[: len(rows) - noise] for number in row]
    if not numbers or len(numbers) % _NUMBERS_IN_ROW:
        raise ValueError(f"each frequency needs {_NUMBERS_IN_ROW} numbers")
    records = sorted(np.reshape(numbers, (-1, _NUMBERS_IN_ROW)).tolist(), key=lambda record: float(record[0]))
    if noise and float(rows[-noise][0]) > float(records[-1][0]):
        raise ValueError("its last row is cut off")
    return "\n".join(map(" ".join, options + records))


def _citi(path: Path, package: str) -> list[Network]:
    """scikit-rf wants single blanks, every frequency listed, and a whole matrix."""
    from skrf.io.citi import Citi

    lines = [" ".join(line.upper().split()) for line in package.splitlines() if line.strip()]
    text = re.sub(r"(?m)^DATA S\[?(\d\d?), ?(\d\d?)\]? ", r"DATA S[\1,\2] ", "\n".join(lines))
    text = re.sub(r"(?m)^DATA S(\d)(\d) ", r"DATA S[\1,\2] ", text).replace("DATA S ", "DATA S[1,1] ")
    forms = {(int(out), int(into)): form for out, into, form in re.findall(r"(?m)^DATA S\[(\d+),(\d+)\] (\w+)", text)}
    if not forms:
        raise ValueError("it holds no S-parameters")
    points, ports = math.prod(map(int, re.findall(r"(?m)^VAR \S+ \S+ (\d+)", text))), max(map(max, forms))
    segments = sum(map(int, re.findall(r"(?m)^SEG \S+ \S+ (\d+)$", text)))
    if max(len(lines), points * ports**2, segments) > _MOST_CITI_LINES:
        raise ValueError(f"it has over {_MOST_CITI_LINES:,} values, so use Touchstone")
    text = re.sub(r"(?m)^SEG (\S+) (\S+) (\d+)$", _segment, text).replace("SEG_LIST", "VAR_LIST")
    text = re.sub(r"(?m)^DATA (?!S\[\d)", "DATA OTHER_", text)
    for out, into in set(itertools.product(range(1, ports + 1), repeat=2)) - forms.keys():
        text += f"\nDATA S[{out},{into}] RI\nBEGIN\n" + "0,0\n" * points + "END"
    named = " or ".join(sorted({describe_form(_FORMS[form.casefold()]) for form in forms.values()}))
    return [Network(each.f, each.s, f"{named}, and frequencies in Hz") for each in Citi(_stream(path, text)).networks]


def _segment(line: re.Match[str]) -> str:
    return "\n".join(map(repr, np.linspace(float(line[1]), float(line[2]), int(line[3])).tolist()))
