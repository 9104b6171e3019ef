"""One self-contained page about recordings. Its tables are plain HTML; only the pictures need scripts."""

import json
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from html import escape
from pathlib import Path
from typing import Any

import msgspec

from testbed.config.stored import settings_of
from testbed.view.headline import headline
from testbed.view.markup import NONE, card, table
from testbed.view.packets import HEADINGS, packet_table
from testbed.view.page import page
from testbed.view.playback import Playback
from testbed.view.results import METRICS, figure_text, results_of, results_table
from testbed.view.snapshot import RADIOS

_HARQ_HEADINGS = ("median scheme", "first tries failed", "tries a block", "lost in the end")


def report(folders: Sequence[Path]) -> str:
    """The page for one recording, or the comparison of several."""
    plays = [Playback(folder) for folder in folders]
    if len({play.name for play in plays}) < len(plays):
        for number, play in enumerate(plays, 1):
            play.name = f"{play.name} ({number})"
    title = " · ".join(play.name for play in plays)
    embedded = msgspec.json.encode([_drawn(play) for play in plays]).decode().replace("<", "\\u003c")
    body = [
        f'<header><b class="brand">asymimo</b><h1>{escape(title)}</h1></header><main>',
        headline(results := results_of(plays)),
        _warnings(plays),
        _comparison(plays) if len(plays) > 1 else "",
        "<noscript><p>The pictures need scripts. Every table is here without them.</p></noscript>",
        *(_details(play) for play in plays),
        card("Results", results_table(results)),
        card("Set-up and calibration", _by_recording(plays, [_setup(play) for play in plays])),
        card("Settings", f"<details><summary>Every key</summary>{_settings(plays)}</details>"),
        f'</main><script type="application/json" id="data">{embedded}</script>',
    ]
    return page("report", f"{title} · asymimo report", "\n".join(body))


def _drawn(play: Playback) -> dict[str, Any]:
    snapshot = play.snapshot(play.last_completed)
    return {"name": play.name, "history": play.history, "summary": play.summary, "snapshot": snapshot}


def _by_recording(plays: list[Playback], columns: list[dict[str, Any]], differing: bool = False) -> str:
    keys = dict.fromkeys(key for column in columns for key in column)
    rows = [[key, *(column.get(key, NONE) for column in columns)] for key in keys]
    rows = [row for row in rows if not differing or len(set(row[1:])) > 1]
    return table(["", *(play.name for play in plays)], rows) if rows else '<p class="note">None.</p>'


def _warnings(plays: list[Playback]) -> str:
    rows: list[tuple[object, ...]] = []
    for play in plays:
        summary = play.summary
        rows += [(play.name, failure, NONE) for failure in summary["failures"]]
        rows += [(play.name, f"Dropped: {why}", count) for why, count in summary["frames"]["drop_reasons"].items()]
        rows += [(play.name, warning["text"], warning["frames"]) for warning in summary["warnings"]]
        if not play.recording.closed:
            rows.append((play.name, "The run was killed, or still goes on: these are its frames so far.", NONE))
    return card("Warnings", table(["Recording", "What", "Frames"], rows)) if rows else ""


def _setup(play: Playback) -> dict[str, str]:
    config, frames = play.recording.config, play.summary["frames"]
    band = f"{config.carrier / 1e9:g} GHz, {config.radio.sample_rate / 1e6:g} MS/s"
    setup = {
        "Radios": f"{RADIOS[config.radio.backend]}\n{band}",
        "Array": f"{config.array.antennas} transmit, {config.array.receivers} also receive",
        "Users": str(len(config.users.active)),
        "Frames": f"{frames['completed']} of {frames['scheduled']} completed\n{config.frame.schedule}",
        **_loop(play.summary),
        "Software": f"asymimo {play.recording.software_version}\nseed {config.seed}",
        "Calibration": "none",
    }
    if calibration := play.recording.result(play.last_completed).calibration:
        measured = datetime.fromtimestamp(calibration.measured_at, UTC)
        setup["Calibration"] = f"{calibration.source}\n{measured:%Y-%m-%d %H:%M} UTC"
        if (residual := calibration.residual_db) is not None:
            worst = 10 * math.log10(max(calibration.transmit_error.max(), calibration.receive_error.max()))
            setup["Calibration residual"] = f"{residual:.1f} dB\nworst chain {worst:.1f} dB"
    return setup


def _loop(summary: dict[str, Any]) -> dict[str, str]:
    """What the results were had with: the time in which the channel aged, and the users' reports."""
    gap, feedback, loop = summary["gap_ms"], summary["feedback"], {}
    if gap is not None:
        loop["Gap from pilots to downlink"] = f"{gap:g} ms\non the array's clock"
    if (clock := summary["wall_clock"])["frame_ms"]:
        loop["A frame by the clock"] = "{frame_ms:.1f} ms\n{duty_cycle:.1%} of it on the air".format(**clock)
    for way in ("downlink", "uplink"):
        if (delivered := clock[f"{way}_goodput"]) is not None:
            loop[f"{way.title()} goodput by the clock"] = f"{delivered / 1e6:.2f} Mbit/s"
    if bits := feedback["bits_per_frame"]:
        cost = f"{feedback['air_time_ms']:.2f} ms of air time, {feedback['lost_reports']} reports lost"
        loop["Feedback"] = f"{bits:,.0f} bits a frame\n{cost}"
    return loop


def _comparison(plays: list[Playback]) -> str:
    return card("Settings that differ", _settings(plays, differing=True)) + '<div id="comparison" class="grid"></div>'


def _settings(plays: list[Playback], differing: bool = False) -> str:
    def shown(value: Any) -> str:
        return NONE if value is None else json.dumps(value, ensure_ascii=False)

    columns = [{key: shown(value) for key, value in settings_of(play.recording.config).items()} for play in plays]
    return _by_recording(plays, columns, differing)


def _details(play: Playback) -> str:
    columns = [(way, key) for way in ("downlink", "uplink") for key in ("sinr_db", "ber", "block_error_rate")]
    columns.insert(1, ("downlink", "predicted_sinr_db"))
    users = table(
        ["User", "Frames not synchronised", *(METRICS[column].removesuffix(" before decoding") for column in columns)],
        (
            [user["user"], user["missed_frames"], *(figure_text(key, user[way][key]) for way, key in columns)]
            for user in play.summary["users"]
        ),
    )
    title, packets = packet_table(play.summary)
    note = "The pictures are of the last completed frame."
    if play.stride > 1:
        note += f" The charts over time show one frame in {play.stride}."
    parts = [
        f'<h2 class="part">{escape(play.name)} <small>{note}</small></h2><div class="dashboard"></div>',
        card("Users, over the whole recording", users),
        card(title, table(HEADINGS, packets)) if packets else "",
        _harq(play.summary),
    ]
    return "".join(parts)


def _harq(summary: dict[str, Any]) -> str:
    ways = [way for way in ("downlink", "uplink") if summary["code"][way] == "ldpc"]

    def cells(own: dict[str, Any]) -> list[str]:
        if not own["first_tries"]:
            return [NONE] * len(_HARQ_HEADINGS)
        residual = own["residual_block_error_rate"]
        return [
            f"{own['modulation']} at {own['code_rate']:.2f}",
            f"{own['first_try_block_error_rate']:.1%}\nof {own['first_tries']:,}",
            f"{own['tries_per_block']:.2f}",
            NONE if residual is None else f"{residual:.2%}",
        ]

    named = [*((user["user"], user) for user in summary["users"]), ("All", summary)]
    head = ["User", *(f"{way.title()} {heading}" for way in ways for heading in _HARQ_HEADINGS)]
    rows = ([name, *(cell for way in ways for cell in cells(figures[way]))] for name, figures in named)
    return card("Link adaptation and HARQ", table(head, rows)) if ways else ""
