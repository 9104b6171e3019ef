"""The `[require]` table."""

from pydantic import Field

from drivers.schema import Decibels, Section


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
