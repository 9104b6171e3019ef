import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.config.keys import tables

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("dsp", "drivers", "sim_backend"),
    *(f"testbed.{name}" for name in ("errors", "files", "plugins", "frame", "settings", "config", "radios", "nodes")),
    *(f"testbed.{name}" for name in ("phy", "calibration", "mac", "link", "traffic", "metrics", "recording", "runs")),
    *(f"testbed.{name}" for name in ("studies", "view", "operating", "cli", "__main__")),
]
PROCESSING = [f"testbed.{name}" for name in ("frame", "settings", "phy", "calibration", "mac", "link")]


def within(module, packages):
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def imports():
    """Each module of the product, and all that it imports, inside functions too."""
    paths = [
        path for package in ("dsp", "drivers", "sim_backend", "testbed") for path in (ROOT / package).rglob("*.py")
    ]
    for path in paths:
        module, imported = ".".join(path.relative_to(ROOT).with_suffix("").parts), set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import, which would hide from these tests"
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
        if module != "testbed.__init__":
            yield module, imported


IMPORTS = dict(imports())


def importers(*packages):
    return {module for module, imported in IMPORTS.items() if any(within(name, packages) for name in imported)}


def layer(module):
    places = [place for place, name in enumerate(LAYERS) if within(module, [name])]
    assert places, f"{module} is in no layer"
    return places[0]


def test_each_layer_imports_only_those_above_it():
    for module, imported in IMPORTS.items():
        own = (name for name in imported if within(name, ["testbed", *LAYERS]))
        assert not [name for name in own if layer(name) > layer(module)], module


def test_processing_knows_neither_the_config_nor_the_radios():
    knowing = importers("testbed.config", "testbed.radios", "testbed.nodes", "sim_backend")
    assert not [module for module in knowing if within(module, PROCESSING)]


@pytest.mark.parametrize(
    ("secret", "allowed"),
    [
        (["sim_backend.truth"], ["testbed.metrics.truth"]),
        (
            ["testbed.metrics.truth"],
            ["testbed.runs.experiment", "testbed.recording.replaying", "testbed.studies.sweep.trial", "testbed.cli"],
        ),
        (
            ["sim_backend.air", "sim_backend.chains", "sim_backend.channels", "sim_backend.world"],
            ["sim_backend", "testbed.radios.simulation"],
        ),
        (
            ["testbed.radios.simulation"],
            [
                "testbed.radios",
                "testbed.metrics.truth",
                "testbed.studies.sweep.trial",
                "testbed.studies.datasets.drawn",
            ],
        ),
        (["pickle"], []),
    ],
    ids=["the truth", "its scorer", "the air", "the world", "pickle"],
)
def test_only_those_on_the_list_may_import(secret, allowed):
    assert not [module for module in importers(*secret) if not within(module, allowed)]


def test_a_table_is_defined_in_settings_or_in_a_layer_that_cannot_import_that():
    homes = {model.__module__ for name, model, _ in tables() if name}
    assert not [home for home in homes if layer(home) > layer("testbed.settings")]


def test_the_benchmarks_keep_up_with_the_code():
    for path in (ROOT / "benchmarks").glob("[a-z]*.py"):
        assert importlib.import_module(f"benchmarks.{path.stem}").__doc__


def test_help_loads_no_heavy_library():
    script = "import sys, testbed.cli.main as m; m.cli(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).splitlines()[-1].split()
    assert "click" in loaded
    assert not {"numpy", "numba", "pydantic", "zmq"} & set(loaded)
