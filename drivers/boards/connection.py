"""Reaching one board, and finding out what it is."""

import errno
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from types import ModuleType
from typing import Any

from drivers.radio import RadioError
from drivers.settings import BoardSettings

TIMEOUT_MS = 4000
"""For every call. The board itself waits half of this for a trigger."""
_CONDA = "conda install -c conda-forge libiio=0.26"
_INSTALL = f"With apt, run `sudo apt-get install libiio0`. With conda, run `{_CONDA}`."
_NO_ANSWER = "It does not answer; check its uri, power and cable."
_FIXES = {
    errno.ETIMEDOUT: _NO_ANSWER,
    errno.EPIPE: _NO_ANSWER,  # What libiio makes of its own time-out.
    errno.EBUSY: "Another program holds it, perhaps a second controller; stop that.",
    errno.EINVAL: "It refused a setting; check the config against the board.",
}


def libraries() -> tuple[ModuleType, ModuleType]:
    """`adi` and `iio`. Without a matching libiio they fail in many ways, and never with `ImportError`."""
    try:
        import adi
        import iio
    except Exception as error:
        raise RadioError(
            f"cannot load libiio ({error}). It takes 0.24 to 0.26. {_binding_fix() or _INSTALL}"
        ) from error
    if iio.version[0] >= 1:
        raise RadioError(f"libiio 1.x cuts cyclic buffers short. Install 0.24 to 0.26. {_INSTALL} {_binding_fix()}")
    return adi, iio


def _binding_fix() -> str:
    """What to run if the Python binding is the one for libiio 1.x, which pip picks unless it is told otherwise."""
    if not any(int(each.version.split(".")[0]) >= 1 for each in metadata.distributions(name="pylibiio")):
        return ""
    return f"The installed pylibiio is for 1.x; run `{shlex.quote(sys.executable)} -m pip install pylibiio==0.25`."


@contextmanager
def talking_to(name: str) -> Iterator[None]:
    """Turn the libraries' bare exceptions into a `RadioError` that names the board."""
    try:
        yield
    except RadioError as error:
        raise RadioError(f"board {name}: {error}") from error
    except Exception as error:
        fix = _FIXES.get(getattr(error, "errno", 0), "Check its uri, power and cable.")
        raise RadioError(f"board {name}: {error}. {fix}") from error


def read_number(holder: Any, name: str) -> float:
    """An attribute of a device or a channel, without its unit."""
    return float(holder.attrs[name].value.split()[0])


def write(holder: Any, **values: object) -> None:
    """Set attributes of a device or a channel, in order."""
    for name, value in values.items():
        holder.attrs[name].value = str(value)


def destroy(owner: Any, handle: str) -> None:
    """Free a context or a buffer of pylibiio now. It has no call for that, and any traceback keeps the object alive."""
    owner.__del__()
    setattr(owner, handle, None)


class Connection:
    """An IIO context, with the board's identity checked. After any error, make a new one: replies may be off by one.

    A board on USB allows one context at a time, so `close` each before the next.
    """

    def __init__(self, board: BoardSettings) -> None:
        self._adi, self.iio = libraries()
        if not board.uri or not re.fullmatch(r"(ip|usb|serial):\S+|local:", board.uri):
            raise RadioError('it needs a whole uri, such as "ip:HOST"; anything less would scan for boards')
        if self.iio.version[:2] < (0, 24) and re.fullmatch(r"ip:[^:]+:\d+", board.uri):
            raise RadioError(
                f"libiio 0.{self.iio.version[1]} cannot reach an address with a port, as an emulated board's is. "
                f"Ubuntu has 0.24 or later from 24.04 on; on an older system, run `{_CONDA}`."
            )
        self.context = self.iio.Context(board.uri)
        try:
            self.context.set_timeout(TIMEOUT_MS)
            self.serial: str = self.context.attrs.get("hw_serial", "")
            if board.serial is not None and board.serial != self.serial:
                raise RadioError(
                    f"wrong serial: {board.uri} is {self.serial!r}, not {board.serial!r}. Fix uri or serial."
                )
            self.adc = self.context.find_device("cf-ad9361-A" if board.model == "fmcomms5" else "cf-ad9361-lpc")
            self.dac = self.context.find_device("cf-ad9361-dds-core-lpc")
            if self.adc is None or self.dac is None:
                raise RadioError(f"it is no {board.model}; fix its model")
        except BaseException:
            self.close()
            raise
        self.chains = sum(channel.scan_element for channel in self.adc.channels) // 2
        self.chips = self.devices("ad9361-phy", "ad9361-phy-B")

    def devices(self, *names: str) -> list[Any]:
        """Those of the devices, by name or label, that the board has."""
        return [device for device in map(self.context.find_device, names) if device is not None]

    def chain_controls(self, output: bool) -> list[Any]:
        """The control channel of each transmit or receive chain."""
        return [self.chips[chain // 2].find_channel(f"voltage{chain % 2}", output) for chain in range(self.chains)]

    def pyadi(self) -> Any:
        """The pyadi-iio object of this board, on this context."""
        if len(self.chips) == 1:
            return (self._adi.ad9361 if self.chains > 1 else self._adi.Pluto)(uri_ctx=self.context)
        # This class takes no context, but opens none of its own if it finds one in place.
        sdr = self._adi.FMComms5.__new__(self._adi.FMComms5)
        sdr._ctx = self.context
        sdr.__init__()
        return sdr

    def close(self) -> None:
        """Let go of the board. Its buffers must be closed first, and its devices are never used after."""
        destroy(self.context, "_context")
