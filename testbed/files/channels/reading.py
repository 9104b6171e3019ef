"""From a file or a folder to numbers on known axes: a response, or paths that add up to one."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.channels.axes import Roles, arrange, arrange_delays, describe_axes, name_axes
from testbed.files.channels.deepmimo import laid_on_array, rays_in, rays_under
from testbed.files.channels.layout import Layout, Remarks, listing, spans
from testbed.files.channels.path_lists import find_paths
from testbed.files.channels.paths import PathList
from testbed.files.channels.stored import MAX_ENTRIES
from testbed.files.channels.variables import ENDINGS, choose, opened, path_files


@dataclass(frozen=True)
class Contents:
    """The fields of a `ChannelFile` that do not depend on what the numbers are."""

    variable: str
    axes: tuple[str, ...]
    numbers: np.ndarray | PathList
    """A response is (times, users, subcarriers, antennas)."""
    user_antennas: int = 1
    batches: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the response, or of the paths' gains."""
        return (self.numbers.gains if isinstance(self.numbers, PathList) else self.numbers).shape


def read_contents(path: Path, layout: Layout, played: bool, remarks: Remarks) -> Contents:
    """Raises `InputError` for whatever cannot be read."""
    try:
        return (_folder if path.is_dir() and not path_files(path) else _file)(path, layout, played, remarks)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"cannot read {path}: {error!s:.200}. Give a whole .npy, .npz, .mat, .h5 or .csv of numbers."
        ) from error


def _file(path: Path, layout: Layout, played: bool, remarks: Remarks) -> Contents:
    if path.suffix == ".npy" and path.is_file() and layout.delays != "none":
        _look_for_delays(path, remarks)
    first = len(remarks.notes)
    with opened(path, layout, remarks) as (variables, budget):
        if (rays := rays_in(variables, budget)) is not None:
            return _scenario(path, "channels", rays, layout, remarks)
        name, stored = choose(variables, layout, remarks)
        budget.check_entries(stored.size)
        found = find_paths(name, stored, variables, layout, budget, remarks)
        values = stored.read()
    taken = {*name.split(","), found and found.name}
    left_out = (
        other for other, each in variables.items() if each.size > 1 and re.sub(r"\{\d+\}", "", other) not in taken
    )
    if not layout.variable and (others := listing(left_out)):
        remarks.notes.append(f"Arrays that are left out: {others}.")
    roles = found.roles if found else name_axes(values, stored.axes, layout, played, remarks)
    read = listing([name] + ([found.name] if found else []))
    remarks.notes.insert(first, f"Read {read} of {path.name} as {describe_axes(roles, values.shape)}.")
    _note_unused(
        roles,
        stored.is_complex and "," not in name and path.suffix.casefold() not in ENDINGS["table"],
        layout,
        played,
        remarks,
    )

    shape, values = values.shape, arrange(values, roles, layout, played, remarks)
    if stored.antennas:
        values = _receiving(values, stored.antennas, layout)
    count = _user_antennas(values.shape[2], layout, remarks)
    count = values.shape[2] if played else count  # All of them set the scale of a played file.
    values = values[:, :, :count]
    numbers: np.ndarray | PathList
    if found:
        numbers = PathList.from_flight(values, arrange_delays(found.delays, roles, shape)[:, :, :count])
    elif "tap" in roles:
        numbers = _taps(values, layout, remarks)
    else:
        numbers = values.reshape(len(values), -1, *values.shape[3:])
    batches = math.prod(length for role, length in zip(roles, shape, strict=True) if role == "batch")
    return Contents(name, tuple(role or "user" for role in roles), numbers, count, batches)


def _scenario(path: Path, name: str, rays: np.ndarray, layout: Layout, remarks: Remarks) -> Contents:
    remarks.notes.insert(0, f"Read {name} of {path.name} as {len(rays):,} users x up to {rays.shape[2]} paths.")
    return Contents(name, ("user", "path"), laid_on_array(rays, layout, remarks), layout.user_antennas or 1)


def _taps(values: np.ndarray, layout: Layout, remarks: Remarks) -> PathList:
    spacing = layout.tap_spacing or 1 / layout.sample_rate
    told = "" if layout.tap_spacing else ", which is one sample; --tap-spacing gives another"
    remarks.notes.append(f"Its taps are taken to be {spacing * 1e9:.4g} ns apart{told}.")
    delays = np.broadcast_to(spacing * np.arange(values.shape[3])[:, None], (*values.shape[:-1], 1))
    return PathList.from_flight(values, delays, strongest=True)


def _receiving(values: np.ndarray, antennas: tuple[int, ...], layout: Layout) -> np.ndarray:
    if sorted(layout.receive or ()) != list(antennas):
        raise InputError(
            f"it has rows for antennas {spans(antennas)} only. Add the others, or fill them in with "
            "`testbed transfer`, whose --out needs these as its receiving antennas."
        )
    return values[..., np.searchsorted(antennas, layout.receive or ())]


def _user_antennas(held: int, layout: Layout, remarks: Remarks) -> int:
    wanted = layout.user_antennas or held
    if wanted > held:
        raise InputError(
            f"it holds {held} of the {wanted} antennas of each user. Lower --user-antennas, or name their axis as "
            "user-antenna in --axes."
        )
    if wanted < held:
        remarks.notes.append(
            f"Of each user's {held} antennas, {wanted} {'is' if wanted == 1 else 'are'} taken, as --user-antennas says."
        )
    return wanted


def _note_unused(roles: Roles, whole: bool, layout: Layout, played: bool, remarks: Remarks) -> None:
    """Options that this array has no use for."""
    summed = "path" in roles or "tap" in roles
    unused = {
        "subcarrier_axis": "subcarrier" not in roles,
        "subcarrier_order": "subcarrier" not in roles,
        "skip_subcarriers": "subcarrier" not in roles,
        "time_axis": "time" not in roles,
        "subcarriers": not (summed or played),
        "subcarrier_spacing": not (summed or played),
        "tap_spacing": "tap" not in roles,
        "parts": whole,
        "antenna_order": layout.antenna_order in ("row", "column") and (layout.rows == 1 or "row" in roles),
    }
    for option, idle in unused.items():
        if idle and not np.array_equal(getattr(layout, option), getattr(Layout, option)):
            what = "a list of paths or taps" if summed else "this array"
            remarks.warnings.append(f"The option --{option.replace('_', '-')} has no effect on {what}.")


def _look_for_delays(path: Path, remarks: Remarks) -> None:
    """A .npy file holds one array, so the delays of its paths would lie in another."""
    stem = re.sub(r"[^_-]*$", "", path.stem)
    nearby = [path.with_name(f"{stem}{name}.npy") for name in ("tau", "delay", "delays")]
    if not (found := listing(other.name for other in nearby if other != path and other.is_file())):
        return
    if path in path_files(path.parent):
        raise InputError(f"it holds paths, with their delays in {found}. Give the folder of both, or --delays none.")
    remarks.warnings.append(
        f"The file {found} lies beside it, but it is read as a channel. If it holds paths, save them and their delays "
        "in one .npz, as a and tau. If not, give --delays none."
    )


def _folder(folder: Path, layout: Layout, played: bool, remarks: Remarks) -> Contents:
    """A DeepMIMO scenario, or a file for each position."""
    known = [ending for endings in ENDINGS.values() for ending in endings]
    files = [
        file for file in folder.iterdir() if file.suffix.casefold() in known and file.name[0] != "." and file.is_file()
    ]
    files.sort(key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), file.name))
    if found := rays_under(files, partial(opened, layout=Layout(), remarks=remarks), layout, remarks):
        return _scenario(folder, *found, layout, remarks)
    if not files:
        raise InputError("it is a folder with no .npy, .npz, .mat, .h5 or .csv file in it. Name one that holds them.")
    # Data sets keep their positions and notes beside their numbered files.
    kinds = [re.sub(r"[-+]?\d+", "0", file.name) for file in files]
    usual, count = Counter(kinds).most_common(1)[0]
    members = [file for file, kind in zip(files, kinds, strict=True) if kind == usual or count == 1]
    parts: list[Contents] = []
    entries = 0
    for file in members:
        own = Remarks()
        try:
            parts.append(read_contents(file, layout, played, own))
        except InputError as error:
            raise InputError(str(error) if str(file) in str(error) else f"{file}: {error}") from error
        if len(parts) == 1:
            remarks.notes += own.notes
        remarks.warnings += [warning for warning in own.warnings if warning not in remarks.warnings]
        if _outline(parts[-1]) != _outline(parts[0]):
            raise InputError(f"{file} is not laid out as {members[0].name} is. Keep only files of one kind in it.")
        if (entries := entries + math.prod(parts[-1].shape)) > MAX_ENTRIES:
            raise InputError(f"its files hold over {MAX_ENTRIES:,} numbers, the limit. Split the folder.")
    remarks.notes.append(
        f"Its {len(members):,} files follow one another as users, by name, up to {listing([members[-1].name])}."
    )
    if others := listing(sorted(file.name for file in set(files) - set(members))):
        remarks.notes.append(f"Files that are left out: {others}.")
    lists = [part.numbers for part in parts if isinstance(part.numbers, PathList)]
    responses = [part.numbers for part in parts if isinstance(part.numbers, np.ndarray)]
    return replace(parts[0], numbers=PathList.joined(lists) if lists else np.concatenate(responses, axis=1))


def _outline(contents: Contents) -> tuple[int | None, ...]:
    times, _, across, antennas = contents.shape
    return times, contents.user_antennas, None if isinstance(contents.numbers, PathList) else across, antennas
