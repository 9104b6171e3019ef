import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", [str(ROOT), f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_an_install_runs_outside_the_checkout(source, tmp_path):
    if source.startswith("git") and not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    site = tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, "--target", site, source], check=True, capture_output=True)

    def installed(*words):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *words], cwd=tmp_path, env=environment, text=True)

    assert installed("-c", "import testbed; print(testbed.__file__)").startswith(str(site))
    installed(site / "bin/testbed", "run", "--frames=1", "--set=processing.transfer=none", "--record=run")
    installed(site / "bin/testbed", "report", "run", "--out=run.html")
    assert "<script" in (tmp_path / "run.html").read_text()
    assert "is valid" in installed(site / "bin/testbed", "check", "pluto-emulated")
