"""The `[processing]` table."""

from itertools import product
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from drivers.schema import OwnPart, Section
from testbed.settings.lists import listed

LINK_METHODS = ("fused", "none", "feedback", "perfect")
"""The transfer methods that exist only in a running link."""


class ProcessingSettings(Section):
    """The base station's signal processing."""

    transfer: Annotated[tuple[str, ...], BeforeValidator(listed)] = Field(("auto",), min_length=1)
    """`auto`, `mnomp`, `dft` or one of your own, which work from the pilots; `fused`, which adds the users' reports and
    a memory, and needs no calibration; the baselines `none` and `feedback`; or the ceiling `perfect`, which is the
    simulator's truth. A list alternates by frame, and each of its methods has a link of its own."""
    estimator: Literal["ls", "lmmse", "smoothed"] | OwnPart = "smoothed"
    """Of the uplink channel: the paper's two, on each subcarrier alone, LMMSE across the band, or one of your own.
    It serves uplink detection and every transfer but `auto`. That is itself an estimator across the band, so it takes
    the least-squares pilots, and uses this one only where its model does not fit. One of your own goes before it."""
    detector: Literal["mrc", "zf", "lmmse"] = "zf"
    """Of uplink data."""
    precoder: Literal["auto", "mrt", "zf", "rzf"] | OwnPart | tuple[OwnPart, ...] = "auto"
    """Of the downlink. `auto` weighs each antenna by how well its channel is known, `zf` takes the estimate as exact,
    and `rzf` is regularised by the noise and the mean error; or name your own. A list alternates by frame."""
    prediction: bool = True
    """Predict the channel for the time of each burst, wherever that has lately done better than holding it."""
    tracking: bool = True
    """Let `auto` start from the last frame's paths, and predict across the gap to the downlink."""
    defer: bool = True
    """Do after the downlink whatever it does not need: decoding the uplink, and learning the angles and delays of a
    channel that has changed little. With `false`, all of that lies between the pilots and the downlink."""
    overlap: bool = False
    """In `testbed run`, decode a full frame while the next one's downlink is in the radios. That delivers more by the
    clock, and its acknowledgements come a frame late. A controller's jobs and a sweep's trials do not overlap."""
    subband: int = Field(13, ge=1)
    """Subcarriers averaged for each transfer, by `dft`, `mnomp` and narrowband ones of your own."""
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
    """Modules or .py files to import, which register parts of your own."""

    @field_validator("transfer")
    @classmethod
    def _fold_built_in(cls, methods: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(m.casefold() if m.casefold() in ("auto", "mnomp", "dft", *LINK_METHODS) else m for m in methods)

    @field_validator("precoder", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        names = listed(value) if not isinstance(value, str) or "," in value else [value]
        if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
            raise ValueError(f"name a precoder, or a list of them; got {value!r:.60}")
        names = [name.casefold() if name.casefold() in ("auto", "mrt", "zf", "rzf") else name for name in names]
        return names[0] if len(names) == 1 else tuple(names)

    @property
    def precoders(self) -> tuple[str, ...]:
        """`precoder` as a list."""
        return (self.precoder,) if isinstance(self.precoder, str) else self.precoder

    @property
    def links(self) -> list[tuple[str, str]]:
        """Every pair of a transfer method and a precoder, in the order in which they take frames."""
        return list(product(self.transfer, self.precoders))

    def link(self, frame: int) -> tuple[str, str]:
        """The transfer method and the precoder of a frame."""
        return self.links[frame % len(self.links)]

    def link_name(self, method: str, precoder: str | None) -> str:
        """Under which a pair's figures are given."""
        return f"{method}+{precoder}" if len(self.precoders) > 1 else method

    def method(self, frame: int) -> str:
        """The transfer method of a frame."""
        return self.link(frame)[0]
