"""The `[radio]` and `[[boards]]` tables of a config."""

import re
from typing import Literal

from pydantic import Field, field_validator

from drivers.schema import Decibels, Hertz, OwnPart, Seconds, Section, choices
from drivers.usrp_address import place

USRP_KEYS = ("max_usrp_tx_gain_db", "usrp_tx_gain_db", "usrp_padding")
"""Of `[radio]`, which only USRPs read."""


def _counting_down(gain: object) -> object:
    if isinstance(gain, int | float) and gain > 0:
        raise ValueError(f"should be less than or equal to 0, not {gain}. A USRP takes usrp_tx_gain_db instead")
    return gain


class RadioSettings(Section):
    """What the radios are, and how all of them are tuned."""

    backend: Literal["sim", "emulated", "boards"] = "sim"
    """Simulated radios, emulated boards that the run starts itself, or boards at their URIs."""
    carrier: Hertz | None = Field(None, ge=1e6, le=1e12)
    """Carrier frequency, Hz. Boards never transmit without it; the simulator assumes 3.5 GHz."""
    sample_rate: Hertz = Field(15.36e6, ge=1e3, le=1e10)
    """Samples per second."""
    bandwidth: Hertz | None = Field(None, gt=0)
    """Width of the boards' analogue filters, Hz; the sample rate when left out."""
    max_tx_gain_db: Decibels | None = Field(None, ge=-89.75, le=0)
    """No Pluto's or FMComms board's transmit gain may pass this. They never transmit without it."""
    tx_gain_db: Decibels = Field(-40.0, ge=-89.75, le=0)
    """Transmit gain of those boards, which counts down from their strongest."""
    max_usrp_tx_gain_db: Decibels | None = Field(None, ge=0, le=89.75)
    """No USRP's transmit gain may pass this. USRPs never transmit without it."""
    usrp_tx_gain_db: Decibels | None = Field(None, ge=0, le=89.75)
    """Transmit gain of the USRPs, which counts up from their weakest; 0 when left out."""
    usrp_padding: Seconds | None = Field(None, ge=0, le=2e-3)
    """How long a USRP sends zeros ahead of each burst, while its amplifier settles; 200 us when left out."""
    rx_gain_db: Decibels = Field(30.0, ge=-10, le=76)
    """Receive gain of the boards."""
    xo_correction: Hertz = Field(40e6, gt=0)
    """The reference frequency that every board on the shared reference assumes, Hz."""
    backoff_db: Decibels = Field(15.0, ge=0, le=60)
    """How far the mean power of one user's signal stays below the DAC's full scale."""

    _gains = field_validator("max_tx_gain_db", "tx_gain_db", mode="before")(_counting_down)

    @property
    def padding(self) -> float:
        """Seconds of zeros ahead of a USRP's burst."""
        return 200e-6 if self.usrp_padding is None else self.usrp_padding


class BoardSettings(Section):
    """One board, and what its chains are wired to."""

    name: str = Field(min_length=1, max_length=64)
    """What messages call this board."""
    chains: tuple[str, ...] = Field(min_length=1, max_length=4096)
    """For each chain in order: "antenna 3", "user 0", "probe 0" or "unused"."""
    model: Literal["pluto", "fmcomms2", "fmcomms3", "fmcomms5", "usrp"] | OwnPart = "pluto"
    """The kind of board, or a radio of your own."""
    uri: str | None = None
    """Where it is, such as "ip:HOST", "usb:1.4.5", or for a USRP "type=b200,serial=31A4F2B". There is no default."""
    serial: str | None = None
    """The board's serial number; another board at that URI is refused."""
    trigger: Literal["leader", "follower", "pps", "none"] = "none"
    """Whether the board drives the shared trigger, listens to it, is a USRP on the shared PPS, or has no such wire."""
    reference: Literal["shared", "own"] = "own"
    """Whether the board runs from the shared reference or from its own oscillator."""
    tx_gain_db: Decibels | None = Field(None, ge=-89.75, le=0)
    """In place of `radio.tx_gain_db`."""
    usrp_tx_gain_db: Decibels | None = Field(None, ge=0, le=89.75)
    """In place of `radio.usrp_tx_gain_db`."""
    rx_gain_db: Decibels | None = Field(None, ge=-10, le=76)
    """In place of `radio.rx_gain_db`."""

    _gains = field_validator("tx_gain_db", mode="before")(_counting_down)

    @field_validator("chains")
    @classmethod
    def _read_chains(cls, chains: tuple[str, ...]) -> tuple[str, ...]:
        roles = []
        for chain in chains:
            match = re.fullmatch(r"(antenna|user|probe)\s*(\d{1,6})|unused", chain.strip().casefold())
            if not match:
                raise ValueError(f'cannot read {chain!r}; write "antenna 3", "user 0", "probe 0" or "unused"')
            roles.append(f"{match[1]} {int(match[2])}" if match[1] else "unused")
        return tuple(roles)

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the built-in models, and not a radio of the user's own."""
        return self.model in choices(BoardSettings.model_fields["model"].annotation)

    @property
    def is_usrp(self) -> bool:
        """Whether it is reached through UHD, and starts its bursts by time."""
        return self.model == "usrp"

    @property
    def is_ad936x(self) -> bool:
        """Whether it is a built-in model that is reached through libiio."""
        return self.is_built_in and not self.is_usrp

    @property
    def place(self) -> str | None:
        """Its uri; or of a USRP's, the part that tells one board from another."""
        return place(self.uri) if self.is_usrp and self.uri else self.uri

    def wired(self, role: Literal["antenna", "user", "probe"]) -> dict[int, int]:
        """The chain of each antenna, user's port or probe on this board, by its number.

        A user with several antennas is named on that many chains, and ports are numbered user by user.
        """
        return {
            int(text.split()[1]) * self.chains.count(text) + self.chains[:chain].count(text): chain
            for chain, text in enumerate(self.chains)
            if text.startswith(role)
        }
