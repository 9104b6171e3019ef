"""From a file to its channels: choose the array, name its axes, then look at its subcarriers and antennas."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.channels.layout import SUBCARRIER_SPACING, SUBCARRIERS, Layout, Remarks, respell, spans
from testbed.files.channels.paths import PathList
from testbed.files.channels.planar import is_by_column
from testbed.files.channels.reading import Contents, read_contents
from testbed.files.channels.result import ChannelFile, blocks
from testbed.files.channels.stored import MAX_ENTRIES
from testbed.files.channels.subcarriers import find_positions, find_used
from testbed.files.channels.suspicions import breaks_in_the_middle, looks_like_taps

_SAMPLE_ENTRIES = 1 << 18


def load_channels(path: str | Path, **layout: Any) -> ChannelFile:
    """Read the channels or paths of a NumPy, MATLAB, HDF5 or CSV file, or of a folder, as `testbed transfer` does.

    The keywords are that command's flags, such as `antennas`, `variable`, `axes`, `subcarrier_axis`, `polarisations`
    and `subcarrier_spacing`. `geometry` is the array on which a DeepMIMO scenario is laid. Warnings are logged.
    """
    return _logged(path, open_channels(Path(path), Layout(**layout), spell=lambda name: f"`{name}`"))


def read_channels(
    path: Path,
    variable: str | None = None,
    antenna_axis: int | None = None,
    subcarrier_axis: int | None = None,
    antennas: int | None = None,
) -> np.ndarray:
    """Only the numbers of a file, as (channels, subcarriers, antennas) complex128. Scripts for 0.1.0 call this."""
    found = open_channels(path, Layout(variable, antenna_axis, subcarrier_axis, antennas))
    return _logged(path, found).channels.astype(complex)


def _logged(path: str | Path, found: ChannelFile) -> ChannelFile:
    for warning in found.warnings:
        logging.getLogger("testbed").warning("%s: %s", path, warning)
    return found


def open_channels(
    path: Path, layout: Layout, *, spell: Callable[[str], str] | None = None, played: bool = False
) -> ChannelFile:
    """`load_channels`, whose messages name an option as `spell(name)`, or as its flag.

    In a file that is `played`, neighbouring channels become users of one frame, so they must not be one user's.
    """

    def said(text: str) -> str:
        return respell(f" {text}", spell)[1:] if spell else text

    remarks = Remarks()
    try:
        file = _clean(read_contents(path, layout, played, remarks), layout, played, remarks)
    except InputError as error:
        raise InputError(said(str(error) if str(path) in str(error) else f"{path}: {error}")) from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in the memory that is free. Split it.") from error
    notes, warnings = tuple(map(said, remarks.notes)), tuple(map(said, remarks.warnings))
    return replace(file, notes=notes, warnings=warnings)


def _summed(paths: PathList, layout: Layout, played: bool, remarks: Remarks) -> np.ndarray:
    count = layout.subcarriers or SUBCARRIERS
    if (entries := paths.gains[:, :, 0].size * count) > MAX_ENTRIES:
        raise InputError(f"its paths add up to {entries:,} numbers; the limit is {MAX_ENTRIES:,}. Split it.")
    remarks.notes.append("Each user's time of flight is taken out of its delays.")
    if not played:
        spacing = (layout.subcarrier_spacing or SUBCARRIER_SPACING) / 1e3
        remarks.notes.append(f"The paths are summed on {count} subcarriers, {spacing:g} kHz apart.")
        if not (layout.subcarriers or layout.subcarrier_spacing):
            remarks.notes.append("That is the default numerology; --subcarriers and --subcarrier-spacing give another.")
    return paths.response(layout.frequencies)


def _clean(contents: Contents, layout: Layout, played: bool, remarks: Remarks) -> ChannelFile:
    """All of a `ChannelFile` but its notes and warnings."""
    numbers = contents.numbers
    paths = numbers if isinstance(numbers, PathList) else None
    values = _summed(numbers, layout, played, remarks) if isinstance(numbers, PathList) else numbers
    channels = values.reshape(-1, *values.shape[2:])
    count, subcarriers, antennas = channels.shape
    filled, finite = np.zeros((2, count, subcarriers), bool)
    for block in blocks(count, subcarriers * antennas):
        finite[block] = np.isfinite(channels[block]).all(axis=-1)
        filled[block] = finite[block] & channels[block].any(axis=-1)
    if finite.all() and not filled.any():
        raise InputError(f"it holds no channels of {antennas} antennas, but only zeros. Check --variable.")

    used, positions = np.asarray(filled.any(axis=0)), np.arange(subcarriers)
    if subcarriers > 1 and used.any() and paths is None:
        sample = sample_of(channels, np.asarray(filled.any(axis=1)))
        if layout.subcarrier_order == "auto" and looks_like_taps(sample):
            remarks.warnings.append(
                "Its energy is gathered in a few subcarriers, so they look like the taps of an impulse response. "
                "If they are, name their axis with --tap-axis. If not, give --subcarrier-order rising."
            )
        used = find_used(sample, used, layout, remarks)
        positions = find_positions(sample, used, layout, remarks)
    if not finite[:, used].all() or not filled.any():
        raise InputError("it holds NaN or infinity; remove those channels, or leave out unmeasured antennas")
    if not used.any():
        raise InputError("--skip-subcarriers leaves no subcarrier; list fewer")
    channels[:, ~used] = 0

    present = np.asarray(filled[:, used].any(axis=1))
    if not present.all():
        blocked = np.flatnonzero(~present)
        remarks.notes.append(f"{len(blocked):,} of {count:,} channels are all zero, and left out: {spans(blocked)}.")
    if len(dead := np.flatnonzero(~channels.any(axis=(0, 1)))):
        remarks.warnings.append(f"Antennas {spans(dead)} hold only zeros, which are taken as their channel.")
    if not layout.receive and "row" not in contents.axes:
        order = _antenna_order(sample_of(channels, present)[:, used], layout, remarks)
        if (order != np.arange(antennas)).any():
            paths = paths and paths.renumbered(order)
            for block in blocks(len(channels), channels[0].size):
                channels[block] = channels[block][..., order]
    if (positions != np.arange(subcarriers)).any():
        channels, used = _spread(channels, positions), _spread(used[None], positions)[0]
    values, present = channels.reshape(*values.shape[:2], -1, antennas), present.reshape(values.shape[:2])
    extras = paths, contents.user_antennas, contents.batches
    return ChannelFile(values, contents.variable, contents.axes, present, used, positions, (), (), *extras)


def sample_of(channels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Some channels from all over the file, finite, and each scaled to a largest entry of 1."""
    rows = np.flatnonzero(present)
    count = int(np.clip(_SAMPLE_ENTRIES // channels[0].size, 1, min(len(rows), 256)))
    sample = channels[rows[np.arange(count) * len(rows) // count]].astype(complex)
    sample[~np.isfinite(sample)] = 0
    return sample / np.maximum(np.abs(sample).max(axis=(1, 2), keepdims=True), 1e-300)


def _antenna_order(sample: np.ndarray, layout: Layout, remarks: Remarks) -> np.ndarray:
    """(M,) where a (channels, F, M) sample has each of our antennas: one polarisation after the other, row by row."""
    order, panels = np.arange(sample.shape[-1]), layout.polarisations
    if len(order) % (panels * layout.rows):
        return order
    if layout.antenna_order == "pairs":
        remarks.notes.append("The ports are renumbered from pairs to one polarisation after the other.")
        return order.reshape(-1, 2).T.ravel()
    if layout.rows > 1:
        by_column = is_by_column(sample[:, sample.shape[1] // 2].reshape(-1, len(order) // panels), layout, remarks)
        return order.reshape(panels, -1, layout.rows).mT.ravel() if by_column else order
    if (
        panels == 1
        and (layout.geometry is None or layout.geometry.shape[1:] == (1, len(order)))
        and breaks_in_the_middle(sample)
    ):
        remarks.warnings.append(
            "The second half of the antennas does not continue the first, so they are no single line. If the halves "
            "are two polarisations, give --polarisations 2. If they are rows, give --rows."
        )
    return order


def _spread(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`rows` with each entry of axis 1 at its place, and zeros between."""
    spread = np.zeros((len(rows), positions.max() + 1, *rows.shape[2:]), rows.dtype)
    spread[:, positions] = rows
    return spread
