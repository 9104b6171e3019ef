"""A run's figures in the terminal."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import click
from rich import box
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

from testbed.cli.common import err, out, print_json
from testbed.view import packets
from testbed.view.markup import marked

_DIRECTIONS = ("uplink", "downlink")
_NMSES = {"nmse_db": "against the truth", "measured_nmse_db": "against the sounding", "expected_nmse_db": "expected"}


def progress_bar() -> Progress:
    """A bar on standard error, which a terminal alone shows."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(*columns, console=err, transient=True, disable=not err.is_terminal)


def finish(summary: dict[str, Any], as_json: bool) -> None:
    """Print a run's figures, and exit with status 1 if it failed."""
    if as_json:
        print_json(summary)
    else:
        print_summary(summary)
    said = summary.get("channel_file", {}).get("warnings", ())  # Before the run began
    for warning in (each for each in summary["warnings"] if each["text"] not in said):
        err.print(f"Warning, in {warning['frames']} frames: {warning['text']}", style="yellow", soft_wrap=True)
    if summary["failures"]:
        raise click.ClickException("\n".join(summary["failures"]))


def print_summary(summary: dict[str, Any]) -> None:
    """The tables for what `Summary.as_dict` returns."""
    if "channel_file" in summary:
        out.print(" ".join(summary["channel_file"]["notes"]), soft_wrap=True)
    for direction in _DIRECTIONS:
        if summary[direction]["blocks"]:
            out.print(_users(summary, direction))
            if summary["code"][direction] == "ldpc":
                out.print(_harq(summary, direction))
    _print_packets(summary)
    if len(summary["methods"]) > 1:
        out.print(_methods(summary["methods"]))
    elif any(own.get("ceiling") for own in summary["methods"].values()):
        out.print("Transfer: perfect, the simulator's truth. This is a ceiling, which no real array can reach.")
    else:
        transfer = summary["transfer"]
        known = [f"{transfer[key]:.1f} dB {words}" for key, words in _NMSES.items() if transfer[key] is not None]
        out.print(f"Transfer NMSE ({transfer['method']}): {', '.join(known) or 'unknown'}", soft_wrap=True)
    if summary["transfer"]["sounding_nmse_db"] is not None:
        own = summary["transfer"]["sounding_nmse_db"]
        out.print(f"The sounding's own error is {own:.1f} dB; it cannot measure far below that.", soft_wrap=True)
    if summary["stage_ms"]:
        stages = ", ".join(f"{stage} {ms:.1f}" for stage, ms in summary["stage_ms"].items())
        out.print(f"Time per frame, ms: {stages}", soft_wrap=True)
        _print_goodput(summary)
    _print_loop(summary)
    frames = summary["frames"]
    out.print(f"Frames: {frames['completed']} completed and {frames['dropped']} dropped, of {frames['scheduled']}")
    if frames["late"]:
        out.print(f"  {frames['late']} sent their downlink later than it was planned")
    for reason, count in frames["drop_reasons"].items():
        out.print(f"  {count} x {reason}", soft_wrap=True)
    if summary.get("files"):
        out.print(f"Copies of the file that arrived whole: {len(summary['files'])}")


def table(title: str, headings: Iterable[str]) -> Table:
    """An empty table in the house style."""
    grid = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        grid.add_column(heading, justify="right")
    return grid


def shown(value: float | None, form: str = ".1f", scale: float = 1.0) -> str:
    """A figure, or a dash where there is none."""
    return "-" if value is None else "0" if value == 0 else format(value * scale, form)


def _users(summary: dict[str, Any], direction: str) -> Table:
    title = f"{direction.capitalize()}: {summary[direction]['sum_se']:.1f} bit/s/Hz in all"
    predicted = ["Predicted"] if direction == "downlink" else []
    grid = table(title, ["User", "SINR dB", *predicted, "EVM dB", "BER", "Block errors", "Mbit/s", "Not synchronised"])
    rows = [(str(user["user"]), user[direction], str(user["missed_frames"])) for user in summary["users"]]
    for name, own, missed in [*rows, ("all", summary[direction], "")]:
        if own["blocks"]:
            sinrs = shown(own["sinr_db"]), *(shown(own["predicted_sinr_db"]) for _ in predicted)
            quality = *sinrs, shown(own["evm_db"]), shown(own["ber"], ".1e")
            errors, goodput = f"{own['block_errors']}/{own['blocks']}", shown(own["goodput"], ".2f", 1e-6)
            grid.add_row(name, *quality, errors, goodput, missed, style="bold" if name == "all" else None)
    return grid


def _harq(summary: dict[str, Any], direction: str) -> Table:
    headings = ["User", "Modulation", "Rate", "First try BLER", "Tries a block", "Residual BLER"]
    grid = table(f"{direction.capitalize()}: the median scheme, and HARQ", headings)
    for name, own in [
        *((str(user["user"]), user[direction]) for user in summary["users"]),
        ("all", summary[direction]),
    ]:
        if own["first_tries"]:
            scheme = own["modulation"], shown(own["code_rate"], ".2f")
            first, lost = (shown(own[f"{key}_block_error_rate"], ".2%") for key in ("first_try", "residual"))
            tries = shown(own["tries_per_block"], ".2f")
            grid.add_row(name, *scheme, first, tries, lost, style="bold" if name == "all" else None)
    return grid


def _print_packets(summary: dict[str, Any]) -> None:
    title, rows = packets.packet_table(summary)
    if rows:
        grid = table(title, packets.HEADINGS)
        for row in rows:
            grid.add_row(*row, style="bold" if row[0] == "all" else None)
        out.print(grid)


def _print_goodput(summary: dict[str, Any]) -> None:
    """Goodput is a rate of air time. The host needs far longer for a frame than the air does."""
    clock = summary["wall_clock"]
    for direction in _DIRECTIONS:
        if goodput := summary[direction]["goodput"]:
            rates = f"{goodput / 1e6:.1f} Mbit/s of air time"
            if (delivered := clock[f"{direction}_goodput"]) is not None:
                rates += f", {delivered / 1e6:.2f} Mbit/s of wall-clock time"
            out.print(f"{direction.capitalize()} goodput: {rates}", soft_wrap=True)
    if clock["frame_ms"]:
        out.print("By the clock: {frame_ms:.1f} ms a frame, {duty_cycle:.1%} of it on the air".format(**clock))


def _print_loop(summary: dict[str, Any]) -> None:
    """What the results were had with: the time in which the channel aged, and the users' reports."""
    if (gap := summary["gap_ms"]) is not None:
        host = "{median:g} ms of wall time ({p99:g} at the 99th percentile)".format(**summary["latency_ms"])
        out.print(f"From pilots to downlink: {gap:g} ms on the array's clock, {host}", soft_wrap=True)
    if bits := (feedback := summary["feedback"])["bits_per_frame"]:
        cost = f"{bits:,.0f} bits a frame, charged as {feedback['air_time_ms']:.2f} ms of air time"
        out.print(f"Feedback: {cost}; {feedback['lost_reports']} reports lost", soft_wrap=True)


def _methods(methods: dict[str, Any]) -> Table:
    """A column that no method fills is left out, to make room for the names."""
    headings = ["Method", "Frames", "True NMSE", "Sounded", "Expected", "Sum SE", "Less the first", "BER"]
    rows = []
    for name, own in methods.items():
        nmses = ("-" if own.get("ceiling") else shown(own["transfer"][key]) for key in _NMSES)
        downlink, difference = own["downlink"], _difference(own.get("difference", {}).get("downlink_sum_se"))
        rates = shown(downlink["sum_se"]), difference, shown(downlink["ber"], ".1e")
        rows.append([marked(name, own), str(own["frames"]), *nmses, *rates])
    filled = [set(column) != {"-"} for column in zip(*rows, strict=True)]
    grid = table("Transfer methods (NMSE in dB; downlink sum SE in bit/s/Hz)", compress(headings, filled))
    grid.columns[0].no_wrap = True
    for row in rows:
        grid.add_row(*compress(row, filled))
    return grid


def _difference(ends: dict[str, Any] | None) -> str:
    """With half of its 95% interval."""
    if ends is None:
        return "-"
    half = "" if ends["high"] is None else f" \N{PLUS-MINUS SIGN}{ends['high'] - ends['mean']:.2f}"
    return f"{ends['mean']:+.2f}{half}"
