"""Runs what the manual shows: each page's `testbed` lines and Python blocks, in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from docs.generate import pages
from testbed.cli.main import COMMANDS, cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for registry in ("dsp.transfer.api._registered", "testbed.plugins._registered"):
        monkeypatch.setattr(registry, {})
    text, names = page.read_text(), {}
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
        if saved := re.match(r"# (\w+\.py)\n", block):  # A file that the reader is told to save.
            Path(saved[1]).write_text(block)
        elif language == "python":
            exec(block, names)
        for line in re.findall(r"^testbed (.*)", block.replace("\\\n", ""), re.M) if language == "sh" else []:
            result = CliRunner().invoke(cli, shlex.split(line, comments=True))
            assert result.exit_code == 0, (line, result.output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target


def test_the_generated_pages_are_current():
    for path, text in pages().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


def test_every_page_is_in_the_index():
    listed = re.findall(r"\(([\w.-]+\.md)\)", (ROOT / "docs/index.md").read_text())
    assert {"index.md", *listed} == {page.name for page in PAGES if page.parent != ROOT}


def test_every_source_file_that_a_page_names_exists():
    for page in PAGES:
        for name in re.findall(r"`((?:dsp|drivers|sim_backend|testbed|tests)/[\w./]*)`", page.read_text()):
            assert (ROOT / name).exists(), (page.name, name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_that_need_a_lab_or_minutes_at_least_parse(page):
    for line in re.findall(r"^\$ testbed (.*?)(?: [>|&].*)?$", page.read_text(), re.M):
        name, *words = shlex.split(line, comments=True)
        assert cli.get_command(None, name).make_context(name, words).params


@pytest.mark.parametrize("name", [name for group in COMMANDS.values() for name in group])
def test_every_command_has_help_with_an_example(name):
    example = re.search(f"Example: testbed {name}(.*)", CliRunner().invoke(cli, [name, "--help"]).output)[1]
    assert cli.get_command(None, name).make_context(name, example.split()).params
