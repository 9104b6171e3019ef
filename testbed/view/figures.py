"""The report's pictures as matplotlib figures, drawn from the same snapshots as its page."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.errors import InputError
from testbed.view.drawing import NotebookFigure, Source, one_panel, playback
from testbed.view.markup import marked

_ANGLES = np.array([-90, -45, -30, -15, 0, 15, 30, 45, 90])


def plot_array(recording: Source, position: int | None = None) -> Figure:
    """Each receiver's level and each chain's calibration error, in the last completed frame or that at `position`."""
    snapshot = _snapshot(recording, position)
    chains, array = snapshot["chains"], snapshot["array"]
    antennas = np.arange(array["columns"] * array["rows"])
    figure = NotebookFigure((8, 5 if "transmit_residual" in chains else 3), layout="constrained")
    level, *residual = figure.subplots(1 + ("transmit_residual" in chains), sharex=True, squeeze=False)[:, 0]
    if "receive_level" in chains:
        colours = ["C3" if share else "C0" for share in chains["clipped"]]
        level.bar(array["receive"], np.add(chains["receive_level"], 70), bottom=-70, color=colours)
    level.set(title="Receivers; red ones clip", ylabel="Level (dBFS)", xlim=(-1, len(antennas)), ylim=(-70, 0))
    for axes in residual:
        axes.plot(antennas, chains["transmit_residual"], ".", label="transmit")
        axes.plot(array["receive"], chains["receive_residual"], "x", label="receive")
        axes.set(ylabel="Calibration residual (dB)")
        axes.legend()
    figure.axes[-1].set(xlabel="Antenna")
    return figure


def plot_spectrum(recording: Source, user: int = 0, position: int | None = None) -> Figure:
    """The angular spectrum of a user's transferred channel, with the paths that were found."""
    snapshot = _snapshot(recording, position)
    picture = _user(snapshot, user, "spectrum")
    figure, axes = _pattern(snapshot, picture["spectrum"], f"Angular spectrum of user {user}", -40)
    if paths := picture.get("paths"):
        axes.plot(*np.transpose(paths), "o", color="C1", label="paths found")
        axes.legend()
    return figure


def plot_beam(recording: Source, user: int = 0, position: int | None = None) -> Figure:
    """The beam that was sent to a user, marked where the other users are strongest."""
    snapshot = _snapshot(recording, position)
    beam = np.array(_user(snapshot, user, "beam")["beam"])
    figure, axes = _pattern(snapshot, beam, f"Beam to user {user}", -60)
    if peaks := [np.argmax(each["spectrum"]) for each in snapshot["users"] if each["user"] != user and "beam" in each]:
        axes.plot(np.linspace(-1, 1, len(beam))[peaks], beam[peaks].clip(-60), "o", color="C3", label="other users")
        axes.legend()
    return figure


def plot_channel(recording: Source, user: int = 0, position: int | None = None) -> Figure:
    """The real part of a user's transferred channel on the middle subcarrier, over the true or sounded one."""
    picture = _user(_snapshot(recording, position), user, "channel")
    figure, axes = one_panel(title=f"Channel of user {user}", xlabel="Antenna", ylabel="Real part, at unit power")
    axes.plot(picture["channel"], label="transferred")
    if "reference" in picture:
        axes.plot(picture["reference"], ".", label=picture["reference_name"])
    axes.legend()
    return figure


def plot_constellation(recording: Source, user: int = 0, position: int | None = None) -> Figure:
    """The downlink symbols that a user received, after equalising: enough recent ones to show its modulation."""
    symbols = np.array(_user(_snapshot(recording, position), user, "constellation")["constellation"])
    figure, axes = one_panel((4, 4), title=f"Downlink symbols of user {user}", xlabel="I", ylabel="Q", aspect="equal")
    axes.plot(*symbols.T, ".", markersize=3)
    axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
    return figure


def plot_history(*recordings: Source) -> Figure:
    """SINR, bit error rate and NMSE over the frames of one recording, or of several to compare."""
    figure = NotebookFigure((8, 7), layout="constrained")
    sinr, errors, nmse = figure.subplots(3, sharex=True)
    curves: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for number, play in enumerate(map(playback, recordings)):
        for point in play.history:
            name = marked(point["method"], play.summary["methods"][point["method"]])
            name = f"{play.name}: {name}" if len(recordings) > 1 else name
            curves.setdefault((number, _plain(name)), []).append(point)
            if point["dropped"] is not None:
                sinr.axvline(point["frame"], color="C3", alpha=0.3)
    lines = [(nmse, "nmse_db", ".-")]
    for direction, style in (("downlink", ".-"), ("uplink", "x--")):
        lines += [(sinr, f"{direction}_sinr_db", style), (errors, f"{direction}_ber", style)]
    for colour, ((_, name), points) in enumerate(curves.items()):
        for axes, key, style in lines:
            values = np.array([point[key] for point in points], float)
            axes.plot([point["frame"] for point in points], values, style, color=f"C{colour}", label=name)
    sinr.set(ylabel="SINR (dB)", title="Solid: downlink. Dashed: uplink")
    errors.set_yscale("symlog", linthresh=1e-5)
    errors.set(ylabel="Bit error rate", ylim=(-1e-6, 1))
    nmse.set(ylabel="NMSE (dB)", xlabel="Frame")
    nmse.locator_params("x", integer=True)
    nmse.legend(nmse.lines, [name for _, name in curves])
    return figure


def plot_users(recording: Source) -> Figure:
    """Each user's SINR over the whole recording, with the downlink's as the base station predicted it."""
    users = playback(recording).summary["users"]
    figure, axes = one_panel(title="SINR of each user", xlabel="User", ylabel="SINR (dB)")
    for direction, key, style, name in (
        ("downlink", "sinr_db", "o", "downlink"),
        ("downlink", "predicted_sinr_db", "_", "downlink, predicted"),
        ("uplink", "sinr_db", "x", "uplink"),
    ):
        levels = np.array([user[direction][key] for user in users], float)
        axes.plot([user["user"] for user in users], levels, style, markersize=9, markeredgewidth=2, label=name)
    axes.locator_params("x", integer=True)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def plot_adaptation(recording: Source) -> Figure:
    """The information bits in a symbol that were granted in each frame, as a mean over its blocks."""
    history = playback(recording).history
    figure, axes = one_panel(title="Link adaptation", xlabel="Frame", ylabel="Bits a symbol, as granted")
    for direction, style in (("downlink", ".-"), ("uplink", "x--")):
        bits = np.array([point[f"{direction}_granted_bits"] for point in history], float)
        axes.plot([point["frame"] for point in history], bits, style, label=direction)
    axes.set_ylim(0, 8)
    axes.locator_params("x", integer=True)
    axes.legend()
    return figure


def plot_floor_plan(recording: Source, position: int | None = None) -> Figure:
    """The simulated room from above: the antennas, the users, and the tracks of those who walk."""
    snapshot = _snapshot(recording, position)
    if (room := snapshot["room"]) is None:
        raise InputError('this recording has no floor plan; only a run with sim.channel.model = "room" has one')
    figure, axes = one_panel((5, 5), title="Floor plan", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set(xlim=(0, room["size"][0]), ylim=(0, room["size"][1]))
    antennas = np.array(room["antennas"])
    axes.plot(*antennas.T, ".", color="0.7")
    axes.plot(*antennas[snapshot["array"]["receive"]].T, ".", color="C0")
    for place, picture in zip(room["users"], snapshot["users"], strict=True):
        axes.plot(*np.transpose(place["track"]), "--", color="C2", linewidth=1)
        disc = {"boxstyle": "circle", "color": "C3" if picture["missed"] else "C2"}
        x, y = place["at"]
        axes.text(x, y, str(picture["user"]), color="white", ha="center", va="center", bbox=disc)
    return figure


def plot_schedule(recording: Source) -> Figure:
    """The bursts of a frame, slot by slot."""
    schedule = _snapshot(recording, None)["schedule"]
    figure, axes = one_panel(title=f"Frame schedule {schedule['letters']}", xlabel="Time in the burst (µs)")
    for row, burst in enumerate(schedule["bursts"]):
        letters, samples = zip(*burst["slots"], strict=True)
        lengths = 1e6 * np.array(samples) / schedule["sample_rate"]
        colours = [
            f"C{list(schedule['names']).index(each)}" if each in schedule["names"] else "0.8" for each in letters
        ]
        bars = axes.barh(row, lengths, left=np.cumsum(lengths) - lengths, color=colours, edgecolor="white")
        axes.bar_label(bars, letters, label_type="center")
    names = [
        each["direction"] + (f", {each['times']} times" if each["times"] > 1 else "") for each in schedule["bursts"]
    ]
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(False)
    return figure


def plot_stages(recording: Source) -> Figure:
    """The mean time that a frame spent in each stage of processing."""
    stages = dict(sorted(playback(recording).summary["stage_ms"].items(), key=lambda stage: stage[1]))
    figure, axes = one_panel(title="Time per stage", xlabel="Milliseconds a frame")
    axes.barh([*map(_plain, stages)], [*stages.values()])
    return figure


def _snapshot(recording: Source, position: int | None) -> dict[str, Any]:
    play = playback(recording)
    return play.snapshot(play.last_completed if position is None else position)


def _user(snapshot: dict[str, Any], user: int, needed: str) -> dict[str, Any]:
    shown = {picture["user"]: picture for picture in snapshot["users"] if needed in picture}
    if user not in shown:
        raise InputError(f"this frame has no {needed} for user {user}; it has one for users {list(shown)}")
    return shown[user]


def _pattern(snapshot: dict[str, Any], levels: Any, title: str, floor: float) -> tuple[Figure, Axes]:
    title += "" if snapshot["has_angles"] else "\nThe array is not calibrated, so these angles are not directions"
    figure, axes = one_panel(
        title=title, xlabel="Azimuth (degrees)", ylabel="Power (dB)", xlim=(-1, 1), ylim=(floor, 3)
    )
    axes.plot(np.linspace(-1, 1, len(levels)), levels)
    axes.set_xticks(np.sin(np.radians(_ANGLES)), map(str, _ANGLES))
    return figure, axes


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # Matplotlib would read mathematics.
