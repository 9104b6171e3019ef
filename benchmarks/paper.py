"""Renews the figures and the claims table of docs/paper.md: `python -m benchmarks.paper`. Takes a few minutes."""

import re
import tempfile
from pathlib import Path

from PIL import Image

from testbed.cli.paper import paper

DOCS = Path(__file__).parents[1] / "docs"


def publish(results: Path) -> None:
    """Take the output of `testbed paper` into the manual. A palette makes each picture a third of the size."""
    for figure in results.glob("*.png"):
        with Image.open(figure) as image:
            small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(DOCS / "figures" / figure.name, optimize=True)
    page, claims = DOCS / "paper.md", (results / "claims.md").read_text()
    page.write_text(re.sub(r"^\| Claim \|.*\n(\|.*\n)+", lambda _: claims, page.read_text(), flags=re.M))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        paper.main(["--out", folder], standalone_mode=False)
        publish(Path(folder))
