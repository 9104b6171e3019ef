"""A run's figures as a notebook shows them."""

from collections.abc import Iterable
from html import escape
from typing import Any

from testbed.metrics.requirements import flat_figures

_COLUMNS = {
    "nmse_db": ("NMSE, dB", ".1f", 1),
    "uplink_sum_se": ("Uplink, bit/s/Hz", ".1f", 1),
    "downlink_sum_se": ("Downlink, bit/s/Hz", ".1f", 1),
    "downlink_goodput": ("Downlink, Mbit/s of air time", ".1f", 1e-6),
    "downlink_ber": ("Downlink BER", ".2g", 1),
}


class Figures(dict[str, Any]):
    """The dictionary that `testbed run --json` prints. Jupyter shows it as a short table."""

    def _repr_html_(self) -> str:
        rows = [_row("th", ["Method", "Frames", *(title for title, _, _ in _COLUMNS.values())])]
        for method, figures in self["methods"].items():
            flat = flat_figures(figures)
            cells = (
                "-" if flat[name] is None else format(flat[name] * scale, form)
                for name, (_, form, scale) in _COLUMNS.items()
            )
            rows.append(_row("td", [method, str(figures["frames"]), *cells]))
        notes = ["{completed} of {scheduled} frames were completed.".format(**self["frames"])]
        notes += [f"Failed: {failure}" for failure in self["failures"]]
        notes += [f"Warning: {warning['text']}" for warning in self["warnings"]]
        notes.append(f"This is a dictionary, with the keys {', '.join(self)}.")
        return f"<table>{''.join(rows)}</table><p>{'<br>'.join(map(escape, notes))}</p>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
