"""`testbed doctor`."""

from dataclasses import asdict
from pathlib import Path

import click

from testbed.cli.common import json_option, new_file, out, print_json, set_option
from testbed.config import load_config
from testbed.errors import InputError
from testbed.runs.doctor import Report, examine

_STYLES = {"ok": "green", "unknown": "yellow", "failed": "bold red"}


@click.command()
@click.argument("source", metavar="CONFIG")
@click.option("--out", "target", type=click.Path(path_type=Path), help="The report; doctor-TIME.json if left out.")
@set_option
@json_option
def doctor(source: str, target: Path | None, overrides: tuple[str, ...], as_json: bool) -> None:
    """Check a set-up of boards, name what to fix, and save a report. It transmits, at the config's gains."""
    config = load_config(source, overrides)
    if config.simulated:
        raise InputError(f"{source} has simulated radios, which need no doctor; try the preset pluto-emulated")
    report = Report(config)
    target = new_file(target) if target else Path(f"doctor-{report.began.astimezone():%Y%m%d-%H%M%S}.json")
    try:
        for finding in examine(config, report):
            if not as_json:
                line = f"{finding.status:<8}{finding.check}: {finding.text}"
                out.print(line, style=_STYLES[finding.status], soft_wrap=True)
    except InputError:  # A report left behind would make the corrected command refuse its --out.
        report.findings.clear()
        raise
    finally:
        saved = bool(report.findings) and _save(report, target)
    if as_json:
        findings = [asdict(finding) for finding in report.findings]
        print_json({"findings": findings, "report": str(target) if saved else None})
    elif saved:
        out.print(f"The report is in {target}; attach it to a bug report.", soft_wrap=True)
    if report.failed:
        raise SystemExit(1)


def _save(report: Report, target: Path) -> bool:
    """A folder that cannot be written is no fault of the boards'."""
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(report.as_json())
    except OSError as error:
        click.echo(f"The report was not saved to {target}: {error.strerror}. Name another file with --out.", err=True)
        return False
    return True
