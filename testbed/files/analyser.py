"""A network analyser's sweeps: one Touchstone, CITI or CSV file for each chain, named after its side and antenna."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files.networks import is_network, read_networks
from testbed.files.parts import join_parts, words
from testbed.files.traces import Trace, describe_trace, has_trace, read_trace, settle_forms

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".prn")
_SIDES = dict.fromkeys(("tx", "transmit", "transmitter"), "tx") | dict.fromkeys(("rx", "receive", "receiver"), "rx")
_ANTENNA_WORDS = ("ant", "antenna", "ch", "chain", "channel", "element", "a")
_STRONGER = 10  # Another path this many times as strong as S21 shows that the chain was between other ports.


class Sweep(NamedTuple):
    """One chain's transmission, at (P,) rising frequencies."""

    frequency_hz: np.ndarray
    gain_db: np.ndarray
    phase_deg: np.ndarray


@dataclass(frozen=True)
class Stated:
    """What a user says of the files, as the flags of these names take it."""

    parts: str | None = None
    trace: str | None = None
    """The S-parameter, such as "S31"; S21 if None."""
    sweep: int | None = None
    """Which one of a file that holds several, from 1."""

    @property
    def ports(self) -> tuple[int, int]:
        """The port that the signal comes out at and the one that it goes in by, from 1."""
        if not (match := re.fullmatch(r"(?i)s?([1-9])([1-9])|s?([1-9]\d?),([1-9]\d?)", self.trace or "21")):
            raise InputError(f"--trace names an S-parameter, such as S31 or S12,1; got {self.trace!r:.40}")
        out, into = map(int, filter(None, match.groups()))
        return out, into

    @property
    def name(self) -> str:
        """Of the S-parameter."""
        return "S" + ("," * (max(self.ports) > 9)).join(map(str, self.ports))


NOTHING_STATED = Stated()


def read_folder(folder: Path, stated: Stated = NOTHING_STATED) -> tuple[dict[tuple[str, int], Sweep], list[str]]:
    """Each chain's sweep, by side ("tx" or "rx") and antenna, and notes. Files that name no chain are passed over."""
    files: dict[tuple[str, int], Path] = {}
    inner = [
        path for side in folder.iterdir() if side.is_dir() and side.name.casefold() in _SIDES for path in side.iterdir()
    ]
    for path in sorted([*folder.iterdir(), *inner]):
        known = is_network(path) or path.suffix.casefold() in _TABLES
        chain = _chain(path.relative_to(folder)) if known and not path.name.startswith((".", "~")) else None
        if chain and files.setdefault(chain, path) != path:
            raise InputError(f"{files[chain]} and {path.name} are both for {chain[0]} {chain[1]}; move one away")
    if not files:
        raise InputError(f"{folder} holds no analyser files; name each after its chain, as in tx0.s2p or rx12.csv")
    sweeps, notes = read_sweeps(list(files.values()), stated)
    return dict(zip(files, sweeps, strict=True)), notes


def is_sweep(path: Path) -> bool:
    """Whether a file is one chain's, from an analyser."""
    return is_network(path) or has_trace(path)


def read_sweeps(paths: Sequence[Path], stated: Stated = NOTHING_STATED) -> tuple[list[Sweep], list[str]]:
    """The files of one measurement, whose units are judged together, and sentences that say which were taken."""
    traces = [read_trace(path, stated.name[1:]) for path in paths if not is_network(path)]
    if stated.parts and not traces:
        raise InputError("Touchstone and CITI files give their own units, so leave out --parts")
    if stated.sweep and len(traces) == len(paths):
        raise InputError("a table holds one sweep, so leave out --sweep")
    forms, judged = settle_forms(traces, stated.parts)
    read = {trace.path: _from_trace(trace, form) for trace, form in zip(traces, forms, strict=True)}
    read |= {path: _from_network(path, stated) for path in paths if is_network(path)}
    counts = Counter(units for _, units in read.values())
    taken = [f"{f'In {count} files, u' if len(counts) > 1 else 'U'}nits: {units}." for units, count in counts.items()]
    return [read[path][0] for path in paths], taken + judged


def read_sweep(path: Path) -> Sweep:
    """S21 of one file."""
    return read_sweeps([path])[0][0]


def _from_trace(trace: Trace, form: str) -> tuple[Sweep, str]:
    try:
        response = join_parts(trace.first, trace.second, form)
    except InputError as error:
        raise InputError(f"{trace.path}: {error}") from error
    phase = None if form == "re-im" else trace.second if form.endswith("deg") else np.degrees(trace.second)
    return _checked(trace.path, trace.frequency_hz, response, phase), describe_trace(trace, form)


def _from_network(path: Path, stated: Stated) -> tuple[Sweep, str]:
    networks = read_networks(path)
    if not (stated.sweep or len(networks) == 1) or (stated.sweep or 1) > len(networks):
        raise InputError(f"{path} holds {len(networks)} sweeps; choose one with --sweep, from 1")
    (frequency, s, units), (out, into) = networks[(stated.sweep or 1) - 1], stated.ports
    if max(out, into) > s.shape[1] or not s[:, out - 1, into - 1].any():
        raise InputError(f"{path} holds no {stated.name}; save that, or name the chain's parameter with --trace")
    strength = np.abs(s).sum(axis=0) * (1 - np.eye(s.shape[1]))
    if not stated.trace and strength.max() > _STRONGER * strength[1, 0]:
        other = Stated(trace="{},{}".format(*np.add(divmod(strength.argmax(), len(strength)), 1))).name
        cause = "the ports seem swapped" if other == "S12" else "the chain seems to be between other ports"
        raise InputError(f"{path}: {other} is far above S21, so {cause}; name the one to read, as in --trace {other}")
    return _checked(path, frequency, s[:, out - 1, into - 1], None), units


def _checked(path: Path, frequency: np.ndarray, response: np.ndarray, unwrapped: np.ndarray | None) -> Sweep:
    """`unwrapped` is the phase in degrees, if the file gives that itself."""
    if not len(frequency) or not np.isfinite(frequency).all() or not np.isfinite(response).all():
        raise InputError(f"{path} holds no sweep of finite numbers; save it again")
    if not (np.abs(response) > 1e-10).all() or not (np.abs(response) < 1e10).all():
        raise InputError(f"{path}: S21 must stay within 200 dB of 1; was the chain connected?")
    phase = np.angle(response, deg=True) if unwrapped is None else unwrapped
    rising, first = np.unique(frequency, return_index=True)  # Segments of a sweep may share their ends.
    if len(rising) < 0.75 * len(frequency):
        raise InputError(f"{path} holds several sweeps, or frequencies with too few digits; save one, in full")
    return Sweep(rising, 20 * np.log10(np.abs(response[first])), phase[first])


def _chain(name: Path) -> tuple[str, int] | None:
    """From names such as tx3, RX_03, tx/3, ant3-tx or 2024-05-01_rx_chain_3."""
    split = words(re.sub(r"(?i)s(21|12)|\d+([.p]\d+)?\s*[kmg]hz|\d{4}-?\d\d-?\d\d", " ", str(name.with_suffix(""))))
    sides = {_SIDES[word] for word in split if word in _SIDES}
    if len(sides) != 1:
        return None
    numbers = [at for at, word in enumerate(split) if word.isdecimal()]
    marked = [at for at in numbers if at and split[at - 1] in (*_SIDES, *_ANTENNA_WORDS)] or numbers
    if len(marked) > 1:
        raise InputError(f"cannot tell the antenna of {name} from its name; give it one number, as in tx3{name.suffix}")
    return (sides.pop(), int(split[marked[0]])) if marked else None
