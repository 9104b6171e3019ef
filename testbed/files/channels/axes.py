"""Gives every axis of an array its role, and arranges the array by them."""

import math
from itertools import permutations

import numpy as np

from testbed.errors import InputError
from testbed.files.channels.layout import Layout, Remarks
from testbed.files.channels.suspicions import looks_like_taps
from testbed.files.parts import check_real_and_imaginary, describe_form, join_parts

_GROUPS = (
    ("batch", "time"),
    ("user",),
    ("user-antenna",),
    ("subcarrier", "path", "tap"),
    ("polarisation", "antenna", "row", "column"),
)
_ROLES = (*(role for group in _GROUPS for role in group), "symbol", "part")
_SYNONYMS = {"channel": "user", "ue": "user", "ant": "antenna", "col": "column", "frequency": "subcarrier"}
_SYNONYMS |= {"freq": "subcarrier", "frame": "time", "batche": "batch", "complex": "part", "snapshot": "time"}
_SYNONYMS |= {
    "ue-antenna": "user-antenna",
    "user-ant": "user-antenna",
    "cluster": "path",
    "polarization": "polarisation",
}
_ALIKE = 0.9  # The correlation of neighbours above which they are no separate users.
Roles = list[str | None]


def name_axes(
    values: np.ndarray, given: tuple[str | None, ...] | None, layout: Layout, played: bool, remarks: Remarks
) -> Roles:
    """Each axis's role, or the index to take along it; None for axes that nothing has named, which hold channels."""
    shape, real = values.shape, values.dtype.kind != "c"
    roles = parse_axes(layout, shape) if layout.axes else list(given or [None] * len(shape))
    _apply_numbers(roles, shape, real, layout)
    if real and "part" not in roles and layout.parts != "real":
        _find_parts(roles, shape, remarks)
    if not {"antenna", "row", "column"} & set(roles):
        _find_antennas(roles, shape, layout, remarks)
    _find_sionna(roles, shape, remarks)
    if "user-antenna" not in roles and (played or layout.user_antennas):
        _find_user_antennas(roles, shape, layout.user_antennas or 1, remarks)
    if "part" in roles and (not real or shape[roles.index("part")] != 2):
        raise InputError("the part axis of --axes must have length 2, in an array of real numbers")
    return roles


def arrange(values: np.ndarray, roles: Roles, layout: Layout, played: bool, remarks: Remarks) -> np.ndarray:
    """(times, users, their antennas, subcarriers or paths, antennas) complex, in an array that may be changed."""
    values, kept = _indexed(values, roles)
    if "part" in roles:
        first, second = np.moveaxis(values, list(kept.values()).index("part"), 0)
        if layout.parts == "auto":
            check_real_and_imaginary(first, second)
        form = "re-im" if layout.parts in ("auto", "real") else layout.parts
        remarks.notes.append(f"Axis {roles.index('part')} is joined as {describe_form(form)}.")
        values = join_parts(first, second, form)
        del kept[roles.index("part")]
    _check_merged(values, kept, played, remarks)
    dtype = np.complex64 if values.dtype.itemsize <= (8 if values.dtype.kind == "c" else 2) else np.complex128
    return _grouped(values, kept, dtype)


def arrange_delays(delays: np.ndarray, roles: Roles, shape: tuple[int, ...]) -> np.ndarray:
    """`arrange` for the delays of gains of some `shape`. Those that all antennas share keep one entry for them."""
    across = [axis for axis, role in enumerate(roles) if role in _GROUPS[-1]]
    shared = all(delays.shape[axis] == 1 for axis in across)
    delays = np.broadcast_to(delays, [1 if shared and axis in across else length for axis, length in enumerate(shape)])
    return _grouped(*_indexed(delays, ["0" if role == "part" else role for role in roles]), float)


def _indexed(values: np.ndarray, roles: Roles) -> tuple[np.ndarray, dict[int, str]]:
    """Without the axes along which one entry is taken, and the role of each axis that is left."""
    taken = ["0" if role == "symbol" else role or "" for role in roles]
    values = values[tuple(int(role) if role.isdecimal() else slice(None) for role in taken)]
    return values, {axis: role for axis, role in enumerate(taken) if not role.isdecimal()}


def _grouped(values: np.ndarray, kept: dict[int, str], dtype: type) -> np.ndarray:
    names = [role or "user" for role in kept.values()]
    groups = [[axis for role in group for axis, name in enumerate(names) if name == role] for group in _GROUPS]
    shape = [math.prod(values.shape[axis] for axis in group) for group in groups]
    return np.require(values.transpose([axis for group in groups for axis in group]), dtype, ["C", "W"]).reshape(shape)


def describe_axes(roles: Roles, shape: tuple[int, ...]) -> str:
    """The axes in words: "6 channels x 32 antennas"."""

    def one(role: str | None, length: int) -> str:
        if role == "symbol":
            return f"the first of {length} symbols"
        if role and role.isdecimal():
            return f"entry {role} of {length}" if length > 1 else "1"
        return (
            "1"
            if length == 1
            else f"{length} {(role or 'channel').replace('-', ' ')}{'es' if role == 'batch' else 's'}"
        )

    return " x ".join(map(one, roles, shape))


def parse_axes(layout: Layout, shape: tuple[int, ...]) -> Roles:
    """The roles that `layout.axes` gives."""
    names = layout.axes.replace(",", " ").split() if isinstance(layout.axes, str) else list(map(str, layout.axes or ()))
    if len(names) != len(shape):
        raise InputError(f"it has shape {shape}, so --axes needs {len(shape)} names; it gives {len(names)}")
    roles: Roles = []
    for axis, (name, length) in enumerate(zip(names, shape, strict=True)):
        role = name.casefold().removesuffix("s").replace("_", "-")
        role = _SYNONYMS.get(role, role)
        if role not in _ROLES and not (role.isdecimal() and len(role) < 10 and int(role) < length):
            if length > 1:
                raise InputError(
                    f"--axes calls axis {axis} {name!r:.40}. Give an index under {length} to take one entry, or one "
                    f"of {', '.join(_ROLES)}."
                )
            role = "0"
        roles.append(role)
    if repeated := [role for role in ("subcarrier", "part", "row", "column") if roles.count(role) > 1]:
        raise InputError(f"--axes names two {repeated[0]} axes; only one can be")
    if sum(role in _GROUPS[3] for role in roles) > 1:
        raise InputError("--axes names more than one axis of subcarriers, paths or taps; only one can be")
    if "polarisation" in roles and shape[roles.index("polarisation")] != layout.polarisations:
        raise InputError(
            f"its polarisation axis has length {shape[roles.index('polarisation')]}; set --polarisations to match"
        )
    if "row" in roles and "column" in roles and layout.rows not in (1, rows := shape[roles.index("row")]):
        raise InputError(f"its row axis has length {rows}, but --rows is {layout.rows}; make them agree")
    return roles


def _apply_numbers(roles: Roles, shape: tuple[int, ...], real: bool, layout: Layout) -> None:
    """The axes that were given by number. What the file itself names stays."""
    numbers = {"antenna": layout.antenna_axis, "subcarrier": layout.subcarrier_axis, "time": layout.time_axis}
    numbers["tap"] = layout.tap_axis
    if layout.tap_axis is not None and layout.subcarrier_axis is not None:
        raise InputError("an array holds subcarriers or taps; give only one of --subcarrier-axis and --tap-axis")
    # Counted from the end, they may skip a last axis of parts.
    skip = real and shape[-1] == 2 and -1 in numbers.values() and layout.parts != "real"
    taken = set()
    for role, number in numbers.items():
        if number is None or (role in roles and not layout.axes):
            continue
        axis = number + (len(shape) - skip) * (number < 0)
        if not 0 <= axis < len(shape) or axis in taken:
            raise InputError(
                f"it has shape {shape}: the antenna and subcarrier axes must be two different axes of the array, and "
                f"the time axis a third. Check --{role}-axis."
            )
        if layout.axes and roles[axis] != role:
            raise InputError(f"--axes and --{role}-axis disagree about axis {axis}; give only one of them")
        roles[axis] = role
        taken.add(axis)


def _free(roles: Roles) -> list[int]:
    return [axis for axis, role in enumerate(roles) if role is None]


def _find_parts(roles: Roles, shape: tuple[int, ...], remarks: Remarks) -> None:
    twos = [axis for axis in _free(roles) if shape[axis] == 2]
    if not twos:
        remarks.warnings.append(
            "The array is real, and a radio channel is complex. If its other part is another array, name both, as in "
            "--variable re,im. If it is meant to be real, give --parts real."
        )
        return
    if len(twos) > 1:
        ambiguity = f"axes {' and '.join(map(str, twos))} could each hold the real and imaginary parts"
        if twos[-1] != len(shape) - 1:
            raise InputError(f"it is real, of shape {shape}, and {ambiguity}. Name every axis with --axes.")
        remarks.warnings.append(f"The array is real, and {ambiguity}. The last is taken; --axes names another.")
    roles[twos[-1]] = "part"


def _find_antennas(roles: Roles, shape: tuple[int, ...], layout: Layout, remarks: Remarks) -> None:
    free, count = _free(roles), layout.width
    fitting = [axis for axis in free if (shape[axis] == count if count else shape[axis] > 1)]
    panels = [
        (row, column)
        for row, column in permutations(free, 2)
        if count and 1 < shape[row] == layout.rows < count == shape[row] * shape[column] and not layout.receive
        if shape[row] != shape[column] or row < column
    ]
    if len(fitting) == 1:
        roles[fitting[0]] = "antenna"
        if panels:
            remarks.warnings.append(
                f"Axis {fitting[0]} is taken as the antennas, but axes {panels[0][0]} and {panels[0][1]} could be the "
                "rows and columns. Say which with --axes."
            )
    elif len(panels) == 1 and not fitting:
        roles[panels[0][0]], roles[panels[0][1]] = "row", "column"
    else:
        planar = any(shape[one] * shape[other] == count for one, other in permutations(free, 2)) and not fitting
        raise InputError(
            f"it has shape {shape}, and {'several' if fitting or panels else 'none'} of those axes could be the "
            f"{f'{count} ' if count else ''}antennas. Give their number, or --antenna-axis."
            + (" For a planar array on two axes, give --rows, or name every axis with --axes." if planar else "")
        )


def _find_sionna(roles: Roles, shape: tuple[int, ...], remarks: Remarks) -> None:
    """Sionna's axes are [batch,] receiver, its antenna, transmitter, its antenna, symbol and subcarrier."""
    axes = [axis for axis, role in enumerate(roles) if role != "part"]
    left = [axis for axis in _free(roles) if shape[axis] > 1]
    if len(axes) < 6 or not left:
        return
    if len(axes) <= 7 and roles[axes[-1]] in _GROUPS[3] and "antenna" in (roles[axes[-3]], roles[axes[-5]]):
        kind = "frequency" if roles[axes[-1]] == "subcarrier" else "impulse"
        remarks.notes.append(f"Its axes are taken as those of Sionna's {kind} response.")
        if (other_end := axes[-5] if roles[axes[-3]] == "antenna" else axes[-3]) in left:
            roles[other_end] = "user-antenna"
        if axes[-2] in left:
            roles[axes[-2]] = "symbol"
        if len(axes) == 7 and axes[0] in left and set(left) & set(axes[1:-2]):
            roles[axes[0]] = "batch"
    elif axes[-2] in left or (axes[-1] in left and len(left) > 1):
        raise InputError(
            f"it has shape {shape}, and axes {', '.join(map(str, left))} are left over: they may be users, symbols, "
            "paths or subcarriers. Name every axis with --axes, as in batch,user,0,0,antenna,symbol,subcarrier."
        )


def _find_user_antennas(roles: Roles, shape: tuple[int, ...], wanted: int, remarks: Remarks) -> None:
    """Beside an axis of users, a short one that nothing has named is more likely their antennas than more users."""
    left = [axis for axis in _free(roles) if shape[axis] > 1]
    short = [axis for axis in left if shape[axis] <= 8]
    if len(left) + ("user" in roles) < 2 or not short:
        return
    fitting = [axis for axis in short if shape[axis] == max(wanted, 2)] or [
        axis for axis in short if shape[axis] >= wanted > 1
    ]
    if fitting:
        roles[fitting[-1]] = "user-antenna"
    remarks.warnings.append(
        (
            f"Axis {fitting[-1]} is taken as each user's antennas. "
            if fitting
            else f"Axis {short[-1]} may hold each user's antennas, but is dealt out as users. "
        )
        + "Say what it holds in --axes, as user-antenna or as user."
    )


def _check_merged(values: np.ndarray, kept: dict[int, str], played: bool, remarks: Remarks) -> None:
    """Several unnamed axes merge into one list of channels, which is wrong if one of them is time or frequency."""
    lengths = dict(zip(kept, values.shape, strict=True))
    left = [axis for axis, role in kept.items() if not role and lengths[axis] > 1]
    if len(left) < 2:
        return
    remarks.notes.append(f"Axes {' and '.join(map(str, left))} are merged into one list of channels.")
    for axis in left:
        moved = np.moveaxis(values, list(kept).index(axis), 0)
        sample = moved[(slice(None), *[slice(8)] * (values.ndim - 1))].reshape(1, len(moved), -1)
        if looks_like_taps(np.nan_to_num(sample.astype(complex)), merged=True):
            remarks.warnings.append(
                f"The energy along axis {axis} is gathered in a few entries, so it looks like the taps of an impulse "
                "response. If it is, give --tap-axis. If not, name every axis with --axes."
            )
    corner = values[tuple(slice(None if role in _GROUPS[-1] else 3) for role in kept.values())]
    across = tuple(at for at, role in enumerate(kept.values()) if role in _GROUPS[-1])
    for axis in reversed(left):
        at = list(kept).index(axis)
        one, other = corner.take([0], at).astype(complex), corner.take([1], at).astype(complex)
        with np.errstate(all="ignore"):
            norms = np.sqrt(np.sum(np.abs(one) ** 2, across) * np.sum(np.abs(other) ** 2, across))
            alike = np.sum(np.abs(np.sum(one.conj() * other, across))) > _ALIKE * np.sum(norms)
        if alike:
            ambiguity = (
                f"neighbours along axis {axis} are nearly alike, so it seems to hold symbols, times or subcarriers, "
                "and not users. Name every axis with --axes, or give --time-axis or --subcarrier-axis."
            )
            if played and axis != left[0]:
                raise InputError(ambiguity)
            remarks.warnings.append(ambiguity.capitalize()[0] + ambiguity[1:])
            return
