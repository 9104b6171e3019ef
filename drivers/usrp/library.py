"""UHD's C interface, through ctypes. UHD is loaded when first needed, and nothing of it is part of this package."""

import ctypes
import ctypes.util
import math
import os
from ctypes import POINTER, Structure, byref, c_bool, c_char_p, c_double, c_int, c_int64, c_size_t, c_void_p
from functools import cache
from typing import Any

from drivers.radio import RadioError

_OLDEST = 4
_TEXT_BYTES = 4096
_TYPES = {"p": c_void_p, "s": c_char_p, "d": c_double, "z": c_size_t, "q": c_int64, "b": c_bool}
_EACH_WAY = {
    "usrp_get_{}_num_channels": "pp",
    "usrp_get_{}_stream": "ppp",
    "usrp_set_{}_rate": "pdz",
    "usrp_get_{}_rate": "pzp",
    "usrp_set_{}_freq": "ppzp",
    "usrp_get_{}_freq": "pzp",
    "usrp_set_{}_gain": "pdzs",
    "usrp_get_{}_gain": "pzsp",
    "usrp_set_{}_antenna": "psz",
    "usrp_get_{}_antenna": "pzpz",
    "usrp_set_{}_bandwidth": "pdz",
    "usrp_get_{}_bandwidth": "pzp",
}
_SIGNATURES = {name.format(way): types for name, types in _EACH_WAY.items() for way in ("rx", "tx")} | {
    "get_last_error": "pz",
    "get_version_string": "pz",
    "usrp_make": "ps",
    "usrp_get_rx_info": "pzp",
    "usrp_get_master_clock_rate": "pzp",
    "usrp_set_clock_source": "psz",
    "usrp_get_clock_source": "pzpz",
    "usrp_set_time_source": "psz",
    "usrp_get_time_source": "pzpz",
    "usrp_get_time_now": "pzpp",
    "usrp_get_time_last_pps": "pzpp",
    "usrp_set_time_now": "pqdz",
    "usrp_set_time_next_pps": "pqdz",
    "usrp_get_mboard_sensor": "pszp",
    "usrp_get_rx_sensor": "pszp",
    "usrp_set_rx_agc": "pbz",
    "usrp_set_rx_iq_balance_enabled": "pbz",
    "sensor_value_value": "ppz",
    "rx_streamer_issue_stream_cmd": "pp",
    "rx_streamer_recv": "ppzpdbp",
    "rx_metadata_error_code": "pp",
    "rx_metadata_out_of_sequence": "pp",
    "rx_metadata_time_spec": "ppp",
    "tx_metadata_make": "pbqdbb",
    "tx_streamer_send": "ppzpdp",
    "tx_streamer_recv_async_msg": "ppdp",
    "async_metadata_event_code": "pp",
    "async_metadata_time_spec": "ppp",
}
"""The types of each function's arguments. One that is not listed takes a single pointer."""


class StreamArgs(Structure):
    """Which chains a streamer carries, and in what format."""

    _fields_ = (
        *((name, c_char_p) for name in ("host_format", "wire_format", "args")),
        ("channels", POINTER(c_size_t)),
        ("count", c_int),
    )


class StreamCommand(Structure):
    """An order to capture."""

    _fields_ = (("mode", c_int), ("count", c_size_t), ("at_once", c_bool), ("whole", c_int64), ("fraction", c_double))


class TuneRequest(Structure):
    """A frequency, and how to share it between the LO and the digital oscillator."""

    _fields_ = (
        ("target", c_double),
        ("lo_policy", c_int),
        ("lo", c_double),
        ("digital_policy", c_int),
        ("digital", c_double),
        ("args", c_char_p),
    )


@cache
def load() -> ctypes.CDLL:
    """The library; or raise `RadioError` with the command that installs it."""
    # UHD reads these as it loads. It would otherwise print a letter for each late burst, which we report by name.
    os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
    os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")
    try:
        return ctypes.CDLL(ctypes.util.find_library("uhd") or "libuhd.so")
    except OSError as error:
        raise RadioError(
            "USRPs need UHD, which is not installed. On Debian or Ubuntu: `sudo apt install uhd-host`, "
            "and then `sudo uhd_images_downloader`."
        ) from error


def version() -> str:
    """UHD's own; one that is too old is refused."""
    found = text("get_version_string")
    if (major := found.partition(".")[0]).isdigit() and int(major) < _OLDEST:
        raise RadioError(f"UHD is at {found}, but USRPs need {_OLDEST}.0 or later; upgrade `uhd-host`.")
    return found


@cache
def _function(name: str) -> Any:
    function = getattr(load(), f"uhd_{name}")
    function.argtypes = [_TYPES[letter] for letter in _SIGNATURES.get(name, "p")]
    return function


def call(name: str, *arguments: Any) -> None:
    """Call `uhd_NAME`, or raise `RadioError` with UHD's own words."""
    if _function(name)(*(each.encode() if isinstance(each, str) else each for each in arguments)):
        raise RadioError(f"UHD says: {' '.join(text('get_last_error').split())}")


def value(kind: Any, name: str, *arguments: Any) -> Any:
    """What a function writes into its last argument, which is of a ctypes `kind`."""
    result = kind()
    call(name, *arguments, byref(result))
    return result.value


def text(name: str, *arguments: Any) -> str:
    """What a function writes into a string."""
    buffer = ctypes.create_string_buffer(_TEXT_BYTES + 1)
    call(name, *arguments, buffer, _TEXT_BYTES)
    return buffer.value.decode(errors="replace")


def seconds(name: str, *arguments: Any) -> float:
    """The time that a function writes as whole seconds and a fraction."""
    whole, fraction = c_int64(), c_double()
    call(name, *arguments, byref(whole), byref(fraction))
    return whole.value + fraction.value


def split(time: float) -> tuple[int, float]:
    """A time as UHD takes it."""
    return math.floor(time), time - math.floor(time)


class Handle(c_void_p):
    """One of UHD's objects, such as a `usrp` or an `rx_streamer`, for the length of a `with` block."""

    def __init__(self, kind: str, *arguments: Any) -> None:
        super().__init__()
        self._kind = kind
        call(f"{kind}_make", byref(self), *arguments)

    def __enter__(self) -> "Handle":
        return self

    def __exit__(self, *_: object) -> None:
        call(f"{self._kind}_free", byref(self))
