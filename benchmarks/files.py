"""Time and memory for a channel file of the usual size and of ten times that, and for files that claim to be huge.

Every figure is of a fresh process. The oversized files run under a cap on address space and processor time.
"""

import os
import resource
import struct
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from benchmarks.command import call_with_arguments
from dsp.array.geometry import ArrayGeometry

SUBCARRIERS, ANTENNAS = 64, 64
GROWTH = 10
SECONDS, MEGABYTES = 5, 500
_MEASURED = """
import sys, time
from testbed.cli.transfer import transfer

def run(file):
    flags = ["--antennas=64", "--subcarrier-axis=1", "--method=mnomp", "--json"]
    if sys.argv[1] == "score":
        transfer([file, *flags], standalone_mode=False)
    else:
        from testbed import load_channels
        load_channels(file, antennas=64, subcarrier_axis=1)

def peak():
    return int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]) / 1e3

run(sys.argv[2])
start, before = time.process_time(), peak()
run(sys.argv[3])
print(time.process_time() - start, peak() - before)
"""


def channels(count: int) -> np.ndarray:
    """(count, subcarriers, antennas) complex64, of three paths each."""
    rng = np.random.default_rng(0)
    delays = np.exp(-2j * np.pi * np.arange(SUBCARRIERS)[:, None] * rng.uniform(0, 0.05, (count, 1, 3)))
    return delays.astype(np.complex64) @ ArrayGeometry(ANTENNAS).steering(rng.uniform(-1, 1, (count, 3))).astype("c8")


def _hdf5(path: Path, values: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["H"] = values


def _cells(path: Path, values: np.ndarray) -> None:
    cells = np.empty(len(values), object)
    cells[:] = list(values)
    scipy.io.savemat(path, {"H": cells}, do_compression=True)


def _csv(path: Path, values: np.ndarray) -> None:
    values = values[: max(len(values) // 20, 3)]  # Text is far larger, and slower.
    rows = np.column_stack([*np.indices(values.shape).reshape(3, -1), values.real.ravel(), values.imag.ravel()])
    np.savetxt(path, rows, "%.7g", ",", header="user,subcarrier,antenna,re,im")


WRITERS: dict[str, Callable[[Path, np.ndarray], object]] = {
    "h.npy": np.save,
    "pairs.npz": lambda path, values: np.savez_compressed(path, h=values[..., None].view(np.float32)),
    "cells.mat": _cells,
    "h.h5": _hdf5,
    "rows.csv": _csv,
}


def growth(folder: Path, name: str, job: str, count: int) -> bool:
    """Print one row: processor time and added peak memory at two sizes, once imports and compiling are done."""
    paths = []
    for users in (3, count, GROWTH * count):
        paths.append(folder / f"{users}-{name}")
        WRITERS[name](paths[-1], channels(users))
    runs = (subprocess.check_output([sys.executable, "-c", _MEASURED, job, paths[0], path]) for path in paths[1:])
    (time, memory), (time_10, memory_10) = (map(float, output.splitlines()[-1].split()) for output in runs)
    size, size_10 = (path.stat().st_size / 1e6 for path in paths[1:])
    print(f"| {job} {name} | {size:.1f}, {size_10:.1f} | {time:.2f}, {time_10:.2f} | {memory:.0f}, {memory_10:.0f} |")
    # The allowances cover the clock's noise, and the memory that the first small file had already taken.
    return time_10 <= 1.25 * GROWTH * time + 0.2 and memory_10 <= GROWTH * (memory + 10)


def oversized(folder: Path) -> dict[str, list[str]]:
    """Write the files, and give the command that reads each."""
    cell = struct.pack("<14I", 14, 48, 6, 8, 1, 0, 5, 8, 1, 250_000_000, 1, 1, ord("H"), 0)
    (folder / "cell.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + cell)
    (folder / "key.toml").write_text("a." * 30_000 + "a = 1")
    with zipfile.ZipFile(folder / "full.npz", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("h.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": (1 << 20, 64)})
        for _ in range(1 << 6):
            file.write(np.ones(1 << 20, np.complex64).tobytes())
    return {
        "A .mat of 184 bytes that claims 250 million cells": ["transfer", str(folder / "cell.mat")],
        "A TOML key of 30,000 parts": ["check", str(folder / "key.toml")],
        "2^26 numbers, compressed to under 1 MB": ["transfer", str(folder / "full.npz"), "--antennas=64"],
    }


def _cap() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))


def refused(title: str, command: list[str]) -> bool:
    """Print one row: the exit status, processor time and peak memory of a command."""
    child = subprocess.Popen([sys.executable, "-m", "testbed", *command], stderr=subprocess.PIPE, preexec_fn=_cap)
    message = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    code, seconds, megabytes = os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3
    print(f"| {title} | {code} | {seconds:.1f} | {megabytes:.0f} |")
    return code == 2 and b"limit" in message and seconds < SECONDS and megabytes < MEGABYTES


def main(count: int = 200) -> bool:
    """Print both tables, and say whether they hold."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        print("| Oversized file | Exit status | Seconds | Peak MB |\n|---|---|---|---|")
        met = [refused(title, command) for title, command in oversized(Path(name)).items()]
        print("\n| Job | File, MB | Seconds | Added MB |\n|---|---|---|---|")
        met += [growth(Path(name), file, "read", count) for file in WRITERS]
        met.append(growth(Path(name), "h.npy", "score", count // 4))
    return all(met)


if __name__ == "__main__":
    sys.exit(not call_with_arguments(main))
