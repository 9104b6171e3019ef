"""A run's packets as a table of text, for the terminal and the report."""

from typing import Any

HEADINGS = ("User", "Direction", "Offered Mbit/s", "Delivered", "Delay ms", "p99", "Packets lost")
_CAUSES = {"queue_full": "queue full", "too_old": "too old", "harq": "on the air", "undeliverable": "undeliverable"}


def packet_table(summary: dict[str, Any]) -> tuple[str, list[list[str]]]:
    """The title, and a row for each user and direction that was offered packets."""
    if not (traffic := summary.get("traffic")):
        return "", []
    named = [*((str(user["user"]), user) for user in traffic["users"]), ("all", traffic)]
    rows = [
        [name, way, *_cells(flows[way])]
        for way in ("uplink", "downlink")
        for name, flows in named
        if flows[way]["offered_packets"]
    ]
    return f"Packets, {'by the clock' if traffic['clock'] == 'wall' else 'in air time'}", rows


def _cells(flow: dict[str, Any]) -> list[str]:
    rates = (f"{flow[key] / 1e6:.2f}" for key in ("offered_rate", "delivered_rate"))
    delays = ("-" if (ms := flow["delay_ms"][key]) is None else f"{ms:g}" for key in ("median", "p99"))
    lost = ", ".join(f"{count} {_CAUSES[cause]}" for cause, count in flow["lost"].items() if count)
    return [*rates, *delays, lost or "0"]
