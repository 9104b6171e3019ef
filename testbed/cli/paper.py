"""`testbed paper`."""

from pathlib import Path

import click
from rich import box
from rich.table import Column, Table

from testbed.cli.common import json_option, out, print_json
from testbed.cli.tables import progress_bar

_DRAWS, _QUICK_DRAWS = 100, 5


@click.command()
@click.option("--out", "folder", type=click.Path(path_type=Path), required=True, metavar="DIR", help="A new folder.")
@click.option("--quick", is_flag=True, help="A twentieth of the draws: rough curves, and close claims may flip.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the channels and selections.")
@json_option
def paper(folder: Path, quick: bool, seed: int, as_json: bool) -> None:
    """Reproduce the paper's results as PNG, PDF and CSV, and test its claims.

    A claim that does not hold is a finding, so the exit status is still 0.
    """
    from testbed.studies.paper.reproduce import reproduce

    draws = _QUICK_DRAWS if quick else _DRAWS
    with progress_bar() as bar:
        task = bar.add_task("Draws", total=draws)
        claims = reproduce(folder, draws, seed, lambda: bar.advance(task))
    if as_json:
        print_json({"claims": claims})
        return
    table = Table("Claim", "Holds", "Evidence", Column("Figure", no_wrap=True), box=box.SIMPLE)
    for claim in claims:
        table.add_row(claim["text"], "yes" if claim["holds"] else "NO", claim["evidence"], claim["figure"])
    out.print(table)
    out.print(
        f"{sum(c['holds'] for c in claims)} of {len(claims)} claims hold. The figures are in {folder}.", soft_wrap=True
    )
