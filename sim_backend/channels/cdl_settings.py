"""The `[sim.cdl]` table of a config."""

from typing import Annotated, Literal

from pydantic import Field

from drivers.schema import MetresPerSecond, Seconds, Section


class CdlSettings(Section):
    """The clustered delay lines of `sim.channel.model = "cdl"`, from 3GPP TR 38.901, section 7.7.1."""

    profile: Literal["A", "B", "C", "D", "E"] = "C"
    """CDL-A, B and C have no line of sight, and CDL-D and E have one."""
    delay_spread: Seconds = Field(30e-9, ge=0, le=1e-4)
    """Root mean square. The standard calls 30 ns short, 100 ns nominal and 300 ns long."""
    speed: MetresPerSecond = Field(0.0, ge=0, le=150)
    """Of every user, in m/s."""
    headings_deg: tuple[Annotated[float, Field(ge=-360, le=360)], ...] | None = None
    """The azimuth in which each user moves, in the axes of the standard's table; random when left out."""
    element: Literal["38.901", "isotropic"] = "38.901"
    """The array's antennas: the standard's, with a beam 65 degrees wide, or ones that are alike in every direction."""
