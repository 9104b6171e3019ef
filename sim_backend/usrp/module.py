"""Builds `module.cpp` against the UHD that is installed, once, and adds it to that UHD."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from drivers.radio import RadioError
from drivers.usrp import library

_SOURCE = Path(__file__).with_name("module.cpp")
_INSTALL = "On Debian or Ubuntu: `sudo apt install g++ libuhd-dev libboost-dev`."


def module_path() -> Path:
    """The built module, alone in a folder that can go on `UHD_MODULE_PATH`; or raise `RadioError`."""
    digest = hashlib.sha256(_SOURCE.read_bytes() + library.version().encode()).hexdigest()[:16]
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "asymimo"
    if (module := caches / f"uhd-module-{digest}" / "emulated_b210.so").exists():
        return module
    try:
        module.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=caches) as folder:  # No other process may see half a file.
            _compile(built := Path(folder) / module.name)
            built.replace(module)
    except OSError as error:
        raise RadioError(f"cannot keep the emulated USRP in {caches}: {error.strerror}. Set XDG_CACHE_HOME.") from error
    return module


@cache
def load_module() -> None:
    """Give this process's UHD the emulated type. UHD itself reads `UHD_MODULE_PATH` only once, as it loads."""
    ctypes.CDLL(str(module_path()))


def _compile(target: Path) -> None:
    command = [os.environ.get("CXX", "g++"), "-std=c++17", "-shared", "-fPIC", str(_SOURCE), "-luhd", "-o", str(target)]
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise RadioError(
            f"the emulated USRP needs a C++ compiler, and {command[0]} did not start. {_INSTALL}"
        ) from error
    if result.returncode:
        reason = next((line for line in result.stderr.splitlines() if "error" in line), result.stderr[-300:])
        raise RadioError(f"the emulated USRP did not build: {reason}\n{_INSTALL}")
