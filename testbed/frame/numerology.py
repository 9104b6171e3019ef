"""The `[frame]` table."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from drivers.schema import Section
from dsp.modem.ofdm import Ofdm
from testbed.frame.slots import SlotSizes, parse_schedule


class FrameSettings(Section):
    """The slots of a frame, and its OFDM."""

    schedule: str = "BGPUNGD"
    """A letter per slot: B beacon, P pilots, U uplink, D downlink, G guard, N noise, C sounding of all
    antennas, R sounding of the users' beams, L probe pilot."""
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
    """Samples of silence around a burst: the largest timing offset that works. The boards' common delay needs none."""
    tight_margins: bool = False
    """After access, cut each burst's margins down to the timing offsets that access measured, plus one prefix."""
    access_period: int = Field(1, ge=1)
    """Every user goes through access in one frame of this many. In the others, only a user that has lost touch does."""
    shared_pilots: bool = False
    """Only the first D slot of a burst begins with pilots, and the later ones are equalised from those."""
    riding_sounding: bool = True
    """A C slot that follows the downlink, as in `DC`, goes out in the downlink's burst, and serves the next frames."""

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

    @property
    def ofdm(self) -> Ofdm:
        """The modem."""
        return Ofdm(self.fft_size, self.prefix, self.used)

    def slot_sizes(self, antennas: int, ports: int, beams: int) -> SlotSizes:
        """What the lengths of the slots depend on."""
        return SlotSizes(antennas, ports, beams, self.pilot_comb, self.widest_comb, self.data_symbols)
