import ast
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
