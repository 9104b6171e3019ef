"""Makes a file's channels fit to be played: no blocked users, no holes in the band, and unit mean gain."""

from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.files.channels.loading import sample_of
from testbed.files.channels.result import ChannelFile, blocks
from testbed.files.channels.subcarriers import usual_turn

_NEIGHBOURS = 32
_PASSES = 12
_LOADING = 1e-7
_USABLE_ERROR = 0.1
_LEAST_CORRELATION = 0.47
"""What a quarter of a wavelength leaves, among scatterers on all sides. The spline is then good to some -40 dB."""


def playable(file: ChannelFile, users: int, antennas: int, moving: bool) -> ChannelFile:
    """The file as it is played. With several times, only the first `users` users are kept.

    Only the numbers, their rows and the remarks change: the other fields go on describing the file, which is used up.
    Each user keeps its first `antennas`, at a scale that does not depend on how many those are.
    A series that is `moving` keeps the times at which nobody was heard, since its clock goes on.
    """
    series = len(file.values) // file.batches if moving else len(file.values)
    if moving and series < 2:
        raise InputError("holds no series in time. Name its axis with sim.channel.time_axis, or drop time_step.")
    heard = file.present[:series].reshape(series, -1, file.user_antennas).any(axis=(0, 2))
    timed, rows = series > 1, np.flatnonzero(heard.repeat(file.user_antennas))
    if heard.sum() < users:
        each = " at each time" if timed else ""
        raise InputError(f"holds {heard.sum()} channels{each}; lower users.count to that or fewer")
    rows = rows[: users * file.user_antennas] if timed else rows
    # A recording may have lost whole frames.
    times = np.arange(series) if moving else np.flatnonzero(file.present[:, rows].any(axis=1))
    values, paths, present = file.values, file.paths, file.present[np.ix_(times, rows)]
    if present.shape != file.present.shape:
        values, paths = values[np.ix_(times, rows)], paths and paths.take(np.ix_(times, rows))
    channels, notes, warnings = values.reshape(-1, *values.shape[2:]), list(file.notes), list(file.warnings)
    if moving:
        notes.append(f"The channel moves through its {series:,} times with the simulated clock, and then back again.")
        notes += [f"Only the first of {file.batches} batches is played."] * (file.batches > 1)
        warnings += _too_coarse(values)
    elif timed:
        notes.append(f"Each frame plays the next of {len(times):,} entries, in which every user keeps its row.")
        notes += ["It stands still within a frame, unless sim.channel.time_step is given."] * ("time" in file.axes)
    if not present.all():
        notes.append("A user is silent in the frames in which its channel is zero.")
    spread = ", and its subcarriers are spread over the used band" * (paths is None and values.shape[2] > 1)
    notes.append(f"It is scaled to a mean gain of 1{spread}.")

    band = slice(None)
    if not file.used.all():
        errors = _fill_subcarriers(channels, file.used, present.ravel())
        first, last = np.flatnonzero(file.used)[[0, -1]]
        notes.append("Subcarriers that are left out keep their positions, and are played as their neighbours predict.")
        if max(errors[0], errors[-1]) > _USABLE_ERROR:
            band = slice(first, last + 1)
            notes.append("The guards are too wide for that, so the subcarriers between them span the whole band.")
    parts = list(blocks(len(channels), channels[0].size))
    energy = sum(float(np.sum(np.abs(channels[part, band].astype(complex)) ** 2)) for part in parts)
    if not 0 < energy < np.inf:
        raise InputError("holds numbers too large or too small to square; scale them")
    level = (energy / int(present.sum() * channels[0, band].size)) ** 0.5
    channels /= level
    values, paths = np.ascontiguousarray(values[:, :, band]), paths and replace(paths, gains=paths.gains / level)
    if antennas < file.user_antennas:
        own = slice(None), np.arange(len(rows)) % file.user_antennas < antennas
        values, paths = values[own], paths and paths.take(own)
    return replace(
        file, values=values, paths=paths, user_antennas=antennas, notes=tuple(notes), warnings=tuple(warnings)
    )


def _too_coarse(series: np.ndarray) -> list[str]:
    """A warning if (times, users, F, M) changes so much in one step that what lies between two cannot be known."""
    sample = series[:256, :, :: max(1, series.shape[2] // 8)].astype(complex)
    sample /= np.abs(sample).max() or 1
    change = np.sum(np.abs(np.diff(sample, axis=0)) ** 2, axis=(0, 2, 3))
    power = np.sum(np.abs(sample[1:]) ** 2 + np.abs(sample[:-1]) ** 2, axis=(0, 2, 3)) + 1e-300
    if (correlation := np.min(1 - change / power)) > _LEAST_CORRELATION:
        return []
    return [
        f"The series is too coarse to interpolate: a channel's correlation with its next is only {correlation:.2f}. "
        "Save it at steps in which a user moves under a quarter of a wavelength, and with a steady phase."
    ]


def _fill_subcarriers(channels: np.ndarray, used: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Predict the unused subcarriers of (channels, F, M) in place; returns the (F,) relative error to expect."""
    known, errors = np.flatnonzero(used), np.zeros(len(used))
    if len(known) == 1:
        channels[:] = channels[:, known]
        return errors
    sample = sample_of(channels, present)
    sample *= np.exp(-1j * np.outer(usual_turn(sample[:, known], known), np.arange(len(used))))[..., None]
    unused, filters = np.flatnonzero(~used), []
    for gap in np.split(unused, np.flatnonzero(np.diff(unused) > 1) + 1):
        near = known[np.argsort(np.abs(known - gap.mean()), kind="stable")[:_NEIGHBOURS]]
        weights, errors[gap] = _wiener_filter(sample[:, near], near, gap)
        filters.append((gap, near, weights))
    for block in blocks(len(channels), channels[0].size):
        part = channels[block]
        # Each channel's bulk delay is taken out, so that one filter serves them all.
        turn = usual_turn(part[:, known].astype(complex), known)
        ramp = np.exp(1j * np.outer(turn, np.arange(len(used))))[..., None]
        for gap, near, weights in filters:
            part[:, gap] = weights @ (part[:, near] / ramp[:, near]) * ramp[:, gap]
    return errors


def _wiener_filter(observed: np.ndarray, near: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(gap, near) weights and their (gap,) relative error, for (channels, near, M) observations.

    The delay profile comes from the iterative adaptive approach (Yardibi, Li, Stoica, Xue and Baggeroer, 2010).
    """
    step = np.gcd.reduce(np.diff(near))  # A comb cannot tell delays apart that are 1 / step from each other.
    delays = (np.arange(count := min(8 * (np.ptp([*near, *gap]) // step + 1), 4096)) / count - 0.5) / step
    ramps, wanted = (np.exp(-2j * np.pi * np.outer(at, delays)) for at in (near, gap))
    covariance = np.einsum("cim,cjm->ij", observed, observed.conj()) + 1e-30 * np.eye(len(near))
    profile = np.full(count, 1 / count)
    for _ in range(_PASSES):
        whitened = np.linalg.solve((ramps * profile) @ ramps.conj().T + _LOADING * np.eye(len(near)), ramps)
        matched = whitened / np.sum(ramps.conj() * whitened, axis=0)
        profile = np.abs(np.sum(matched.conj() * (covariance @ matched), axis=0))
        profile /= profile.sum()
    cross = (wanted * profile) @ ramps.conj().T
    weights = cross @ np.linalg.inv((ramps * profile) @ ramps.conj().T + _LOADING * np.eye(len(near)))
    return weights, 1 - np.sum(weights * cross.conj(), axis=1).real
