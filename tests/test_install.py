import json
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.boards import needs_libiio

ROOT = Path(__file__).parents[1]
NOTICE = "Compiling"
QUICK = ("--frames=1", "--set=processing.transfer=none")  # So that few kernels compile.


class Install:
    """The package alone in a folder of its own, which cannot hold a cache, and its command run from an empty one."""

    def __init__(self, source, folder):
        self.site, self.cache, self.empty = folder / "site", folder / "cache", folder / "empty"
        self.empty.mkdir()
        pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation"]
        subprocess.run([*pip, "--no-compile", "--target", self.site, source], check=True, capture_output=True)
        for package in self.site.rglob("__init__.py"):
            package.with_name("__pycache__").touch()  # Unlike permissions, this stops root too.

    def start(self, *words):
        environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
        environment |= {"PYTHONPATH": str(self.site), "XDG_CACHE_HOME": str(self.cache)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen([sys.executable, *words], cwd=self.empty, env=environment, text=True, **pipes)

    def testbed(self, *words):
        with self.start(self.site / "bin/testbed", *words) as process:
            output = process.communicate()[0]
        assert process.returncode == 0, output
        return output


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    return Install(next(folder.glob("*.whl")), folder)


@pytest.fixture(scope="module")
def first_output(install):
    return install.testbed("run", *QUICK, "--record=first")


def test_a_read_only_install_compiles_once_and_says_so(install, first_output):
    with install.start("-c", "import testbed; print(testbed.__file__)") as process:
        assert process.communicate()[0].startswith(str(install.site))
    assert first_output.count(NOTICE) == 1
    assert re.search(r"Compiled \d+ kernels in \d+ s", first_output)
    assert NOTICE not in install.testbed("run", "impaired", *QUICK)
    assert list(install.cache.rglob("*.nbc"))


def test_an_install_from_a_git_url_has_the_files_of_a_wheel(install, tmp_path):
    if not (ROOT / ".git").exists() or subprocess.check_output(["git", "status", "--porcelain"], cwd=ROOT):
        pytest.skip("this is no clean git checkout")

    def files(site):
        paths = (path for path in site.rglob("*") if path.is_file() and ".dist-info" not in str(path))
        return {path.relative_to(site): path.read_bytes() for path in paths}

    assert files(Install(f"git+{ROOT.as_uri()}", tmp_path).site) == files(install.site)


@needs_libiio
def test_an_install_has_every_preset(install):
    assert "1 completed" in install.testbed("run", "pluto-emulated", *QUICK)
    presets = {path.name for path in (install.site / "testbed/presets").iterdir()}
    assert presets == {path.name for path in (ROOT / "configs").iterdir()}
    assert "[[boards]]" in install.testbed("init", "--preset=pluto-array", "-")


def test_an_install_has_the_tables_pages_and_sources_that_the_code_reads(install):
    for package in ("drivers", "dsp", "sim_backend", "testbed"):
        for path in (ROOT / package).rglob("*.*"):
            if "__pycache__" not in path.parts and path.suffix != ".py":
                assert (install.site / path.relative_to(ROOT)).is_file()


@pytest.mark.usefixtures("first_output")
def test_an_install_reports_and_watches(install):
    install.testbed("report", "first", "--out=first.html")
    assert "<script" in (install.empty / "first.html").read_text()
    with install.start(install.site / "bin/testbed", "watch", "first", "--port=0") as watching:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", watching.stdout.readline())[0]
            with build_opener(ProxyHandler({})).open(f"{url}state") as reply:
                assert json.load(reply)["length"] == 1
        finally:
            watching.terminate()
