"""The `[sim]` tables of a config."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from drivers.schema import Decibels, Hertz, Seconds, Section
from sim_backend.channels.cdl_settings import CdlSettings
from sim_backend.channels.settings import ChannelSettings
from sim_backend.flaws.settings import ChainSettings, InterferenceSettings, UserChainSettings
from sim_backend.room.settings import RoomSettings

_RADIO_LATENCY = 2e-3
_SECONDS = TypeAdapter(Annotated[Seconds, Field(ge=0, allow_inf_nan=False)])


def _interval(value: Any) -> Any:
    try:
        return "host" if str(value).strip().casefold() == "host" else _SECONDS.validate_python(value)
    except ValueError:
        raise ValueError(f'give a time of 0 or more, such as "5 ms", or "host"; got {value!r:.60}') from None


class ProbeSettings(Section):
    """The calibration probe's link: line of sight, in the far field."""

    gain_db: Decibels = Field(10.0, ge=-60, le=30)
    """Its power gain, where a user's is 0 dB."""
    reflections_db: Decibels | None = Field(None, le=10)
    """Total power of its reflections, relative to the direct path."""
    max_reflection_delay: Seconds = Field(300e-9, ge=0, le=1e-4)
    """Reflections arrive evenly up to this long after the direct path."""


class SimSettings(Section):
    """The simulated air and radios."""

    snr_db: Decibels = Field(20.0, ge=-100, le=200)
    """SNR per antenna and per subcarrier, for one user, through a channel of unit gain."""
    downlink_snr_db: Decibels | None = Field(None, ge=-100, le=200)
    """The same at the users, whose receivers may be noisier than the array's; `snr_db` when left out."""
    timing_offset: float = Field(8.0, ge=0, le=4096)
    """Each user's clock is off by up to this many samples."""
    frequency_offset_ppm: float = Field(2.0, ge=0, le=200)
    """Each user's oscillator is off by up to this."""
    clock_drift: bool = True
    """That oscillator drives the user's sample clock as well as its carrier, as on a board."""
    phase_noise: Hertz = Field(0.0, ge=0, le=1e6)
    """Line width of each user's oscillator against the array's, Hz."""
    free_running: bool = False
    """The users have no trigger: their buffers start at any time."""
    converter_bits: int = Field(12, ge=2, le=24)
    """Resolution of the DACs and ADCs, unless `sim.chains` or `sim.user_chains` gives coarser ones."""
    rx_level_db: Decibels = Field(-18.0, ge=-80, le=20)
    """The receive gains put a typical capture at this level, relative to full scale."""
    frame_interval: Seconds = Field(10e-3, gt=0)
    """Simulated time from the start of one frame to the next. A frame whose bursts need longer takes that long."""
    burst_interval: Annotated[float | Literal["host"], BeforeValidator(_interval)] = 1e-3
    """Simulated time from one burst to the next, in which the channel ages. With `host` it is the time that this host
    really takes, without the simulator's own, plus `radio_latency`; such a run is not repeatable, but it replays."""
    radio_latency: Seconds = Field(_RADIO_LATENCY, ge=0, le=10)
    """With `burst_interval = "host"`: how long the radios take from being handed a burst to starting it."""
    channel: ChannelSettings = ChannelSettings()
    room: RoomSettings = RoomSettings()
    cdl: CdlSettings = CdlSettings()
    chains: ChainSettings = ChainSettings()
    user_chains: UserChainSettings = UserChainSettings()
    probe: ProbeSettings = ProbeSettings()
    interference: tuple[InterferenceSettings, ...] = Field((), max_length=64)

    @model_validator(mode="after")
    def _converters_count(self) -> Self:
        for table, chains in (("chains", self.chains), ("user_chains", self.user_chains)):
            for key, bits in (("dac_bits", chains.dac_bits), ("adc_bits", chains.adc_bits)):
                if bits and bits > self.converter_bits:
                    raise ValueError(f"{table}.{key} is above converter_bits ({self.converter_bits}); raise that too")
        return self

    @model_validator(mode="after")
    def _latency_counts(self) -> Self:
        if self.radio_latency != _RADIO_LATENCY and self.burst_interval != "host":
            raise ValueError('radio_latency has no effect unless burst_interval = "host"; set that, or leave it out')
        return self

    @property
    def least_interval(self) -> float:
        """Seconds from one burst to the next, on a host that takes no time."""
        return self.radio_latency if self.burst_interval == "host" else self.burst_interval

    def nominal_time(self, frame: int, burst: int, bursts_per_frame: int) -> float:
        """When a burst starts if every frame has so many, in seconds. Those of a calibration count down from -1."""
        gap = self.least_interval
        start = frame * max(self.frame_interval, bursts_per_frame * gap)
        return start + (burst * gap if burst >= 0 else -gap / (1 - burst))
