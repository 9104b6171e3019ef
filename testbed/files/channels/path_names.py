"""The names under which programs save paths' gains and delays, and lists that they save in many pieces."""

import re
from collections import defaultdict

import numpy as np

from testbed.files.channels.stored import Stored, Variables
from testbed.files.parts import words

_GAINS = re.compile(r"(?:path|cir)?(a|alpha|coeff|coefficient|gain)s?(?:re|real)?")
_DELAYS = re.compile(r"(?:path|cir)?(?:tau|delay|toa)s?(|s|us|ns)")
_SECONDS = {"": 1.0, "s": 1.0, "us": 1e-6, "ns": 1e-9}
_SNAPSHOT = re.compile(r"channel_(\d{1,9})\.Snap_(\d{1,9})\.coeff_re")


def field(name: str) -> str:
    """An array's own name, without its struct, case and punctuation."""
    return "".join(words(name.partition(",")[0].rpartition(".")[2]))


def names_gains(name: str) -> bool:
    """Whether an array is called as paths' gains are."""
    return bool(_GAINS.fullmatch(field(name)))


def delay_unit(name: str) -> float | None:
    """Seconds in the unit of an array that is called as delays are; None for any other."""
    found = _DELAYS.fullmatch(field(name))
    return _SECONDS[found[1]] if found else None


def gathered(variables: Variables) -> Variables:
    """The same arrays, with lists of paths that differ in length filled up with zeros and stacked."""
    snapshots = {(int(at[1]), int(at[2])): name[:-8] for name in variables if (at := _SNAPSHOT.fullmatch(name))}
    if snapshots and "ChannelDims" in variables:
        return _quadriga_lib(variables, snapshots)
    kept: Variables = {}
    ragged: dict[str, dict[tuple[int, ...], Stored]] = defaultdict(dict)
    for name, stored in variables.items():
        cell = re.fullmatch(r"([^{]*)\{(\d+)\}([^{]*)", name)
        if cell and (names_gains(whole := cell[1] + cell[3]) or delay_unit(whole)):
            ragged[whole][(int(cell[2]) - 1,)] = stored
        kept[name] = stored
    return kept | {name: padded(members) for name, members in ragged.items()}


def padded(members: dict[tuple[int, ...], Stored], axes: tuple[str, ...] | None = None) -> Stored:
    """Arrays at their indices on new first axes, each filled up with zeros. MATLAB drops last axes of length 1."""
    depth = max(len(stored.shape) for stored in members.values())
    shapes = {index: stored.shape + (1,) * (depth - len(stored.shape)) for index, stored in members.items()}
    outer, inner = np.max(list(members), axis=0) + 1, np.max(list(shapes.values()), axis=0)
    shape, is_complex = (*outer.tolist(), *inner.tolist()), any(stored.is_complex for stored in members.values())

    def read() -> np.ndarray:
        values = np.zeros(shape, complex if is_complex else float)
        for index, stored in members.items():
            values[index][tuple(map(slice, shapes[index]))] = stored.read().reshape(shapes[index])
        return values

    return Stored(shape, is_complex, read, axes, cells=len(outer))


def _quadriga_lib(variables: Variables, snapshots: dict[tuple[int, int], str]) -> Variables:
    """It has a group for each channel and snapshot, with the axes reversed. `Order` lists the channels by position."""
    order = variables.get("Order")
    listed = order.read().ravel().tolist() if order and order.size < 1 << 24 else []
    numbers = {number for number, _ in snapshots}
    rows = {n: row for row, n in enumerate(dict.fromkeys([*(n for n in listed if n in numbers), *sorted(numbers)]))}
    gains: dict[tuple[int, ...], Stored] = {}
    delays: dict[tuple[int, ...], Stored] = {}
    for (number, time), group in snapshots.items():
        real, imaginary, delay = (variables[group + name] for name in ("coeff_re", "coeff_im", "delay"))
        gains[rows[number], time], delays[rows[number], time] = _snapshot(real, imaginary, delay)
    return {"coeff": padded(gains, ("user", "time", "path", "tx antenna", "rx antenna")), "delay": padded(delays)}


def _snapshot(real: Stored, imaginary: Stored, delay: Stored) -> tuple[Stored, Stored]:
    if not real.shape == imaginary.shape == np.broadcast_shapes(real.shape, delay.shape):
        raise ValueError("a snapshot's coefficients and delays differ in shape")
    gains = Stored(real.shape, True, lambda: real.read() + 1j * imaginary.read())
    return gains, Stored(real.shape, False, lambda: np.broadcast_to(delay.read(), real.shape))
