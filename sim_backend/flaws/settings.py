"""The `[sim.chains]`, `[sim.user_chains]` and `[[sim.interference]]` tables of a config."""

from typing import Literal

from pydantic import Field

from drivers.schema import Decibels, Hertz, Seconds, Section


class UserChainSettings(Section):
    """Flaws of the users' and the probe's transmit and receive chains. All are off by default."""

    gain_spread_db: Decibels = Field(0.0, ge=0, le=10)
    """Standard deviation of the chains' gains."""
    random_phase: bool = False
    """Give every chain a phase of its own."""
    delay_spread: Seconds = Field(0.0, ge=0, le=1e-5)
    """Standard deviation of the chains' delays."""
    drift_deg: float = Field(0.0, ge=0, le=360)
    """Standard deviation of each chain's slow wander in phase."""
    drift_time: Seconds = Field(10.0, gt=0)
    """How long that wander takes to change."""
    image_db: Decibels | None = Field(None, le=0)
    """IQ imbalance: the mirror image's power relative to the signal."""
    dc_db: Decibels | None = Field(None, le=0)
    """DC offset of each receiver, relative to full scale."""
    saturation_db: Decibels | None = Field(None, ge=-40, le=40)
    """Where the transmit amplifiers saturate, relative to full scale (Rapp's model, smoothness 2)."""
    leak_db: Decibels | None = Field(None, le=0)
    """Carrier leak of each transmitter, relative to full scale."""
    noise_floor_db: Decibels | None = Field(None, le=0)
    """Noise of each transmitter over the whole sample rate, relative to full scale."""
    phase_noise_deg: float = Field(0.0, ge=0, le=90)
    """Root mean square of each synthesiser's phase noise, most of which lies within 100 kHz of the carrier."""
    ripple_db: Decibels = Field(0.0, ge=0, le=20)
    """Ripple of each chain's filters across the band, from peak to trough."""
    dac_bits: int | None = Field(None, ge=1, le=16)
    """Coarser DACs than `sim.converter_bits`, each driven at the level that suits it best."""
    adc_bits: int | None = Field(None, ge=1, le=16)
    """Coarser ADCs than `sim.converter_bits`, each behind a gain control that suits it best."""


class ChainSettings(UserChainSettings):
    """Flaws of the array's transmit and receive chains. All are off by default."""

    coupling_db: Decibels | None = Field(None, le=-6)
    """Power that an antenna passes to each of its nearest neighbours."""


class InterferenceSettings(Section):
    """Another transmitter in the band: a tone or a band of noise, steady or in bursts."""

    level_db: Decibels = Field(ge=-100, le=60)
    """Its power at each receiver while it is on, relative to one user's whole signal through a channel of unit gain."""
    offset: Hertz = Field(0.0, ge=-1e10, le=1e10)
    """Of its centre from the carrier, Hz."""
    bandwidth: Hertz = Field(0.0, ge=0, le=1e10)
    """Of the noise, Hz; 0 makes it a tone. What lies outside the sample rate is not heard."""
    duty: float = Field(1.0, gt=0, le=1)
    """Share of the time for which it is on."""
    duration: Seconds = Field(1e-3, ge=1e-6)
    """Time is cut into spells of this length, and each is on with the chance `duty`."""
    heard_by: Literal["both", "array", "users"] = "both"
    """Which end of the link it reaches."""
