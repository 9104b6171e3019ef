"""The `[sim.channel]` table of a config."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.schema import Decibels, Hertz, OwnPart, Seconds, Section


class ChannelSettings(Section):
    """The users' channels: the paper's geometric model, a room, the standard's delay lines, or a file."""

    model: Literal["geometric", "room", "cdl"] | OwnPart = "geometric"
    """The paper's plane waves, which the keys below describe; the room of `[sim.room]`; the clustered delay lines of
    `[sim.cdl]`; or a channel of your own."""
    paths: int = Field(3, ge=1, le=256)
    """Paths per user."""
    path_powers: tuple[Annotated[float, Field(gt=0)], ...] | None = None
    """Mean power of each path, linear and scaled to sum to 1; equal when left out."""
    line_of_sight: bool = False
    """Give the first path a steady gain and no delay. The others are Rayleigh."""
    max_angle_deg: float = Field(60.0, ge=0, le=90)
    """Azimuths are uniform within plus and minus this, and so are the users' bearings in `cdl`."""
    max_elevation_deg: float = Field(20.0, ge=0, le=90)
    """The same for elevations, on a planar array."""
    user_angles_deg: tuple[Annotated[float, Field(ge=-90, le=90)], ...] | None = None
    """Azimuth of each user's first path, or its bearing in `cdl`; random when left out."""
    delay_spread: Seconds = Field(0.0, ge=0, le=1e-3)
    """Path delays are exponential with this mean and standard deviation, cut off at four times it."""
    doppler: Hertz = Field(0.0, ge=0, le=1e5)
    """Largest Doppler shift, Hz."""
    xpr_db: Decibels = Field(8.0, ge=-30, le=100)
    """On an array of two polarisations: a scattered path's power in its own polarisation, over that in the other."""
    redraw_every: int = Field(1, ge=0)
    """Frames between fresh draws of the channel; 0 keeps one draw, which movement alone then changes."""
    file: Path | None = None
    """Play the channels or paths of this file or folder in turn, scaled to unit mean gain, in place of the model."""
    variable: str | None = None
    """The array to play, if the file holds several: "H", "data.H", or "H_re,H_im" for two parts."""
    axes: str | tuple[str | int, ...] | None = None
    """The role of every axis of that array, or the index to take along it: "user,0,antenna,subcarrier"."""
    antenna_axis: int | None = None
    """Of that array, if its length does not tell."""
    subcarrier_axis: int | None = None
    """Of that array, if it is wideband. Its subcarriers are spread over the used band."""
    time_axis: int | None = None
    """Of that array, if it is a series: frame t plays time t, and each user keeps its row."""
    time_step: Seconds | None = Field(None, ge=1e-6)
    """Between the times of the file, which then moves with the simulated clock, within a frame too."""
    tap_axis: int | None = None
    """Of that array, if it holds impulse responses."""
    tap_spacing: Seconds | None = Field(None, gt=0, le=1e-3)
    """Between their taps; one sample when left out."""
    delays: str | None = None
    """The array of the paths' delays, if its name does not tell; or "none" if the file holds no paths."""
    parts: Literal["auto", "re-im", "unit-range", "mag-deg", "mag-rad", "db-deg", "db-rad", "real"] = "auto"
    """What the two parts of a real array are."""
    subcarrier_order: Literal["auto", "rising", "fft"] = "auto"
    """`fft` starts at DC, with the negative frequencies last."""
    skip_subcarriers: str | tuple[int, ...] | int = "auto"
    """The file's guard and DC subcarriers, such as "0-5,32,59-63", or "none"."""
    antenna_order: Literal["auto", "row", "column", "pairs"] = "auto"
    """Whether the file numbers a planar array row by row or column by column, or alternates two polarisations."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.path_powers is not None and len(self.path_powers) != self.paths:
            raise ValueError(f"path_powers lists {len(self.path_powers)} but paths is {self.paths}; give one per path")
        if self.file is not None and self.model != "geometric":
            raise ValueError(
                f'file is played in place of the model {self.model!r}; drop it, or set model = "geometric"'
            )
        return self

    @property
    def follows_clock(self) -> bool:
        """Whether the channel moves by the time alone, as it must for emulated boards, which know no frames."""
        return self.model in ("room", "cdl") or (self.file is not None and self.time_step is not None)

    @property
    def files(self) -> list[Path]:
        """The file that is played, or all those in its folder."""
        if self.file is None:
            return []
        return sorted(path for path in self.file.iterdir() if path.is_file()) if self.file.is_dir() else [self.file]
