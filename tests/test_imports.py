import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = ["dsp", "drivers", "sim_backend", "testbed"]


def imported(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("package", ORDER)
def test_imports_run_one_way(package):
    assert not {name.split(".")[0] for name in imported(package)} & {*ORDER[ORDER.index(package) + 1 :], "pickle"}


@pytest.mark.parametrize("folder", ["testbed/link", "testbed/calibration"])
def test_processing_cannot_reach_the_truth(folder):
    assert not set(imported(folder)) & {
        "sim_backend.truth",
        "sim_backend.air",
        "testbed.radios.simulation",
        "testbed.runs.scoring",
    }


def test_the_benchmarks_keep_up_with_the_code():
    for path in (ROOT / "benchmarks").glob("[a-z]*.py"):
        assert importlib.import_module(f"benchmarks.{path.stem}").__doc__


def test_help_loads_no_heavy_library():
    script = "import sys, testbed.cli.main as m; m.cli(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).splitlines()[-1].split()
    assert "click" in loaded
    assert not {"numpy", "numba", "pydantic", "zmq"} & set(loaded)
