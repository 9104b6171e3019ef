"""An analyser's traces as tables, and the units that their headers leave out."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files.networks import hertz_unit
from testbed.files.parts import Pair, describe_form, find_pairs, part_of, words
from testbed.files.tables import SEPARATORS, header_candidates, read_lines, rows_after

FORMS = ("db-deg", "db-rad", "mag-deg", "mag-rad", "re-im")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_FREQUENCY = re.compile(r"(?i)\W*(freq|stimulus|f\b|f_|[kmg]?hz)")
# Rohde & Schwarz write mag:Trc1_S21 and ang:Trc1_S21, and Keysight S21(MAG). Log Mag and Lin Mag are the names of an
# analyser's display formats, beside which the phase is in degrees.
_LINEAR = re.compile(r"(?i)^mag(:|trc|mem)|^s\d+\(mag\)$|lin(ear)?(\b|_|mag)|\babs|modulus")
_DEGREES = re.compile(r"(?i)(^|\n)ang(:|trc|mem)|(log|lin)[ _]?mag")
_TURN = 2 * np.pi
_ROUNDING = 0.01


class Trace(NamedTuple):
    """One table's (P,) frequencies, and the two parts of its response."""

    path: Path
    frequency_hz: np.ndarray
    frequency_unit: str
    first: np.ndarray
    second: np.ndarray
    units: tuple[str | None, str | None]
    """The two halves of a form, such as ("db", "deg"); None for one that the file does not settle."""
    names: tuple[str, str] | None
    """Of the two columns, if they say which part each is."""


class _Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    frequency: int


def has_trace(path: Path) -> bool:
    """Whether a table is one chain's, from an analyser."""
    return _header(path, read_lines(path)) is not None


def read_trace(path: Path, parameter: str) -> Trace:
    """The columns of one S-parameter, such as "21", or the only two beside the frequency."""
    lines = read_lines(path)
    if not (header := _header(path, lines) or _no_header(path, lines)):
        raise InputError(
            f"{path} has no header that names a frequency and both parts of S21, as in Freq(Hz),S21(DB),S21(DEG) "
            "or freq,re,im. Export the phase too, or save it as Touchstone."
        )
    names = header.names
    columns, units = _columns(path, header, parameter)
    rows = []
    for line, cells in rows_after(path, lines, header.line, header.separator):
        try:
            if cells != names:
                if len(cells) > len(names):
                    raise ValueError
                rows.append([float(cells[at].replace(",", ".")) for at in (header.frequency, *columns)])
        except (ValueError, IndexError):
            problem = f"every row needs one plain number under each column; got {' | '.join(cells)!r:.80}"
            raise InputError(f"{path}, line {line}: {problem}") from None
    if not rows or not np.isfinite(rows).all():
        raise InputError(f"{path} holds no sweep of finite numbers; save it again")
    frequency, first, second = np.transpose(rows)
    unit = re.search(r"[kmg]?hz", names[header.frequency].casefold())
    if not unit and frequency.max() < 1e6:
        raise InputError(f"{path} does not give the unit of its frequencies; name it in the header, as in Freq(MHz)")
    hertz, named = unit[0] if unit else "hz", units and (names[columns[0]], names[columns[1]])
    return Trace(path, frequency * _HERTZ[hertz], hertz_unit(hertz), first, second, units or (None, None), named)


def settle_forms(traces: Sequence[Trace], parts: str | None) -> tuple[list[str], list[str]]:
    """Each trace's form, and a sentence for each unit that was judged from the numbers of all of them.

    Args:
        parts: the user's form, one of `FORMS`, for whatever the headers leave open.
    """
    unnamed = [trace for trace in traces if trace.names is None]
    if unnamed and not any(trace.second.any() for trace in unnamed):
        raise InputError(
            f"the last column of {unnamed[0].path} is all zero, as when an analyser saves a trace in Log Mag. "
            "Export the phase too: choose a polar format, or save it as Touchstone."
        )
    if parts:
        for trace in traces:
            if not _fits(trace, parts):
                raise InputError(f"--parts {parts} does not fit the header of {trace.path}; leave it out")
        return [parts] * len(traces), []
    if unnamed:
        raise InputError(
            f"{unnamed[0].path} does not say what its two columns hold. Say so with --parts: {', '.join(FORMS)}."
        )
    scale, why_scale = _judge_scale([trace for trace in traces if trace.units[0] is None])
    angle, why_angle = _judge_angle([trace for trace in traces if trace.units[1] is None])
    forms = [f"{trace.units[0] or scale}-{trace.units[1] or angle}" for trace in traces]
    return forms, [f"{why} If that is wrong, give --parts." for why in (why_scale, why_angle) if why]


def describe_trace(trace: Trace, form: str) -> str:
    """The units that were taken, in words."""
    return f"{describe_form(form)}, and frequencies in {trace.frequency_unit}"


def _fits(trace: Trace, parts: str) -> bool:
    polar = trace.names is not None and trace.units[0] != "re"
    stated = zip(trace.units, parts.split("-"), strict=True)
    return all(unit in (None, given) for unit, given in stated) and not (polar and parts == "re-im")


def _judge_scale(traces: Sequence[Trace]) -> tuple[str, str]:
    if not traces:
        return "", ""
    values, name = np.concatenate([trace.first for trace in traces]), (traces[0].names or "?")[0]
    if values.min() <= 0:
        return "db", f"{name!r:.40} has no unit, and is taken as dB since it falls to {values.min():.3g}."
    if values.max() <= 1 and "gain" not in words(name):
        return "mag", f"{name!r:.40} has no unit, and is taken as linear since it stays between 0 and 1."
    raise InputError(
        f"{name!r:.40} in {traces[0].path} has no unit, and its values, from {values.min():.3g} to "
        f"{values.max():.3g} in the folder, may be linear or in dB. Say which with --parts, such as db-deg or mag-deg."
    )


def _judge_angle(traces: Sequence[Trace]) -> tuple[str, str]:
    if not any(trace.second.any() for trace in traces):
        return "deg", ""
    signs = dict(sign for trace in traces for sign in _signs_of_angle(trace))
    name, largest = (traces[0].names or "??")[1], max(np.abs(trace.second).max() for trace in traces)
    if len(signs) == 1 and largest <= (360 if "deg" in signs else _TURN) + _ROUNDING:
        ((unit, sign),) = signs.items()
        return unit, f"{name!r:.40} has no unit, and is taken as {'degrees' if unit == 'deg' else 'radians'}: {sign}."
    raise InputError(
        f"{name!r:.40} in {traces[0].path} has no unit, and the folder's phases, which reach {largest:.4g}, may be in "
        "degrees or in radians. Say which with --parts, such as db-deg or db-rad."
    )


def _signs_of_angle(trace: Trace) -> Iterator[tuple[str, str]]:
    """Small phases show nothing: those of matched chains stay within a few degrees."""
    phase, unwrapped = trace.second, "unwrapped" in words((trace.names or "??")[1])
    largest, jump = np.abs(phase).max(), np.abs(np.diff(phase)).max(initial=0)
    if largest > 90 and not unwrapped:
        yield "deg", f"in {trace.path.name} it passes 90"
    if jump > 0.75 * _TURN and largest <= (_TURN if phase.min() >= 0 else np.pi) + _ROUNDING:
        yield "rad", f"in {trace.path.name} it wraps round by 2 pi"


def _header(path: Path, lines: list[str]) -> _Header | None:
    for line, separator, names in header_candidates(path, lines):
        columns = [at for at, name in enumerate(names) if _FREQUENCY.match(name)]
        if columns and "side" not in words(" ".join(names)):
            header = _Header(line, separator, names, columns[0])
            if _pairs(names) or (_is_unnamed_pair(header) and _numbers_follow(path, lines, header)):
                return header
    return None


def _pairs(names: list[str]) -> list[Pair]:
    """Two lone columns make a pair though only one names the trace, as in `Freq, S21 (dB), Phase`."""
    if (pairs := find_pairs(names)) or len(names) != 3 or len(named := set(_parameters(" ".join(names)))) > 1:
        return pairs
    label = " ".join(f"S{parameter}" for parameter in named)
    return find_pairs([f"{label} {kind} {unit or ''}" for kind, unit, _ in map(part_of, names)])


def _is_unnamed_pair(header: _Header) -> bool:
    """As Keysight's `Frequency, Formatted Data, Formatted Data`, and unlike two traces side by side."""
    if len(header.names) != 3 or header.frequency:
        return False
    first, second = header.names[1:]
    return not part_of(second)[0] and _parameters(first) == _parameters(second)


def _numbers_follow(path: Path, lines: list[str], header: _Header) -> bool:
    _, cells = next(rows_after(path, lines, header.line, header.separator), (0, []))
    return len(cells) == 3 and all(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in cells)


def _no_header(path: Path, lines: list[str]) -> _Header | None:
    """Three columns of plain numbers, as Copper Mountain's analysers save them."""
    for separator in SEPARATORS + " ":
        if _numbers_follow(path, lines, header := _Header(0, separator, ["", "", ""], 0)):
            return header
    return None


def _parameters(name: str) -> list[str]:
    return re.findall(r"s ?(\d\d)\b", " ".join(words(name)))


def _columns(
    path: Path, header: _Header, parameter: str
) -> tuple[tuple[int, int], tuple[str | None, str | None] | None]:
    """Where the two parts are, and their units; None for those if the names do not say which part is which."""
    names = header.names
    if not (pairs := _pairs(names)):
        return (1, 2), None
    named = [(pair, _parameters(" ".join(pair.label))) for pair in pairs]
    chosen = [pair for pair, found in named if parameter in found] or [pair for pair, found in named if not found]
    if len(chosen) != 1:
        raise InputError(
            f"{path} must hold one trace of S{parameter}; its columns are {', '.join(names)!r:.200}. "
            "--trace chooses another."
        )
    first, second, form, _ = chosen[0]
    scale, angle = form.split("-")
    in_degrees = _DEGREES.search(f"{names[first]}\n{names[second]}")
    return (first, second), (
        None if scale == "mag" and not _LINEAR.search(names[first]) else scale,
        angle if angle != "phase" else "deg" if in_degrees else None,
    )
