"""The `[emulator]` table of a config."""

from typing import Literal

from pydantic import Field, field_validator

from drivers.schema import Section

FAULTS = (
    "no-reference",
    "no-trigger",
    "swapped-ports",
    "dead-chain",
    "1r1t",
    "wrong-serial",
    "clipping",
    "old-firmware",
    "old-engine",
    "no-trigger-pin",
    "clone",
    "late-trigger",
    "restless-strobe",
    "one-context",
    "no-pps",
    "second-slip",
    "usb2",
    "late-host",
)


class EmulatorSettings(Section):
    """The emulated boards. Their air, noise and chain flaws come from `[sim]`."""

    latency: int = Field(40, ge=0, le=10_000)
    """Samples from a transmit buffer to a receive buffer. The usual FIR filters take 32 of them."""
    trigger: Literal["real", "no-slips", "ideal"] = "real"
    """With "real", followers start five clocks late and buffers wait for a valid beat, so that boards slip against
    one another. "no-slips" leaves out the second, and "ideal" both."""
    oscillator_ppm: float | None = Field(None, ge=0, le=200)
    """A board's own oscillator is off by this, up or down, in carrier and sample clock; by 2 to 20 when left out."""
    carrier_leak: bool = True
    """Whether the boards' transmitters leak their carrier, at the level of the AD9361's data sheet."""
    faults: tuple[str, ...] = ()
    """Each is "KIND:BOARD": no-reference, no-trigger, swapped-ports, dead-chain, 1r1t, wrong-serial, clipping,
    old-firmware, old-engine, no-trigger-pin, clone, late-trigger, restless-strobe, or one-context, as over USB.
    A USRP has no-reference, swapped-ports, dead-chain, wrong-serial, clipping, no-pps, second-slip, usb2 and
    late-host."""

    def faults_of(self, board: str) -> set[str]:
        """The kinds of fault that one board has."""
        return {kind for kind, _, name in (fault.partition(":") for fault in self.faults) if name == board}

    @field_validator("faults", mode="before")
    @classmethod
    def _known(cls, faults: object) -> object:
        faults = [faults] if isinstance(faults, str) else faults
        for fault in faults if isinstance(faults, list | tuple) else ():
            if str(fault).partition(":")[0] not in FAULTS:
                raise ValueError(f'cannot read {fault!r}; write "KIND:BOARD" with one of {", ".join(FAULTS)}')
        return faults
