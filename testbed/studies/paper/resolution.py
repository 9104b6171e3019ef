"""What a small aperture cannot resolve: merged paths, beam patterns, and Proposition 1."""

import numpy as np
from scipy.signal import find_peaks, peak_widths

from dsp.array.bound import beam_pattern
from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import select_receivers
from dsp.metrics import decibels
from testbed.studies.paper.result import COLOURS, REFERENCE, Claim, Panel, Result

_RECEIVERS = 32
_PATHS, _COMPOSITE = np.radians([51.3, 54.3]), np.radians(52.8)
_NEARBY_DEG = np.linspace(40, 66, 1301)


def merged_paths() -> Result:
    """Two paths in phase, seen by 256 antennas and by 32 adjacent ones."""
    spectra = {f"{antennas} antennas": _spectrum(antennas, 0) for antennas in (256, _RECEIVERS)}
    wide, narrow = (_resolved(spectrum) for spectrum in spectra.values())
    claim = Claim(
        "Paths at 51.3 and 54.3 degrees are two to 256 antennas, and one at 52.8 to 32",
        len(wide) == 2 and len(narrow) == 1 and bool(abs(narrow[0] - 52.8) < 0.1),
        f"peaks at {wide.round(1).tolist()} and {narrow.round(1).tolist()} degrees",
    )
    panel = Panel("Two paths, 3 degrees apart", "Angle (degrees)", "Power, relative to the peak", _NEARBY_DEG, spectra)
    return Result("merged_paths", [panel], [claim])


def beam_patterns(seed: int) -> Result:
    """The broadside beam of each selection of 32 among 128."""
    degrees = np.linspace(-90, 90, 3601)
    full = beam_pattern(np.arange(128), 128, np.radians(degrees))
    panels, width, lobe = [], {}, {}
    for at, name in enumerate(("random", "successive", "comb")):
        pattern = beam_pattern(select_receivers(128, _RECEIVERS, name, seed), 128, np.radians(degrees))
        width[name] = _beam_width(pattern, degrees)
        lobe[name] = decibels(pattern[(abs(degrees) > 2 * width[name]) & (abs(degrees) <= 60)].max())
        curves = {"all 128 antennas": decibels(full), name: decibels(pattern)}
        styles = {"all 128 antennas": {"color": "0.7", "linewidth": 0.6}, name: {"color": COLOURS[at], "linewidth": 1}}
        panels.append(Panel(f"{name}, N = 32", "Angle (degrees)", "Gain (dB)", degrees, curves, styles, (-40, 2)))
    narrowest = _beam_width(full, degrees)
    claims = [
        Claim(
            "Random selection keeps the full array's beam width (within 20%); successive widens it",
            abs(width["random"] / narrowest - 1) < 0.2 and width["successive"] > 2 * narrowest,
            f"{width['random']:.2f} and {width['successive']:.2f} against {narrowest:.2f} degrees",
        ),
        Claim(
            "Comb selection has grating lobes, and random has none",
            bool(lobe["comb"] > -1 and lobe["random"] < -3),
            f"highest other lobe {lobe['comb']:.1f} and {lobe['random']:.1f} dB",
        ),
    ]
    return Result("beam_patterns", panels, claims)


def closed_form_loss(phase: np.ndarray) -> np.ndarray:
    """Proposition 1: the share of SNR lost by taking two paths, `phase` radians apart, for one."""
    sines = np.sin(_PATHS)
    gaps = np.array([*(np.sin(_COMPOSITE) - sines), sines[0] - sines[1]])
    first, second, both = np.sin(np.pi / 2 * _RECEIVERS * gaps) / np.sin(np.pi / 2 * gaps)
    cosine = np.cos(-phase - np.pi / 2 * (_RECEIVERS - 1) * gaps[2])
    return 1 - (first**2 + second**2 + 2 * first * second * cosine) / (2 * _RECEIVERS * (_RECEIVERS + both * cosine))


def snr_loss() -> Result:
    """Proposition 1 over a simulation, and the paths that 32 adjacent antennas resolve."""
    turns = np.linspace(0, 2, 41)
    channels = np.array([_channel(_RECEIVERS, np.pi * turn) for turn in turns])
    captured = abs(channels @ ArrayGeometry(_RECEIVERS).steering(_COMPOSITE).conj()) ** 2 / _RECEIVERS
    simulated, closed = 1 - captured / np.sum(abs(channels) ** 2, axis=-1), closed_form_loss(np.pi * turns)
    peaks = [_resolved(_spectrum(_RECEIVERS, np.pi * turn)) for turn in turns]
    single = np.array([len(found) == 1 for found in peaks])
    lower, upper = np.array([found[[0, -1]] for found in peaks]).T
    losses = {"closed form": closed, "simulation": simulated}
    angles = {
        "one path resolved": np.where(single, lower, np.nan),
        "lower of two": np.where(single, np.nan, lower),
        "upper of two": np.where(single, np.nan, upper),
        "first true path": np.full(len(turns), np.degrees(_PATHS[0])),
        "second true path": np.full(len(turns), np.degrees(_PATHS[1])),
    }
    styles = {"first true path": REFERENCE, "second true path": REFERENCE}
    for at, name in enumerate(["simulation", *list(angles)[:3]]):
        styles[name] = {"linestyle": "", "marker": "os^v"[at], "color": COLOURS[at + 1]}
    label = "Phase difference / \N{GREEK SMALL LETTER PI}"
    error, at_pi, apart = abs(closed - simulated).max(), closed[turns == 1][0], (upper - lower)[~single]
    claims = [
        Claim("Proposition 1 gives the SNR loss", bool(error < 1e-9), f"differs from simulation by {error:.0e}"),
        Claim("The loss is near 20% at a phase difference of pi", bool(abs(at_pi - 0.2) < 0.02), f"{at_pi:.1%}"),
        Claim(
            "One path is resolved up to a phase difference of pi, and two appear beyond it",
            bool(single[turns <= 1].all() and not single.all()),
            f"two from {turns[~single].min():.2f} pi to {turns[~single].max():.2f} pi",
        ),
        Claim(
            "Those two are always further apart than the resolution, 3.58 degrees",
            bool(apart.min() > 3.58),
            f"{apart.min():.1f} to {apart.max():.1f} degrees; further at {np.mean(apart > 3.58):.0%} of those phases",
        ),
    ]
    panels = [
        Panel("Proposition 1", label, "Share of the uplink SNR lost", turns, losses, styles),
        Panel("Resolved paths", label, "Angle (degrees)", turns, angles, styles),
    ]
    return Result("snr_loss", panels, claims)


def _channel(antennas: int, phase: float) -> np.ndarray:
    return np.array([1, np.exp(1j * phase)]) @ ArrayGeometry(antennas).steering(_PATHS)


def _spectrum(antennas: int, phase: float) -> np.ndarray:
    power = abs(ArrayGeometry(antennas).steering(np.radians(_NEARBY_DEG)).conj() @ _channel(antennas, phase)) ** 2
    return power / power.max()


def _resolved(spectrum: np.ndarray) -> np.ndarray:
    """Degrees of the peaks within 3 dB of the highest."""
    return _NEARBY_DEG[find_peaks(spectrum, height=0.5)[0]]


def _beam_width(pattern: np.ndarray, degrees: np.ndarray) -> float:
    return float(peak_widths(pattern, [len(pattern) // 2])[0][0] * (degrees[1] - degrees[0]))
