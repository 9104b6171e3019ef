"""Packs the style, the scripts and some HTML into one page that can fetch nothing from elsewhere."""

import base64
import hashlib
from html import escape
from importlib.resources import files
from typing import Literal

_SHARED_SCRIPTS = ("charts", "system", "users", "signals", "history", "tables", "dashboard")


def _static(name: str) -> str:
    return (files("testbed.view") / "static" / name).read_text(encoding="utf-8")


def page(kind: Literal["live", "report"], title: str, body: str | None = None) -> str:
    """A whole document. `title` is text; `body` is HTML, and the live page brings its own."""
    script = "\n".join(_static(f"{name}.js") for name in (*_SHARED_SCRIPTS, kind))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'"
    )
    return f"""<!doctype html>
<html lang="en-GB">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{_static("style.css")}</style>
</head>
<body class="{kind}">
{_static("live.html") if body is None else body}
<script>{script}</script>
</body>
</html>
"""
