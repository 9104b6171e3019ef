"""Tells a list of paths by the delays beside it, and its axes by the program whose layout they have."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files.channels.axes import Roles, parse_axes
from testbed.files.channels.layout import Layout, Remarks, listing
from testbed.files.channels.path_names import delay_unit, field, names_gains
from testbed.files.channels.stored import Budget, Stored, Variables

_SIONNA = ("rx", "rx antenna", "tx", "tx antenna", "path")


class Found(NamedTuple):
    """How an array is a list of paths."""

    roles: Roles
    name: str
    """Of the delays."""
    delays: np.ndarray
    """Seconds, on the gains' own axes or ones of length 1."""


def find_paths(
    name: str, gains: Stored, variables: Variables, layout: Layout, budget: Budget, remarks: Remarks
) -> Found | None:
    """None if an array holds no paths, with a warning if it may."""
    given = parse_axes(layout, gains.shape) if layout.axes else None
    if layout.delays == "none" or layout.tap_axis is not None or "tap" in (given or ()):
        return None
    beside, stated = _delays_beside(name, variables, layout), "path" in (given or ())
    for delays in beside if stated or not given else ():
        shape = variables[delays].shape
        for source, ends in [("", given)] if given else _layouts(name, gains, delays, shape, layout):
            own = Remarks()
            if (roles := _with_ends(ends, gains.shape, layout, own)) and (at := _fit(shape, gains.shape, roles)):
                remarks.notes += [f"Its axes are taken as those of {source}."] * bool(source) + own.notes
                remarks.warnings += own.warnings + _doubts(source, bool(given))
                budget.check_entries(variables[delays].size)
                return Found(
                    roles, delays, variables[delays].read().astype(float).reshape(at) * (delay_unit(delays) or 1)
                )
    shapes = listing(f"{delays} {variables[delays].shape}" for delays in beside)
    if stated or layout.delays or (beside and names_gains(name) and not given):
        raise InputError(
            f"its gains {listing([name])} have shape {gains.shape}, and "
            + (f"the delays {shapes} do not fit them. " if beside else "no delays lie beside them. ")
            + "Name the delays with --delays, the antennas' number with --antennas, and every axis with --axes, one "
            "of them as path. If they are no paths, give --delays none."
        )
    if beside or field(name) in ("pathgains", "coeff"):
        remarks.warnings.append(
            (f"The delays {shapes} lie beside {listing([name])}" if beside else f"{listing([name])} is named as paths")
            + ", but it is read as a channel. If it holds paths, name their delays with --delays and their axis as "
            "path in --axes. If not, give --delays none."
        )
    return None


def _delays_beside(name: str, variables: Variables, layout: Layout) -> list[str]:
    """The arrays that may be its delays, the nearest first."""
    real = [other for other, stored in variables.items() if not stored.is_complex and stored.size]
    if layout.delays:
        return [other for other in real if other == layout.delays.strip("/").replace("/", ".")]
    home = name.partition(",")[0].rpartition(".")[0]
    named = sorted((other for other in real if delay_unit(other)), key=lambda other: other.rpartition(".")[0] != home)
    if names_gains(name):
        return [other for other in named if "{" not in other or other.rpartition(".")[0] == home]
    if any(stored.is_complex and names_gains(other) for other, stored in variables.items()):
        return []  # They belong to those gains.
    return [other for other in named if other.rpartition(".")[0] == home]


def _layouts(
    name: str, gains: Stored, delays: str, shape: tuple[int, ...], layout: Layout
) -> Iterator[tuple[str, Roles]]:
    """The roles that the gains' axes may have, each with the program that lays them out so."""
    if gains.axes:
        yield "quadriga-lib", list(gains.axes)
        return
    every = range(len(gains.shape))
    for part in [None] if gains.is_complex else [axis for axis in (every[-1], 0) if gains.shape[axis] == 2]:
        lengths = tuple(length for axis, length in enumerate(gains.shape) if axis != part)
        for source, roles in _complex_layouts(name, lengths, gains.cells, delays, shape, layout):
            yield source, roles if part is None else [*roles[:part], "part", *roles[part:]]


def _complex_layouts(
    name: str, lengths: tuple[int, ...], cells: int, delays: str, shape: tuple[int, ...], layout: Layout
) -> Iterator[tuple[str, Roles]]:
    count = len(lengths)
    if 5 <= count <= 7 and len(shape) > 2:
        roles: Roles = [*["batch"] * (count == 7), *_SIONNA, *["time"] * (count > 5)]
        by_antenna = lengths[: roles.index("path") + 1]
        if shape in (by_antenna, (*by_antenna[:-4], by_antenna[-3], by_antenna[-1])):
            yield "Sionna's paths" if count > 5 else "Sionna RT's raw paths", roles
    for users in (cells, cells + 1):
        if field(name).startswith("coeff") and 2 <= count - users <= 4:
            yield "QuaDRiGa", [*["user"] * users, *("rx antenna", "tx antenna", "path", "time")[: count - users]]
        if (field(name), field(delays)).count("pathgains") and 3 <= count - users <= 4:
            yield (
                "MATLAB's path gains",
                [*["user"] * users, *("time", "path", "tx antenna", "rx antenna")[: count - users]],
            )
    # Any other array: its delays share the users' axes and end with the paths'. A lone row could be one for each user.
    varying = [length for length in shape if length > 1]
    if count > 5 or not (names_gains(name) or layout.delays or (len(varying) > 1 and layout.subcarrier_axis is None)):
        return
    for antenna in range(count):
        if antenna in _asked(layout, count) and lengths[antenna] == (layout.width or max(lengths)):
            others = [axis for axis in range(count) if axis != antenna]
            for path in (axis for axis in reversed(others) if varying[-1:] == [lengths[axis]]):
                roles = ["user" if axis < path else "time" for axis in range(count)]
                roles[antenna], roles[path] = "antenna", "path"
                yield "", roles


def _asked(layout: Layout, count: int) -> range | list[int]:
    return range(count) if layout.antenna_axis is None else [layout.antenna_axis % count]


def _with_ends(roles: Roles, shape: tuple[int, ...], layout: Layout, remarks: Remarks) -> Roles | None:
    """The same roles, once it is told whether the array is the transmitter or the receiver; None if it is neither."""
    sizes = {end: shape[roles.index(f"{end} antenna")] for end in ("tx", "rx") if f"{end} antenna" in roles}
    if not sizes:
        return roles
    ends = [end for end in sizes if roles.index(f"{end} antenna") in _asked(layout, len(roles))]
    if not (ends := [end for end in ends if sizes[end] == (layout.width or max(sizes[each] for each in ends))]):
        return None
    if len(ends) > 1:
        remarks.warnings.append("Both ends could be the array, and the transmitter is taken. Give --antenna-axis.")
    array, users = ("tx", "rx") if ends[0] == "tx" else ("rx", "tx")
    if array in roles and (stations := shape[roles.index(array)]) > 1:
        remarks.notes.append(f"The first of {stations} base stations is taken; an index in --axes takes another.")
    meaning = {f"{array} antenna": "antenna", array: "0", f"{users} antenna": "user-antenna", users: "user"}
    return [meaning.get(role or "", role) for role in roles]


def _fit(delays: tuple[int, ...], gains: tuple[int, ...], roles: Roles) -> tuple[int, ...] | None:
    """The delays' shape on the gains' axes. Where several fit, the delays vary by user rather than by antenna."""
    lengths = [length for length in delays if length > 1]
    varying = [axis for axis, length in enumerate(gains) if length > 1 and roles[axis] != "part"]
    needed = {axis for axis in varying if roles[axis] == "path"}
    fits = [
        axes
        for axes in (combinations(varying, len(lengths)) if len(varying) < 12 else ())
        if needed <= set(axes) and [gains[axis] for axis in axes] == lengths
    ]
    if not fits:
        return None
    cost = {"antenna": 4, "row": 4, "column": 4, "user-antenna": 2, "time": 1}
    best = min(fits, key=lambda axes: sum(cost.get(roles[axis] or "", 0) for axis in axes))
    return tuple(length if axis in best else 1 for axis, length in enumerate(gains))


def _doubts(source: str, stated: bool) -> list[str]:
    if source == "Sionna RT's raw paths":
        return ["Sionna RT's `paths.a` lacks each path's phase at the carrier. Save what `paths.cir()` returns."]
    return [] if source or stated else ["The axes of its paths are guessed from their lengths. State them with --axes."]
