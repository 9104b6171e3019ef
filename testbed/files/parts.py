"""Complex numbers that were saved as two real parts: which names make a pair, and how the pair is joined."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError

_KINDS = {
    "real": ("re", "real", "inphase"),
    "imag": ("im", "imag", "imaginary", "quadrature"),
    "mag": ("mag", "magnitude", "amp", "ampl", "amplitude", "abs", "modulus", "gain", "logmag", "linmag"),
    "phase": ("phase", "pha", "ph", "phi", "angle", "ang", "arg"),
}
_UNITS = {"db": ("db", "log", "logmag"), "deg": ("deg", "degree", "degrees"), "rad": ("rad", "radian", "radians")}
_KIND_OF = {word: kind for kind, spellings in _KINDS.items() for word in spellings}
_UNIT_OF = {word: unit for unit, spellings in _UNITS.items() for word in spellings}
_FILLERS = ("part", "lin", "linear", "u", "unwrapped")
_GLUED = re.compile(r"(h|csi)(re|im|r|i|q|mag|abs|phase)|(re|im)(h)|(.+)(real|imag)|(real|imag)(?!inary)(.+)")


class Pair(NamedTuple):
    """Two names, by position, that hold the parts of one quantity."""

    first: int
    second: int
    form: str
    """`re-im`, or `mag` or `db` with `deg`, `rad` or, if no name gives the unit, `phase`: as in `db-deg`."""
    label: tuple[str, ...]
    """The words that the two names share."""


def words(name: str) -> list[str]:
    """A name's words and numbers in lower case: "realH_2" has real, h and 2."""
    name = (
        re.sub(r"(?i)in[-_ ]?phase", " inphase ", name[:200]).replace("dB", " db ").replace("\N{DEGREE SIGN}", " deg ")
    )
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def find_pairs(names: Sequence[str]) -> list[Pair]:
    """The pairs among `names`, such as H_re and H_im, I0 and Q0, or S21(DB) and S21(DEG), in the order of the first."""
    found: dict[tuple[str, ...], dict[str, list[tuple[int, str | None]]]] = defaultdict(lambda: defaultdict(list))
    for position, name in enumerate(names):
        kind, unit, label = part_of(name)
        found[label][kind].append((position, unit))
    pairs = []
    for label, kinds in found.items():
        for one, other in (("real", "imag"), ("i", "q"), ("r", "i"), ("mag", "phase")):
            for (first, scale), (second, unit) in zip(kinds[one], kinds[other], strict=False):
                form = f"{'db' if scale == 'db' else 'mag'}-{unit or 'phase'}" if one == "mag" else "re-im"
                pairs.append(Pair(first, second, form, label))
            if kinds[one] and kinds[other]:
                break  # Further forms of one quantity repeat it.
    return sorted(pairs)


def part_of(name: str) -> tuple[str, str | None, tuple[str, ...]]:
    """A name's kind of part, or ""; its unit; and its other words."""
    split: list[str] = []
    for word in words(name):
        glued = _GLUED.fullmatch(word)
        split += filter(None, glued.groups()) if glued else [word]
    unit = next((_UNIT_OF[word] for word in split if word in _UNIT_OF), None)
    marks = [word for word in split if word in _KIND_OF] or [word for word in split if word in ("r", "i", "q")]
    if marks:
        split.remove(marks[-1])
        kind = _KIND_OF.get(marks[-1], marks[-1])
    else:
        kind = {"db": "mag", "deg": "phase", "rad": "phase", None: ""}[unit]
    return kind, unit, tuple(word for word in split if word not in _UNIT_OF and word not in _FILLERS)


def settle_unit(form: str, phase: np.ndarray) -> str:
    """`form`, with the unit of a bare `phase` told from its range."""
    if not form.endswith("phase"):
        return form
    largest = float(np.nanmax(np.abs(phase), initial=0))
    if not (largest <= 2 * np.pi + 0.01 or 90 < largest <= 360):
        raise InputError(f"its phases reach {largest:.4g}, in degrees or in radians; put deg or rad in their name")
    return form.replace("phase", "deg" if largest > 90 else "rad")


def join_parts(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    """Complex numbers from two real arrays of one shape. `unit-range` is `re-im`, with zero moved to 0.5."""
    joined = np.empty(first.shape, np.result_type(first.dtype, second.dtype, np.complex64))
    if form in ("re-im", "unit-range"):
        joined.real, joined.imag = first, second
        if form == "unit-range":
            joined -= 0.5 + 0.5j
        return joined
    if form.startswith("mag") and (first < 0).any():
        raise InputError("some of its magnitudes are negative; if they are in dB, put dB in their name")
    with np.errstate(all="ignore"):  # What is not finite is found later, with its place.
        np.exp(1j * (np.radians(second, dtype=float) if form.endswith("deg") else second), out=joined)
        joined *= 10 ** (first / 20) if form.startswith("db") else first
    return joined


def describe_form(form: str) -> str:
    """A form in words."""
    if form in ("re-im", "unit-range"):
        return "real and imaginary parts" + (", less 0.5" if form == "unit-range" else "")
    magnitude = "magnitude in dB" if form.startswith("db") else "magnitude"
    return f"{magnitude} and phase in {'degrees' if form.endswith('deg') else 'radians'}"


def check_real_and_imaginary(first: np.ndarray, second: np.ndarray, shift_only: bool = False) -> None:
    """Refuse two parts that cannot be a channel's real and imaginary ones, which swing alike round zero.

    Parts that are named as such can still be shifted, and `shift_only` looks for just that.
    """
    if first.size < 16:
        return
    step = max(first.size >> 16, 1) | 1
    one, other = (np.nan_to_num(part.flat[::step].astype(float), posinf=0, neginf=0) for part in (first, second))
    if one.min() >= 0 and other.min() >= 0 and 0 < max(one.max(), other.max()) <= 1 and other.any():
        raise InputError(
            "its real and imaginary parts all lie between 0 and 1, so they seem to be shifted. If zero was moved to "
            "0.5, give --parts unit-range; to join them as they stand, give --parts re-im."
        )
    powers = sorted([np.mean(one**2), np.mean(other**2)])
    unlike = one.min() >= 0 or one.max() <= 0 or powers[1] > 6 * powers[0]
    if one.any() and (min(one.min(), other.min()) > 0 if shift_only else unlike):
        raise InputError(
            "its two real parts do not swing alike round zero, as real and imaginary parts do. Say what they are with "
            "--parts: mag-deg, mag-rad, db-deg, db-rad or re-im. If they are shifted, shift them back."
        )
