"""Runs the same few lines in this checkout and in the last release's, each with a cache of kernels of its own."""

import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path

HERE = Path(__file__).parents[1]
RELEASE, _COMMIT = "0.2.0", "862ef45"


class Checkout:
    """The sources in a folder, run by this Python. Their kernels are kept in `cache`, which may be empty."""

    def __init__(self, folder: Path, cache: Path) -> None:
        self._folder = folder.resolve()
        own = {"PYTHONPATH": str(self._folder), "NUMBA_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"}
        self._environment = os.environ | own

    def run(self, script: str, *arguments: object) -> str:
        """What a script prints."""
        command = [sys.executable, "-c", script, *map(str, arguments)]
        result = subprocess.run(command, cwd=self._folder, env=self._environment, capture_output=True, text=True)
        if result.returncode:
            raise SystemExit(f"the benchmark failed in {self._folder}:\n{result.stderr}")
        return result.stdout


def released_sources(folder: Path) -> Path | None:
    """Unpack the last release from the project's history into a folder; None if this checkout has no such history."""
    try:
        archive = subprocess.run(["git", "archive", _COMMIT], cwd=HERE, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=BytesIO(archive)) as sources:
        sources.extraction_filter = getattr(tarfile, "data_filter", None)
        sources.extractall(folder)
    return folder
