"""DeepMIMO's scenarios, which hold each path's power, phase, delay and angles, and no array.

Version 3 has a file BS1_UE_0-5148.mat for each base station and block of users, with a matrix for each user. Version 4
has a file for each quantity, such as power_t000_tx000_r001.npz. Sources: DeepMIMOv3 0.2.9 and deepmimo 4.0.5.
"""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from dsp.array.geometry import ArrayGeometry
from testbed.errors import InputError
from testbed.files.channels.layout import Layout, Remarks, listing
from testbed.files.channels.path_names import padded
from testbed.files.channels.paths import PathList
from testbed.files.channels.stored import MAX_ENTRIES, Budget, Variables

_QUANTITIES = ("phase", "delay", "power", "aoa_az", "aoa_el", "aod_az", "aod_el")
"""In the order of version 3's rows. Angles are in degrees, and `el` is counted from the zenith. Power is in dB."""
_USER = re.compile(r"channels(?:_VV)?(?:\{(\d+)\})?\.p")
_LINK = re.compile(r"(BS\d+)_UE_\d+-\d+\.mat|power_(t\d+_tx\d+_r\d+)\.(?:npz|mat)")
Opener = Callable[[Path], AbstractContextManager[tuple[Variables, Budget]]]


def rays_in(variables: Variables, budget: Budget) -> np.ndarray | None:
    """(users, quantities, paths) of a file of version 3, with zero delays for missing paths; None for any other."""
    users = {found[1]: stored for name, stored in variables.items() if (found := _USER.fullmatch(name))}
    if not users:
        return None
    stored = users[None] if None in users else padded({(int(cell) - 1,): each for cell, each in users.items()})
    budget.check_entries(stored.size)
    rays = stored.read().reshape(stored.shape[0] if stored.cells else 1, stored.shape[min(stored.cells, 1)], -1)
    if rays.shape[1] < len(_QUANTITIES):
        return None
    blocked = variables["rx_locs"].shape[0] - len(rays) if "rx_locs" in variables else 0
    budget.check_entries(blocked * rays[0].size)
    return np.pad(rays[:, : len(_QUANTITIES)], [(0, max(blocked, 0)), (0, 0), (0, 0)])


def rays_under(files: list[Path], opened: Opener, layout: Layout, remarks: Remarks) -> tuple[str, np.ndarray] | None:
    """The name and the rays of one base station in a scenario's folder; None for any other folder."""
    links: dict[str, list[Path]] = {}
    for file in files:
        if found := _LINK.fullmatch(file.name):
            links.setdefault(found[1] or found[2], []).append(file)
    if not links:
        return None
    # Version 4 also lists the links between base stations, whose files are small.
    usual = next(iter(links)) if "BS1" in links else max(links, key=lambda link: links[link][0].stat().st_size)
    if (name := layout.variable or usual) not in links:
        raise InputError(f"its base stations are {listing(links)}. Name one with --variable.")
    if others := listing(link for link in links if link != name):
        remarks.notes.append(f"These are left out, unless --variable names one: {others}.")
    blocks = []
    for file in links[name]:
        if name.startswith("BS"):
            with opened(file) as (variables, budget):
                blocks.append(rays_in(variables, budget))
        else:
            each = [_matrix(file.with_name(file.name.replace("power", key, 1)), key, opened) for key in _QUANTITIES]
            blocks.append(np.nan_to_num(np.stack(each, axis=1)))
    if not (heard := [block for block in blocks if block is not None]):
        raise InputError(f"no user of {name} has a path. Name another base station with --variable.")
    most = max(block.shape[2] for block in heard)
    return name, np.concatenate([np.pad(block, [(0, 0), (0, 0), (0, most - block.shape[2])]) for block in heard])


def _matrix(file: Path, key: str, opened: Opener) -> np.ndarray:
    with opened(file) as (variables, budget):
        budget.check_entries(variables[key].size)
        return np.atleast_2d(variables[key].read())


def laid_on_array(rays: np.ndarray, layout: Layout, remarks: Remarks) -> PathList:
    """The paths at the array, placed as DeepMIMO does by default: along the scenario's y axis, facing x."""
    if layout.antennas is None:
        raise InputError("it is a DeepMIMO scenario, whose paths must be laid on an array. Give --antennas.")
    geometry = layout.geometry or ArrayGeometry(layout.antennas // layout.rows, layout.rows)
    if layout.polarisations > 1:
        raise InputError("a DeepMIMO scenario is read in one polarisation; leave --polarisations at 1")
    count = layout.user_antennas or 1
    most = MAX_ENTRIES // (4 * count * max(rays.shape[2], layout.frequencies.size) * layout.antennas)
    if len(rays) > most:
        heard = np.flatnonzero(rays[:, 1].any(axis=1))
        rays = rays[heard[:: max(1, -(-len(heard) // max(most, 1)))]]
        remarks.notes.append(f"To save memory, only {len(rays):,} of its {len(heard):,} users with a path are kept.")
    phase, delay, power, arrival, arrival_zenith, departure, zenith = rays.astype(float).swapaxes(0, 1)
    gain = np.where(delay > 0, 10 ** (power / 20) * np.exp(1j * np.radians(phase)), 0)
    at_array = geometry.steering(-np.radians(departure), np.radians(zenith - 90)).astype(np.complex64)
    at_user = ArrayGeometry(count).steering(-np.radians(arrival), np.radians(arrival_zenith - 90))
    gains = (gain[..., None] * at_user).mT.astype(np.complex64)[..., None] * at_array[:, None]
    gains = gains[None][..., list(layout.receive) if layout.receive else slice(None)]
    remarks.notes.append(
        "It is a DeepMIMO scenario. Its angles are laid on isotropic antennas along its y axis that face x"
        + (", and on a half-wavelength line at each user." if count > 1 else ".")
    )
    return PathList.from_flight(gains, np.broadcast_to(delay[:, None, :, None], (*gains.shape[:-1], 1)))
