"""`testbed budget`."""

from dataclasses import asdict
from pathlib import Path

import click
from rich import box
from rich.table import Column, Table

from testbed.cli.common import json_option, out, print_json
from testbed.studies.budget import PARTS, UPLINK_SHARE, budgets, read_parts


@click.command()
@click.option("--antennas", type=click.IntRange(1, 10**6), default=128, show_default=True, help="M.")
@click.option("--receivers", type=click.IntRange(1), default=16, show_default=True, help="N; also the hybrids' chains.")
@click.option(
    "--parts", type=click.Path(path_type=Path), help=f"TOML or CSV of cost and power for any of {', '.join(PARTS)}."
)
@click.option("--uplink-share", type=float, default=UPLINK_SHARE, help="Of the time; 1/3 when left out.")
@json_option
def budget(antennas: int, receivers: int, parts: Path | None, uplink_share: float, as_json: bool) -> None:
    """Cost and power of the four architectures.

    The parts are the paper's, in USD and watts. A line of a TOML parts file reads: adc = { cost = 120, power = 1.5 }
    A CSV file has the columns part, cost and power.
    """
    totals = budgets(antennas, receivers, read_parts(parts) if parts else PARTS, uplink_share)
    if as_json:
        print_json({name: asdict(total) for name, total in totals.items()})
        return
    table = Table("Architecture", Column("Cost", justify="right"), Column("Power, W", justify="right"), box=box.SIMPLE)
    for name, total in totals.items():
        table.add_row(name, f"{total.cost:,.0f}", f"{total.power:,.1f}")
    out.print(table)
