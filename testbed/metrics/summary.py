"""A run's figures, gathered frame by frame in constant memory."""

from collections import Counter, defaultdict
from typing import Any

from msgspec.structs import replace

from testbed.config import Config
from testbed.frame.slots import DATA_SLOTS, DIRECTIONS, Direction
from testbed.metrics.differences import MethodDifferences
from testbed.metrics.latency import Quantiles
from testbed.metrics.packets import PacketTotals
from testbed.metrics.requirements import run_failures
from testbed.metrics.results import FrameMetrics
from testbed.metrics.totals import BlockTotals, decibels, ratio

_NMSES = ("nmse", "measured_nmse", "sounding_nmse", "expected_nmse")
_DISTINCT_MESSAGES = 50


def is_ceiling(method: str) -> bool:
    """Whether a method's figures come from the simulator's truth, which no real array could have."""
    return method.partition("+")[0] == "perfect"


def link_of(config: Config, frame: FrameMetrics) -> str:
    """The name under which a frame counts in `methods`: its transfer, with its precoder if there are several."""
    return config.processing.link_name(frame.method, frame.precoder or config.processing.link(frame.frame)[1])


class _Frames:
    """Totals over some completed frames."""

    def __init__(self, schedule: str) -> None:
        self.count, self.air_time = 0, 0.0
        self._slots = {direction: schedule.count(letter) for direction, letter in DATA_SLOTS.items()}
        self._blocks = {direction: BlockTotals() for direction in self._slots}
        self._nmse: dict[str, float] = defaultdict(float)
        self._nmse_frames: Counter[str] = Counter()

    def add(self, frame: FrameMetrics) -> None:
        self.count += 1
        self.air_time += frame.air_time + frame.feedback_time
        for direction, totals in self._blocks.items():
            for block in getattr(frame, direction):
                totals.add(block)
        for name in _NMSES:
            if (nmse := getattr(frame, name)) is not None:
                self._nmse[name] += nmse
                self._nmse_frames[name] += 1

    def metrics(self) -> dict[str, Any]:
        metrics = {"transfer": {f"{n}_db": decibels(ratio(self._nmse[n], self._nmse_frames[n])) for n in _NMSES}}
        for direction, totals in self._blocks.items():
            sum_se = ratio(totals.spectral_efficiency, self.count * self._slots[direction]) if totals.blocks else None
            metrics[direction] = {"sum_se": sum_se} | totals.metrics(self.air_time)
        return metrics


class _WallClock:
    """What a run delivers by the clock. A frame lasts until the next begins, whether it was dropped or not.

    A run's first frame is left out, since it holds the start-up, and so is a frame that a pause follows.
    """

    def __init__(self) -> None:
        self._last: FrameMetrics | None = None
        self._last_counts = False
        self._frames, self._seconds, self._air_time = 0, 0.0, 0.0
        self._bits: Counter[Direction] = Counter()

    def add(self, frame: FrameMetrics) -> None:
        """Note when a frame began, which ends the one before."""
        last, self._last = self._last, frame
        if last and self._last_counts and last.wall_time and frame.wall_time and not (frame.first or frame.after_pause):
            self._count(last, frame.wall_time - last.wall_time)
        self._last_counts = last is not None and not frame.first

    def metrics(self) -> dict[str, float | None]:
        """The duty cycle is the share of the time that is air time, and goodput is in bit/s. None if not yet known."""
        goodputs = {way: ratio(self._bits[way], self._seconds) if way in self._bits else None for way in DIRECTIONS}
        return {
            "frame_ms": ratio(1e3 * self._seconds, self._frames),
            "duty_cycle": ratio(self._air_time, self._seconds),
            **{f"{direction}_goodput": goodput for direction, goodput in goodputs.items()},
        }

    def _count(self, frame: FrameMetrics, seconds: float) -> None:
        if seconds <= 0:  # The host's clock was set back.
            return
        self._frames += 1
        self._seconds += seconds
        self._air_time += frame.air_time + frame.feedback_time
        for direction in DIRECTIONS:
            for block in getattr(frame, direction):
                self._bits[direction] += block.delivered_bits


class Summary:
    """What `testbed run --json` prints. Dropped frames are counted, and enter no figure but the clock's."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._all = _Frames(config.frame.schedule)
        links = [config.processing.link_name(*link) for link in config.processing.links]
        self._methods = {name: _Frames(config.frame.schedule) for name in links}
        self._differences = MethodDifferences(links, config.frame.schedule.count("D"))
        self._users = {user: {"uplink": BlockTotals(), "downlink": BlockTotals()} for user in config.users.active}
        self._feedback: dict[str, float] = defaultdict(float)
        self._latency, self._gap = Quantiles(), Quantiles()
        self._clock, self._late = _WallClock(), 0
        self._packets = PacketTotals(config.users.active)
        self._missed: Counter[int] = Counter()
        self._reasons: Counter[str] = Counter()
        self._warnings: Counter[str] = Counter()
        self._stage_seconds: dict[str, float] = defaultdict(float)

    def add(self, frame: FrameMetrics) -> None:
        """Count one frame."""
        self._clock.add(frame)
        self._late += frame.late
        if frame.dropped is not None:
            _count(self._reasons, frame.dropped)
            return
        self._all.add(frame)
        link = link_of(self._config, frame)
        self._methods[link].add(frame)
        self._packets.add(frame.traffic)
        self._differences.add(replace(frame, method=link))
        self._missed.update(frame.missed)
        for name in ("feedback_bits", "feedback_time", "lost_reports"):
            self._feedback[name] += getattr(frame, name)
        if frame.latency is not None and frame.gap is not None:
            self._latency.add(frame.latency)
            self._gap.add(frame.gap)
        for direction in ("uplink", "downlink"):
            for block in getattr(frame, direction):
                self._users[block.user][direction].add(block)
        for warning in frame.warnings:
            _count(self._warnings, warning)
        for stage, seconds in frame.stage_seconds.items():
            self._stage_seconds[stage] += seconds

    def as_dict(self) -> dict[str, Any]:
        """The figures so far, as JSON values; None where there is nothing to measure."""
        completed, dropped = self._all.count, self._reasons.total()
        frames = {"scheduled": completed + dropped, "completed": completed, "dropped": dropped, "late": self._late}
        summary: dict[str, Any] = {"frames": frames | {"drop_reasons": dict(self._reasons)}} | self._all.metrics()
        summary["transfer"] = {"method": ",".join(dict.fromkeys(self._config.processing.transfer))} | summary[
            "transfer"
        ]
        summary["methods"] = {
            name: {"frames": each.count, "ceiling": is_ceiling(name)} | each.metrics() | self._differences.of(name)
            for name, each in self._methods.items()
        }
        summary["users"] = [
            {"user": user, "missed_frames": self._missed[user]}
            | {direction: totals.metrics(self._all.air_time) for direction, totals in directions.items()}
            for user, directions in self._users.items()
        ]
        summary["code"] = {way: "ldpc" if getattr(self._config, way).ldpc else "convolutional" for way in DATA_SLOTS}
        summary["air_time_ms"] = ratio(1e3 * self._all.air_time, completed)
        summary["feedback"] = {
            "bits_per_frame": ratio(self._feedback["feedback_bits"], completed),
            "air_time_ms": ratio(1e3 * self._feedback["feedback_time"], completed),
            "lost_reports": int(self._feedback["lost_reports"]),
        }
        summary["latency_ms"] = {"median": self._latency.milliseconds(0.5), "p99": self._latency.milliseconds(0.99)}
        summary["gap_ms"] = self._gap.milliseconds(0.5)
        summary["traffic"] = self._packets.metrics()
        summary["wall_clock"] = self._clock.metrics()
        summary["stage_ms"] = {stage: 1e3 * seconds / completed for stage, seconds in self._stage_seconds.items()}
        summary["warnings"] = [{"text": text, "frames": count} for text, count in self._warnings.most_common()]
        summary["warnings"] += _timing_warnings(self._config, summary)
        summary["failures"] = run_failures(self._config.require, summary)
        if dropped and not completed:
            summary["failures"].append(f"no frame was completed: {next(iter(self._reasons))}")
        return summary


def _count(messages: Counter[str], message: str) -> None:
    messages[message if message in messages or len(messages) < _DISTINCT_MESSAGES else "others"] += 1


def _timing_warnings(config: Config, summary: dict[str, Any]) -> list[dict[str, Any]]:
    """What only a whole run shows: a simulated gap that this host could not keep, and frames that are often late."""
    frames, gap, latency = summary["frames"], summary["gap_ms"], summary["latency_ms"]["median"]
    warnings = []
    if config.simulated and config.sim.burst_interval != "host" and config.users_move and gap and latency > gap:
        text = (
            f"This host takes {latency:g} ms from pilots to downlink, but the run simulates a gap of {gap:g} ms, so "
            'moving users get more than they would live. Set sim.burst_interval = "host".'
        )
        warnings.append({"text": text, "frames": frames["completed"]})
    if frames["late"] > frames["scheduled"] / 10:
        text = "The downlink went out later than it was planned, so it met an older channel. Give the run a quiet host."
        warnings.append({"text": text, "frames": frames["late"]})
    return warnings
