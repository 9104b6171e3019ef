"""The tables of a config that describe the link."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, field_validator, model_validator

from drivers.schema import Decibels, Seconds, Section
from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import SELECTIONS
from testbed.config.schedule import parse_schedule

BASELINES = ("none", "feedback")


def _listed(value: Any) -> Any:
    """Take "0, 2" or a lone value for a list."""
    if isinstance(value, str):
        return [item for item in re.split(r"[\s,\[\]]+", value) if item]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [value] if isinstance(value, int) else value


def _distinct(indices: tuple[int, ...]) -> tuple[int, ...]:
    for index, times in Counter(indices).items():
        if times > 1:
            raise ValueError(f"index {index} is repeated; list each one once")
    return tuple(sorted(indices))


Indices = Annotated[tuple[NonNegativeInt, ...], BeforeValidator(_listed), AfterValidator(_distinct)]


class ArraySettings(Section):
    """The base station's antennas."""

    antennas: int = Field(128, ge=1, le=4096)
    """M: every antenna transmits."""
    receivers: int = Field(32, ge=1, le=1024)
    """N: how many of them also receive."""
    selection: Literal["random", "successive", "comb", "designed"] | Indices = "random"
    """Which ones receive: `random`, `successive`, `comb`, `designed`, or a list of indices from 0, which sets N."""
    group: int = Field(1, ge=1)
    """Select receivers in whole boards of this many adjacent antennas."""
    spacing: float = Field(0.5, gt=0, le=100)
    """Between antennas along a row, in wavelengths."""
    rows: int = Field(1, ge=1)
    """More than 1 makes a planar array, numbered row by row."""
    row_spacing: float = Field(0.5, gt=0, le=100)
    """Between rows, in wavelengths."""

    @field_validator("selection", mode="before")
    @classmethod
    def _name_or_list(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip().casefold() in SELECTIONS:
            return value.strip().casefold()
        listed = _listed(value)
        if not isinstance(listed, list | tuple) or not all(str(index).isdecimal() for index in listed):
            raise ValueError(f"cannot read {value!r}; use {', '.join(SELECTIONS)}, or a list of indices from 0")
        return _distinct(tuple(int(index) for index in listed))

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.receivers > self.antennas:
            raise ValueError(
                f"receivers (N = {self.receivers}) is more than antennas (M = {self.antennas}), but each receiver "
                "sits on an antenna. Lower array.receivers or raise array.antennas."
            )
        if self.antennas % self.rows:
            raise ValueError(f"{self.antennas} antennas do not fill {self.rows} rows evenly; change array.rows")
        if self.antennas % self.group or self.receivers % self.group:
            raise ValueError(f"antennas and receivers must be multiples of group ({self.group})")
        if isinstance(self.selection, tuple) and len(self.selection) != self.receivers:
            raise ValueError(f"selection lists {len(self.selection)} antennas; set array.receivers to match")
        if isinstance(self.selection, tuple) and self.selection[-1] >= self.antennas:
            raise ValueError(f"selection has index {self.selection[-1]}; antennas count from 0 to {self.antennas - 1}")
        return self

    @property
    def geometry(self) -> ArrayGeometry:
        """Where the antennas are."""
        return ArrayGeometry(self.antennas // self.rows, self.rows, self.spacing, self.row_spacing)


class UserSettings(Section):
    """The users, and who is served."""

    count: int = Field(10, ge=1, le=256)
    """K."""
    uplink: Indices | None = None
    """The users that send uplink data; all when left out."""
    downlink: Indices | None = None
    """The users served on the downlink; all when left out."""
    at_once: int | None = Field(None, ge=1)
    """Serve at most this many in each direction of a frame; all when left out."""
    scheduler: Literal["round-robin", "proportional-fair", "semi-orthogonal"] = "round-robin"
    """How those are chosen."""
    max_frequency_offset_ppm: float = Field(50.0, ge=0, le=400)
    """How far from the carrier a user looks for the beacon."""

    @model_validator(mode="after")
    def _known_users(self) -> Self:
        for key, users in (("uplink", self.uplink), ("downlink", self.downlink)):
            if users and users[-1] >= self.count:
                raise ValueError(f"{key} names user {users[-1]}; users count from 0 to {self.count - 1}")
        if not self.active:
            raise ValueError("uplink and downlink are both empty; name a user in one of them")
        return self

    def wanting(self, direction: Literal["uplink", "downlink"]) -> tuple[int, ...]:
        """The users with data in one direction."""
        listed = self.uplink if direction == "uplink" else self.downlink
        return tuple(range(self.count)) if listed is None else listed

    @property
    def active(self) -> list[int]:
        """The users with data in either direction. The others take no part."""
        return sorted({*self.wanting("uplink"), *self.wanting("downlink")})

    def streams(self, direction: Literal["uplink", "downlink"]) -> int:
        """The most that are served together in one direction."""
        return min(len(self.wanting(direction)), self.at_once or self.count)


class FrameSettings(Section):
    """The slots of a frame, and its OFDM."""

    schedule: str = "BGPUNGD"
    """A letter per slot: B beacon, P pilots, U uplink, D downlink, G guard, N noise, C sounding, L probe pilot."""
    data_symbols: int = Field(12, ge=1, le=1024)
    """OFDM symbols of data in a U or D slot."""
    fft_size: int = Field(64, ge=32, le=4096, multiple_of=2)
    """Samples in an OFDM symbol, without its prefix."""
    cyclic_prefix: int | None = Field(None, ge=2, le=4096)
    """Samples; a quarter of the FFT size when left out."""
    subcarriers: int | None = Field(None, ge=16, multiple_of=2)
    """How many are used, around an unused DC; 13/16 of the FFT size when left out."""
    pilot_comb: int = Field(1, ge=1, le=16)
    """Users that share one pilot symbol, each on a comb of its subcarriers."""
    timing_margin: int = Field(64, ge=8, le=16384)
    """Samples of silence around a burst: the largest timing offset, or round trip through the radios, that works."""

    @field_validator("schedule")
    @classmethod
    def _workable(cls, schedule: str) -> str:
        schedule = "".join(schedule.split()).upper()
        parse_schedule(schedule)
        return schedule

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.used >= self.fft_size or self.prefix > self.fft_size:
            raise ValueError(f"subcarriers and cyclic_prefix must be below fft_size ({self.fft_size})")
        if self.pilot_comb > self.widest_comb:
            raise ValueError(f"pilot_comb leaves too few pilots to follow the channel; use at most {self.widest_comb}")
        return self

    @property
    def prefix(self) -> int:
        """Samples in the cyclic prefix."""
        return self.cyclic_prefix or self.fft_size // 4

    @property
    def used(self) -> int:
        """Subcarriers in use."""
        return self.subcarriers or self.fft_size * 13 // 32 * 2

    @property
    def widest_comb(self) -> int:
        """The sparsest pilots that still resolve every delay within the prefix."""
        return max(1, min(self.fft_size // self.prefix, self.used // 10))


class DataSettings(Section):
    """How one direction's data is sent."""

    modulation: Literal["qpsk", "16qam", "64qam", "256qam"] = "16qam"
    """The constellation."""
    code_rate: Literal["1/2", "2/3", "3/4", "5/6"] = "1/2"
    """Of the punctured convolutional code."""


class ProcessingSettings(Section):
    """The base station's signal processing."""

    transfer: Annotated[tuple[str, ...], BeforeValidator(_listed)] = Field(("auto",), min_length=1)
    """`auto`, `mnomp`, `dft`, one of your own, or the baselines `none` and `feedback`. A list alternates by frame."""
    estimator: Literal["ls", "lmmse", "smoothed"] = "smoothed"
    """Of the uplink channel: the paper's two, on each subcarrier alone, or LMMSE across the band."""
    detector: Literal["mrc", "zf", "lmmse"] = "zf"
    """Of uplink data."""
    precoder: Literal["mrt", "zf", "rzf"] = "zf"
    """Of the downlink. `rzf` is regularised by the noise and by the transfer's expected error."""
    tracking: bool = True
    """Let `auto` start from the last frame's paths, and predict across the gap to the downlink."""
    subband: int = Field(13, ge=1)
    """Subcarriers averaged for each transfer, by every method but `auto`."""
    oversampling: int | None = Field(None, ge=1, le=64)
    """Of the angle search; the paper's 8 for `dft` and 4 for `mnomp` when left out."""
    local_refinements: int | None = Field(None, ge=0, le=100)
    """Newton steps per path in `mnomp`; the paper's 2 when left out."""
    cyclic_refinements: int | None = Field(None, ge=0, le=100)
    """Rounds over all paths in `mnomp`; the paper's 2 when left out."""
    threshold: float | None = Field(None, gt=0)
    """`dft` and `mnomp` stop at this multiple of the mean noise energy; the paper's 1 when left out."""
    plugins: Annotated[
        tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
    ] = ()
    """Modules or .py files to import, which register transfer methods of your own."""

    @field_validator("transfer")
    @classmethod
    def _fold_built_in(cls, methods: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(m.casefold() if m.casefold() in ("auto", "mnomp", "dft", *BASELINES) else m for m in methods)

    def method(self, frame: int) -> str:
        """The transfer method of a frame."""
        return self.transfer[frame % len(self.transfer)]


class CalibrationSettings(Section):
    """How the chains' responses are found."""

    method: Literal["probe", "file", "none"] = "none"
    """Measure them from a probe at the start, load them, or take the chains as ideal."""
    file: Path | None = None
    """What `testbed calibrate` saved. Naming one chooses the method `file`."""
    positions: int = Field(8, ge=1, le=64)
    """Places at which the simulator stands a probe. With boards, each wired probe is one place."""
    repeats: int = Field(2, ge=1, le=64)
    """Measurements averaged at each place."""
    gate: Seconds = Field(20e-9, ge=0)
    """Keep only what arrives within this time of the direct path."""
    max_age: Seconds = Field(7 * 86400.0, gt=0)
    """An older file is refused."""

    @model_validator(mode="after")
    def _has_file(self) -> Self:
        if self.method == "file" and self.file is None:
            raise ValueError("the method `file` needs calibration.file; make one with `testbed calibrate`")
        return self


class PayloadSettings(Section):
    """What the data slots carry."""

    file: Path | None = None
    """Send this file, to and from every user, in place of seeded bits."""
    received: Path | None = None
    """The folder in which to save each copy that arrives whole."""


class Requirements(Section):
    """Thresholds for CI: a run that misses one exits with status 1."""

    max_uplink_ber: float | None = Field(None, ge=0, le=1)
    """Before decoding."""
    max_downlink_ber: float | None = Field(None, ge=0, le=1)
    """Before decoding."""
    max_block_error_rate: float | None = Field(None, ge=0, le=1)
    """In each direction that carries data."""
    min_uplink_sum_se: float | None = Field(None, ge=0)
    """In bit/s/Hz."""
    min_downlink_sum_se: float | None = Field(None, ge=0)
    """In bit/s/Hz."""
    max_nmse_db: Decibels | None = None
    """Of the transfer, against the truth or else the sounding."""
    max_dropped: int | None = Field(None, ge=0)
    """Frames."""
