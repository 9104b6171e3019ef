"""Names, cards and tables, as a reader sees them."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

NONE = "\N{EN DASH}"


def marked(method: str, figures: dict[str, Any]) -> str:
    """A method's name, which says so if its figures are a ceiling."""
    return f"{method} (ceiling)" if figures.get("ceiling") else method


def card(title: str, content: str) -> str:
    """Both are HTML."""
    return f'<section class="card"><h2>{title}</h2>{content}</section>'


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Every cell is text. What follows a line break in one is set small."""

    def cell(tag: str, value: object) -> str:
        main, _, small = escape(str(value)).partition("\n")
        return f"<{tag}>{main}{small and f' <small>{small}</small>'}</{tag}>"

    lines = ["".join(cell("th", name) for name in head), *("".join(cell("td", v) for v in row) for row in rows)]
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
