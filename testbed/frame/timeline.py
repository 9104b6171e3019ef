"""A frame's slots, bursts and air time, with no radio."""

from dataclasses import dataclass

from testbed.frame.layout import Layout
from testbed.frame.slots import SLOTS, Part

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


class Timeline:
    """The bursts of a frame, with so many users and perhaps a probe taking part."""

    def __init__(self, layout: Layout, users: int, probe: bool) -> None:
        self._layout, self._users, self._probe = layout, users, probe
        self.bursts = [burst for part in layout.parts for burst in self._bursts_of(part)]

    @property
    def most_bursts(self) -> int:
        """How many a frame can have. One that does not begin with a beacon may need an access all the same."""
        extra = [] if self._layout.parts[0].kind == "access" else self._access()
        return sum(burst.times for burst in self.bursts + extra)

    @property
    def air_time(self) -> float:
        """Seconds on the air, without the host's gaps between the bursts."""
        return sum(burst.samples * burst.times for burst in self.bursts) / self._layout.sample_rate

    def draw(self) -> str:
        """A line per burst, with its slots to scale."""
        scale = _BAR_WIDTH / max(burst.samples for burst in self.bursts)
        count = sum(burst.times for burst in self.bursts)
        lines = [f"Frame {self._layout.schedule}: {count} bursts, {1e3 * self.air_time:.3f} ms on the air"]
        for burst in self.bursts:
            bar = "".join(letter * max(1, round(samples * scale)) for letter, samples in burst.slots)
            micros, times = 1e6 * burst.samples / self._layout.sample_rate, f" x {burst.times}" * (burst.times > 1)
            lines.append(f"  {burst.direction:<8} {micros:8.1f} us  {bar:<{_BAR_WIDTH}}  {burst.what}{times}")
        if (period := self._layout.access_period) > 1:
            lines.append(f"  Access comes in one frame of {period}, and when a user has lost touch.")
        if self._layout.tight_margins:
            lines.append("  The margins are drawn at their widest; a run cuts them to the timing that it measures.")
        return "\n".join(lines)

    def _bursts_of(self, part: Part) -> list[PlannedBurst]:
        layout = self._layout
        if part.kind == "access":
            return self._access()
        slots = [(span.letter, span.length) for span in layout.spans(part.slots, 0)]
        what = ", ".join(dict.fromkeys(SLOTS[letter].name for letter in part.slots))
        length = layout.content_length(part.slots)
        if part.kind == "uplink":
            senders = self._users + (self._probe and "L" in part.slots)
            return [self._burst("uplink", what, slots, layout.preamble_offset(layout.request) + length, senders)]
        return [self._burst("downlink", what, slots, layout.preamble_offset(layout.beacon) + length)]

    def _access(self) -> list[PlannedBurst]:
        layout, terminals = self._layout, self._users * self._layout.rows.antennas + self._probe
        in_turn = terminals * layout.request_turn - layout.margin
        asking = layout.preamble_offset(layout.request) if layout.free_running else in_turn
        answering = terminals * layout.acknowledgement_turn
        answered = layout.preamble_offset(layout.beacon) + answering
        return [
            self._burst("downlink", "beacon", [("B", layout.beacon.length)], layout.margin + layout.beacon.length),
            self._burst("uplink", "access requests", [("B", asking - layout.margin)], asking, terminals),
            self._burst("downlink", "acknowledgements", [("B", answering)], answered),
        ]

    def _burst(self, way: str, what: str, slots: list[tuple[str, int]], end: int, senders: int = 1) -> PlannedBurst:
        layout = self._layout
        return PlannedBurst(way, what, slots, layout.burst_length(end), senders if layout.free_running else 1)
