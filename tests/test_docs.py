"""Runs what the manual shows: each page's `testbed` lines and Python blocks, in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from testbed.cli.main import COMMANDS, cli
from testbed.config.writing import key_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dsp.transfer.api._registered", {})
    text, names = page.read_text(), {}
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(block, names)
        for line in re.findall(r"^testbed (.*)", block.replace("\\\n", ""), re.M) if language == "sh" else []:
            result = CliRunner().invoke(cli, shlex.split(line, comments=True))
            assert result.exit_code == 0, (line, result.output)
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / target).exists(), target


def test_the_page_of_keys_is_current():
    assert (ROOT / "docs/keys.md").read_text().endswith(key_reference()), "run `make docs`"


@pytest.mark.parametrize("name", [name for group in COMMANDS.values() for name in group])
def test_every_command_has_help_with_an_example(name):
    assert f"testbed {name}" in CliRunner().invoke(cli, [name, "--help"]).output
