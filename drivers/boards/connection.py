"""Reaching one board, and finding out what it is."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from drivers.radio import RadioError
from drivers.settings import BoardSettings

TIMEOUT_MS = 4000
"""For every call. The board itself waits half of this for a trigger."""
_TDD_FIRMWARE = (0, 39)


def libraries() -> tuple[ModuleType, ModuleType]:
    """`adi` and `iio`. Without a matching libiio they fail in many ways, and never with `ImportError`."""
    try:
        import adi
        import iio
    except Exception as error:
        raise RadioError(
            f"cannot load libiio ({error}). Install it with `sudo apt-get install libiio0`, "
            "and keep its bindings matched with `pip install 'pylibiio<1'`."
        ) from error
    if iio.version[0] >= 1:
        raise RadioError("libiio 1.x cuts cyclic buffers short. Install 0.24 to 0.26: `sudo apt-get install libiio0`.")
    return adi, iio


@contextmanager
def talking_to(name: str) -> Iterator[None]:
    """Turn the libraries' bare exceptions into a `RadioError` that names the board."""
    try:
        yield
    except RadioError as error:
        raise RadioError(f"board {name}: {error}") from error
    except Exception as error:
        mend = {
            errno.ETIMEDOUT: "No trigger came; check the wire from the leader's L10P to this board's L12N.",
            errno.EBUSY: "Another program holds its buffers; stop that.",
            errno.EINVAL: "It refused a setting; check the config against the board.",
        }.get(getattr(error, "errno", 0), "Check its uri, power and cable.")
        raise RadioError(f"board {name}: {error}. {mend}") from error


class Connection:
    """An IIO context, with the board's identity checked. After any error, make a new one: replies may be off by one."""

    def __init__(self, board: BoardSettings) -> None:
        adi, iio = libraries()
        if not board.uri or not re.fullmatch(r"(ip|usb|serial):\S+|local:", board.uri):
            raise RadioError('it needs a whole uri, such as "ip:HOST"; anything less would scan for boards')
        self.context = iio.Context(board.uri)
        self.context.set_timeout(TIMEOUT_MS)
        self.serial: str = self.context.attrs.get("hw_serial", "")
        if board.serial is not None and board.serial != self.serial:
            raise RadioError(f"wrong serial: {board.uri} is {self.serial!r}, not {board.serial!r}. Mend uri or serial.")
        wide = board.model == "fmcomms5"
        receiver = self.context.find_device("cf-ad9361-A" if wide else "cf-ad9361-lpc")
        if receiver is None:
            raise RadioError(f"it is no {board.model}; mend its model")
        self.chains = sum(channel.scan_element for channel in receiver.channels) // 2
        self.sdr: Any
        if wide:  # This class alone cannot take a context, and opens its own.
            self.sdr = adi.FMComms5(board.uri)
            self.context = self.sdr.ctx
            self.context.set_timeout(TIMEOUT_MS)
        else:
            self.sdr = (adi.ad9361 if self.chains > 1 else adi.Pluto)(uri_ctx=self.context)
        self.chips = self.devices("ad9361-phy", "ad9361-phy-B")

    def devices(self, *names: str) -> list[Any]:
        """Those of the named devices that the board has."""
        return [device for device in self.context.devices if device.name in names]

    def chain_controls(self, output: bool) -> list[Any]:
        """The control channel of each transmit or receive chain."""
        return [self.chips[chain // 2].find_channel(f"voltage{chain % 2}", output) for chain in range(self.chains)]

    def engine(self) -> Any:
        """The TDD engine's device."""
        engine = next(iter(self.devices("adi-iio-fakedev")), None)
        firmware = tuple(int(part) for part in re.findall(r"\d+", self.context.attrs.get("fw_version", ""))[:2])
        if engine is None or firmware < _TDD_FIRMWARE:
            raise RadioError(
                'it has no usable TDD engine. Give a Pluto firmware v0.39 or later, or set trigger = "none": '
                "the board can then be the whole array, or a free-running user."
            )
        return engine
