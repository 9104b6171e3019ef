"""The manual as a site: `make docs`. The pages are plain Markdown, so what only Sphinx reads is added here."""

import importlib
import inspect
import re
import shutil
from importlib import metadata
from pathlib import Path

project = "asymimo"
release = metadata.version(project)
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # They would turn --set into a dash.
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"{project} {release}"
html_show_search_summary = False  # A browser would not fetch the excerpts from a folder.
html_show_copyright = html_copy_source = False


def _contents() -> str:
    """The side bar, from the sections of index.md."""
    trees = ["```{toctree}\n:hidden:\n\nAll pages <docs/index>\n```"]
    for section in Path(__file__).with_name("index.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        pages = "\n".join(f"docs/{page}" for page in re.findall(r"^- \[.*?\]\((.*?)\.md\)", section, re.M))
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```")
    return "\n\n".join(trees)


def _reference() -> str:
    """Every public name with its whole docstring, in place of the summaries that the Markdown page has."""
    lines = ["# Python reference"]
    for package in map(importlib.import_module, ("testbed", "dsp", "drivers")):
        lines += [f"## `{package.__name__}`", "```{eval-rst}"]
        for name in sorted(package.__all__, key=lambda name: (name[0].isupper(), name)):
            value, title = getattr(package, name), f"{package.__name__}.{name}"
            members = "\n   :members:\n   :exclude-members: model_config"
            lines.append(f".. autoclass:: {title}{members}" if inspect.isclass(value) else f".. autofunction:: {title}")
        lines.append("```")
    return "\n\n".join(lines)


def _complete(app, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += f"\n\n{_contents()}\n"
    elif name == "docs/reference":
        source[0] = _reference()


def _keep_plain(app, what, name, value, options, lines: list[str]) -> None:
    """Docstrings are plain text: an indented equation keeps its layout, and |h| and a* are not markup."""
    paragraphs = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith("    ") and ">>>" not in paragraph:
            paragraph = f"::\n\n{paragraph}"
        elif ">>>" not in paragraph:
            paragraph = re.sub(r"(`[^`]*`)|([|*]|_\b)", _escaped, paragraph)
        paragraphs.append(paragraph)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _escaped(found: re.Match[str]) -> str:
    """An escaped space lets a word go on after code, as in `Job`s."""
    return f"{found[1]}\\ " if found[1] else f"\\{found[2]}"


def _front_page(app, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app) -> None:
    app.connect("build-finished", _front_page)
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _keep_plain, priority=400)  # Before napoleon.
