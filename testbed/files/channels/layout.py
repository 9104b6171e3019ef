"""What a user may say about a channel file, and what the reader says back."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real

import numpy as np

from dsp.array.geometry import ArrayGeometry
from testbed.errors import InputError
from testbed.files.parts import describe_form, settle_unit

CHOICES = {
    "parts": ("auto", "re-im", "unit-range", "mag-deg", "mag-rad", "db-deg", "db-rad", "real"),
    "subcarrier_order": ("auto", "rising", "fft"),
    "antenna_order": ("auto", "row", "column", "pairs"),
}
SUBCARRIERS, SUBCARRIER_SPACING, SAMPLE_RATE = 52, 240e3, 15.36e6
"""Those of the default config."""


@dataclass(frozen=True)
class Layout:
    """How to read a file. Each field but the last two is a flag of `testbed transfer` (docs/own-data.md)."""

    variable: str | None = None
    antenna_axis: int | None = None
    subcarrier_axis: int | None = None
    antennas: int | None = None
    rows: int = 1
    time_axis: int | None = None
    axes: str | Sequence[str | int] | None = None
    parts: str = "auto"
    subcarrier_order: str = "auto"
    skip_subcarriers: str | Sequence[int] | int = "auto"
    antenna_order: str = "auto"
    receive: Sequence[int] | None = None
    """The antennas that the file holds, if it holds only those that receive."""
    polarisations: int = 1
    user_antennas: int | None = None
    delays: str | None = None
    tap_axis: int | None = None
    tap_spacing: float | None = None
    subcarriers: int | None = None
    subcarrier_spacing: float | None = None
    geometry: ArrayGeometry | None = None
    """What paths that come with angles are laid on; a half-wavelength grid when left out."""
    sample_rate: float = SAMPLE_RATE
    """Of taps, unless `tap_spacing` is given."""

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}; got {getattr(self, name)!r}")
        for name in (
            "antenna_axis",
            "subcarrier_axis",
            "time_axis",
            "tap_axis",
            "antennas",
            "rows",
            "polarisations",
            "user_antennas",
            "subcarriers",
        ):
            if not isinstance(getattr(self, name), Integral | None):
                raise InputError(f"{name} must be a whole number; got {getattr(self, name)!r}")
        if self.receive is not None:
            object.__setattr__(self, "receive", tuple(self.receive))
        for name in ("user_antennas", "subcarriers", "subcarrier_spacing", "tap_spacing"):
            if (value := getattr(self, name)) is not None and not (
                isinstance(value, Real) and 0 < float(value) < np.inf
            ):
                raise InputError(f"{name} must be a number above 0; got {value!r}")
        if self.geometry:
            own = {"antennas": self.geometry.antennas, "polarisations": self.geometry.polarisations}
            for name, value in own.items():
                object.__setattr__(self, name, value)
        if self.rows < 1 or (self.antennas or 0) % self.rows:
            raise InputError(f"--rows must divide the {self.antennas} antennas")
        if self.polarisations not in (1, 2) or (self.antenna_order == "pairs" and self.polarisations == 1):
            raise InputError("--polarisations is 1 or 2, and --antenna-order pairs needs 2")

    @property
    def frequencies(self) -> np.ndarray:
        """On which paths are summed, in Hz from the carrier."""
        count = self.subcarriers or SUBCARRIERS
        return (np.arange(count) - count // 2) * (self.subcarrier_spacing or SUBCARRIER_SPACING)

    @property
    def width(self) -> int | None:
        """How many antennas the file should hold, if that is known."""
        return len(self.receive) if self.receive else self.antennas


@dataclass
class Remarks:
    """Sentences for the user. They name options as flags, which `respell` turns into keys or arguments."""

    notes: list[str] = field(default_factory=list)
    """What was read, and what was left out."""
    warnings: list[str] = field(default_factory=list)
    """What was guessed from the numbers, or may be wrong."""


def settle_form(form: str, second: np.ndarray, what: str, layout: Layout, remarks: Remarks) -> str:
    """How two parts are joined, whose names say `form`. A unit that they do not give is a guess, and is said to be."""
    stated = layout.parts not in ("auto", "real")
    settled = layout.parts if stated else settle_unit(form, second)
    remarks.notes.append(f"{what} are joined as {describe_form(settled)}.")
    if not stated and form.endswith("phase"):
        # Only degrees pass 90, and a channel's radians go all round the circle.
        clear = settled.endswith("deg") or np.nanmax(second) - np.nanmin(second) > 5
        (remarks.notes if clear else remarks.warnings).append(
            f"No name gives the phases' unit, so {'degrees' if settled.endswith('deg') else 'radians'} are guessed "
            f"from their range. Confirm that with --parts {settled}, or give another form."
        )
    if not stated and form.startswith("mag"):
        remarks.notes.append(f"No name says dB, so the magnitudes are linear; --parts db{settled[3:]} says otherwise.")
    return settled


def respell(text: str, spell: Callable[[str], str]) -> str:
    """Replace each flag of a `Layout` with `spell(its field's name)`."""
    flags = "|".join(option.name.replace("_", "-") for option in fields(Layout))
    return re.sub(rf"(?<= )--({flags})(?![\w-])", lambda found: spell(found[1].replace("-", "_")), text)


def spans(indices: Iterable[int], most: int = 8) -> str:
    """Rising indices in short: 0-5, 32, 59-63."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and index == runs[-1][1] + 1:
            runs[-1][1] = index
        elif len(runs) == most:
            return spans(index for first, last in runs for index in range(first, last + 1)) + " and more"
        else:
            runs.append([index, index])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names from a file, cut short and made safe to print."""
    shown = ["".join(letter if letter.isprintable() else "?" for letter in name[:60]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
