"""Opens a file of any format, and chooses the array that holds the channels."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np

from testbed.errors import InputError
from testbed.files.channels.hdf5 import hdf5_variables
from testbed.files.channels.layout import Layout, Remarks, listing, settle_form
from testbed.files.channels.matlab import matlab_variables
from testbed.files.channels.named_table import find_header, read_named_table
from testbed.files.channels.numpy_files import npy_variables, npz_variables
from testbed.files.channels.path_names import delay_unit, gathered, names_gains
from testbed.files.channels.plain_table import read_plain_table
from testbed.files.channels.sounder import is_sounder, sounder_variables
from testbed.files.channels.stored import Budget, Stored, Variables
from testbed.files.parts import check_real_and_imaginary, find_pairs, join_parts, words
from testbed.files.tables import read_lines

ENDINGS = {"table": (".csv", ".tsv", ".txt", ".dat"), "binary": (".npy", ".npz", ".mat", ".h5", ".hdf5")}
_POSITIONS = re.compile(r"(?i)(?<![a-z])(pos|positions?|locs?|locations?|coord\w*|xyz?)(?![a-z])")


@contextmanager
def opened(path: Path, layout: Layout, remarks: Remarks) -> Iterator[tuple[Variables, Budget]]:
    """A file's arrays, or those of a folder's `path_files`, which can be read within the block."""
    if path.is_dir() and (files := path_files(path)):
        variables = {file.stem: npy_variables(file)["channel"] for file in files}
        yield variables, Budget(sum(file.stat().st_size for file in files))
        return
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file. Check the path.")
    budget = Budget(path.stat().st_size)
    with ExitStack() as stack:
        yield gathered(_variables(path, layout, budget, remarks, stack)), budget


def path_files(folder: Path) -> list[Path]:
    """The two .npy files of a folder that are named as paths' gains and delays, such as a.npy and tau.npy; or none."""
    files = [file for file in folder.glob("*.npy") if file.is_file()]
    gains, delays = ([file for file in files if named(file.stem)] for named in (names_gains, delay_unit))
    return gains + delays if len(gains) == len(delays) == 1 else []


def _variables(path: Path, layout: Layout, budget: Budget, remarks: Remarks, stack: ExitStack) -> Variables:
    ending = path.suffix.casefold()
    if ending == ".npy":
        return npy_variables(path)
    if ending == ".npz":
        return npz_variables(stack.enter_context(zipfile.ZipFile(path)), budget)
    if ending in ENDINGS["table"]:
        lines = read_lines(path)
        if header := find_header(path, lines):
            return {"channel": read_named_table(path, lines, header, layout, budget, remarks)}
        values = read_plain_table(path, lines, layout.parts != "auto", remarks)
        axes = (None, None, "part") if values.ndim == 3 else None
        return {"channel": Stored(values.shape, values.ndim == 2, lambda: values, axes)}
    if h5py.is_hdf5(path):
        file = stack.enter_context(h5py.File(path, "r"))
        if is_sounder(file):
            return sounder_variables(file, budget, remarks)
        with path.open("rb") as raw:
            return hdf5_variables(file, ending == ".mat" or raw.read(6) == b"MATLAB", budget)
    if ending == ".mat":
        return matlab_variables(path, layout.variable and f"{layout.variable} {layout.delays} info", budget)
    raise ValueError("it is no HDF5 file" if ending in (".h5", ".hdf5") else "its ending is unknown")


def choose(variables: Variables, layout: Layout, remarks: Remarks) -> tuple[str, Stored]:
    """The named array; or else the only complex one, pair of parts or array of parts that fits the antennas."""
    variables = {name: stored for name, stored in variables.items() if stored.size > 1}
    if layout.variable:
        return _named(layout.variable, variables, _pairs(variables, layout, remarks), layout, remarks)
    stacked = {name for name, stored in variables.items() if stored.cells}
    variables = {name: a for name, a in variables.items() if a.cells or re.sub(r"\{\d+\}", "", name) not in stacked}
    pairs = _pairs(variables, layout, remarks)
    whole = {name: stored for name, stored in variables.items() if stored.is_complex} | pairs
    largest = max((stored.size for stored in variables.values()), default=0)
    real = {
        name: stored for name, stored in variables.items() if stored.size == largest and not _POSITIONS.search(name)
    }
    halves = {name: stored for name, stored in real.items() if 2 in stored.shape}
    fitting = [name for name, stored in whole.items() if _fits(stored, layout)]
    names = fitting or list(whole) or [name for name, stored in halves.items() if _fits(stored, layout)]
    outermost = [name for name in names if name in variables and name in whole and not re.search(r"[.{]", name)]
    if len(names) > 1 and len(outermost) == 1:
        others = listing(name for name in names if name not in outermost)
        remarks.warnings.append(f"These could be channels too: {others}. To read one, name it with --variable.")
        names = outermost
    if len(names := names or list(real if len(variables) == 1 else ())) != 1:
        raise _no_choice(variables)
    return names[0], (variables | pairs)[names[0]]


def _no_choice(variables: Variables) -> InputError:
    # Complex arrays come first, so that a long list does not lose them.
    names = sorted(variables, key=lambda name: not variables[name].is_complex)
    return InputError(f"it holds these arrays: {listing(names) or 'none'}. Name one with --variable.")


def _fits(stored: Stored, layout: Layout) -> bool:
    if layout.width is None or layout.width in stored.shape:
        return True
    return layout.rows > 1 and (layout.rows, layout.width // layout.rows) in permutations(stored.shape, 2)


def _named(wanted: str, variables: Variables, pairs: Variables, layout: Layout, remarks: Remarks) -> tuple[str, Stored]:
    """An array, the one complex array inside a struct, or two parts with a comma between their names."""
    everything = variables | pairs
    name = wanted if wanted in everything else wanted.replace(", ", ",").strip("/").replace("/", ".")
    if name in variables and not variables[name].is_complex and layout.parts != "real":
        name = next((both for both in pairs if name in both.split(",")), name)
    if name in everything:
        return name, everything[name]
    first, _, second = name.partition(",")
    if first in variables and second in variables and _can_pair(variables[first], variables[second]):
        return name, _joined(variables[first], variables[second], "re-im", layout, remarks)
    inside = [
        full
        for full, stored in everything.items()
        if stored.is_complex and (re.match(rf"{re.escape(name)}[._{{]", full) or full.endswith(f".{name}"))
    ]
    if len(inside) != 1:
        raise _no_choice(variables)
    return inside[0], everything[inside[0]]


def _can_pair(first: Stored, second: Stored) -> bool:
    return first.shape == second.shape and not first.is_complex and not second.is_complex


def _pairs(variables: Variables, layout: Layout, remarks: Remarks) -> Variables:
    names = [name for name, stored in variables.items() if not stored.is_complex]
    whole = {name: stored for name, stored in variables.items() if stored.is_complex and _fits(stored, layout)}
    labels = {(), *(tuple(words(name)) for name in whole)}
    pairs = {}
    for pair in find_pairs(names):
        first, second = names[pair.first], names[pair.second]
        # Beside a complex array, its own parts are no rival, and nor are gains and angles.
        beside = whole and (pair.label in labels or pair.form != "re-im") and not layout.variable
        if _can_pair(variables[first], variables[second]) and not beside:
            pairs[f"{first},{second}"] = _joined(variables[first], variables[second], pair.form, layout, remarks)
    return pairs


def _joined(first: Stored, second: Stored, form: str, layout: Layout, remarks: Remarks) -> Stored:
    def read() -> np.ndarray:
        parts = first.read(), second.read()
        if layout.parts == "auto" and form == "re-im":
            check_real_and_imaginary(*parts, shift_only=True)
        settled = settle_form(form, parts[1], "The two arrays", layout, remarks)
        return join_parts(*parts, settled)

    return Stored(first.shape, True, read, cells=first.cells)
