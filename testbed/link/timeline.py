"""A frame's slots, bursts and air time, with no radio."""

from dataclasses import dataclass

from testbed.config import Config
from testbed.config.schedule import SLOTS, parse_schedule
from testbed.link.layout import Layout

_BAR_WIDTH = 40


@dataclass(frozen=True)
class PlannedBurst:
    """One burst of a frame in which every user takes part."""

    direction: str
    what: str
    slots: list[tuple[str, int]]
    """Each slot's letter and samples."""
    samples: int
    """With the margins."""
    times: int
    """Free-running terminals send one after another."""


def timeline(config: Config) -> list[PlannedBurst]:
    """The bursts of a frame, in order."""
    layout, users = Layout(config), len(config.users.active)
    terminals = users + config.tracks_drift
    up, down, bursts = layout.lead(layout.request), layout.lead(layout.beacon), []

    def add(direction: str, what: str, slots: list[tuple[str, int]], end: int, senders: int = 1) -> None:
        bursts.append(
            PlannedBurst(direction, what, slots, layout.burst_length(end), senders if layout.free_running else 1)
        )

    for part in parse_schedule(config.frame.schedule):
        if part.kind == "access":
            asking = up if layout.free_running else terminals * layout.request_turn - layout.margin
            answering = terminals * layout.acknowledgement_turn
            add("downlink", "beacon", [("B", layout.beacon.length)], layout.margin + layout.beacon.length)
            add("uplink", "access requests", [("B", asking - layout.margin)], asking, terminals)
            add("downlink", "acknowledgements", [("B", answering)], down + answering)
            continue
        slots = [(span.letter, span.length) for span in layout.spans(part.slots, 0)]
        what = ", ".join(dict.fromkeys(SLOTS[letter] for letter in part.slots))
        if part.kind == "uplink":
            senders = users + (config.tracks_drift and "L" in part.slots)
            add("uplink", what, slots, up + layout.content_length(part.slots), senders)
        else:
            add("downlink", what, slots, down + layout.content_length(part.slots))
    return bursts


def air_time(config: Config) -> float:
    """Seconds that one frame spends on the air, without the host's gaps between its bursts."""
    return sum(burst.samples * burst.times for burst in timeline(config)) / config.radio.sample_rate


def draw_timeline(config: Config) -> str:
    """A line per burst, with its slots to scale."""
    bursts = timeline(config)
    scale = _BAR_WIDTH / max(burst.samples for burst in bursts)
    count = sum(burst.times for burst in bursts)
    lines = [f"Frame {config.frame.schedule}: {count} bursts, {1e3 * air_time(config):.3f} ms on the air"]
    for burst in bursts:
        bar = "".join(letter * max(1, round(samples * scale)) for letter, samples in burst.slots)
        micros, times = 1e6 * burst.samples / config.radio.sample_rate, f" x {burst.times}" * (burst.times > 1)
        lines.append(f"  {burst.direction:<8} {micros:8.1f} us  {bar:<{_BAR_WIDTH}}  {burst.what}{times}")
    return "\n".join(lines)
