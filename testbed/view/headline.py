"""What a report leads with: one sentence and one chart. Neither needs scripts."""

import math
from html import escape
from typing import NamedTuple

from testbed.metrics.intervals import Interval
from testbed.view.history import MAX_USERS
from testbed.view.results import Result, figure_text
from testbed.view.snapshot import RADIOS


class _Bar(NamedTuple):
    name: str
    value: Interval
    ceiling: bool = False


def headline(results: list[Result]) -> str:
    """Several results are compared by their sum rate, and a lone one is shown user by user."""
    way = "downlink" if any(result.figures["downlink"]["blocks"] for result in results) else "uplink"
    rated = [(result, rate) for result in results if (rate := result.interval(way, "sum_se"))]
    if not rated:
        return '<section class="card lead"><p>No completed frame carried data.</p></section>'
    if len(rated) > 1:
        sentence, title = _compared(rated, way), f"{way.title()} sum rate in bit/s/Hz, with its 95% interval"
        bars = [_Bar(result.name, rate, result.figures["ceiling"]) for result, rate in rated]
    else:
        (result, rate), *_ = rated
        sentence, title = _alone(result, rate, way), f"{way.title()} goodput of each user, in Mbit/s of air time"
        goodputs = {user["user"]: user[way]["goodput"] or 0 for user in result.play.summary["users"][:MAX_USERS]}
        bars = [_Bar(f"User {user}", Interval(bits / 1e6, math.nan, math.nan)) for user, bits in goodputs.items()]
    return f'<section class="card lead"><p>{escape(sentence)}</p><h2>{title}</h2>{_chart(bars)}</section>'


def _alone(result: Result, rate: Interval, way: str) -> str:
    config, summary = result.play.recording.config, result.play.summary
    users = len(config.users.wanting("downlink" if way == "downlink" else "uplink"))
    sentence = (
        f"On {RADIOS[config.radio.backend]}, with {config.array.receivers} of {config.array.antennas} antennas "
        f"receiving, {result.name} gave {users} user{'s' * (users != 1)} {rate.mean:.1f} bit/s/Hz on the {way}"
    )
    if way == "downlink" and summary["gap_ms"] is not None:
        sentence += f" at a gap of {summary['gap_ms']:g} ms"
    if (delivered := summary["wall_clock"][f"{way}_goodput"]) is not None:
        sentence += f", and delivered {delivered / 1e6:.2f} Mbit/s by the clock"
    return f"{sentence}."


def _compared(rated: list[tuple[Result, Interval]], way: str) -> str:
    """A ceiling never wins: it comes last."""
    ranked = sorted(rated, key=lambda each: (each[0].figures["ceiling"], -each[1].mean))
    (best, most), (second, next_most), *_ = ranked
    radios = " and ".join(dict.fromkeys(RADIOS[result.play.recording.config.radio.backend] for result, _ in rated))
    sentence = (
        f"On {radios}, {best.name} gave a sum rate of {most.mean:.1f} bit/s/Hz on the {way}, against "
        f"{next_most.mean:.1f} for {'the next best, ' * (len(rated) > 2)}{second.name}"
    )
    difference = best.less(second).get(f"{way}_sum_se", {})
    low, high = difference.get("low"), difference.get("high")
    if low is not None and high is not None and low <= 0 <= high:
        sentence += ", which these frames cannot tell apart"
    return f"{sentence}."


def _chart(bars: list[_Bar]) -> str:
    longest = max(end for bar in bars for end in bar.value if math.isfinite(end)) or 1
    rows = []
    for name, value, ceiling in bars:
        mean, low, high = (100 * max(end, 0) / longest for end in value)
        whisker = f'<i style="left:{low:.1f}%;width:{high - low:.1f}%"></i>' if math.isfinite(value.high) else ""
        bar = f'<div class="bar{" ceiling" * ceiling}"><b style="width:{mean:.1f}%"></b>{whisker}</div>'
        rows.append(f"<span>{escape(name)}</span>{bar}<span>{figure_text('', value)}</span>")
    return f'<div class="bars">{"".join(rows)}</div>'
