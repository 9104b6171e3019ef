"""The `[emulator]` table of a config."""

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
)


class EmulatorSettings(Section):
    """The emulated boards. Their air, noise and chain flaws come from `[sim]`."""

    latency: int = Field(11, ge=0, le=1000)
    """Samples from a transmit buffer to a receive buffer."""
    faults: tuple[str, ...] = ()
    """Each is "KIND:BOARD": no-reference, no-trigger, swapped-ports, dead-chain, 1r1t, wrong-serial, clipping or
    old-firmware."""

    @field_validator("faults", mode="before")
    @classmethod
    def _known(cls, faults: object) -> object:
        faults = [faults] if isinstance(faults, str) else faults
        for fault in faults if isinstance(faults, list | tuple) else ():
            if str(fault).partition(":")[0] not in FAULTS:
                raise ValueError(f'cannot read {fault!r}; write "KIND:BOARD" with one of {", ".join(FAULTS)}')
        return faults
