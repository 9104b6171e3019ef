"""A whole run in one call: radios started, frames counted, everything stopped."""

import itertools
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from testbed import plugins
from testbed.config import Config, load_config
from testbed.config.derived import link_settings
from testbed.config.loading import Overrides
from testbed.errors import InputError
from testbed.metrics.baseline import TOLERANCE, Baseline, regressions
from testbed.metrics.copies import Copies
from testbed.metrics.notebook import Figures
from testbed.metrics.results import FrameResult
from testbed.metrics.summary import Summary
from testbed.nodes import local_fleet
from testbed.radios.idle_keys import idle_keys
from testbed.radios.played_file import check_played_file
from testbed.runs.experiment import Experiment, build_link
from testbed.runs.memory import check_memory
from testbed.traffic.carrying import Traffic, frames_per_file
from testbed.traffic.ports import open_ports

DEFAULT_FRAMES = 20
_FILE_LAPS = 4
_RADIO_PATIENCE = 30.0


def planned_frames(config: Config, frames: int | None) -> int | None:
    """How many frames a run has at most; None for live traffic, which lasts until it is stopped.

    A file gets a few laps, for the blocks that are lost.
    """
    if frames is not None and (not isinstance(frames, int | np.integer) or frames < 1):
        raise InputError(f"frames must be a whole number, 1 or more; got {frames!r}")
    per_file = frames_per_file(build_link(config).settings)
    if frames is None and config.traffic.live:
        return None
    return int(frames or 0) or _FILE_LAPS * config.users.turns * per_file or DEFAULT_FRAMES


def run(
    config: str | os.PathLike[str] | Config = "paper",
    frames: int | None = None,
    overrides: Overrides = (),
    *,
    record: str | os.PathLike[str] | None = None,
    on_frame: Callable[[FrameResult], object] | None = None,
    baseline: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
) -> dict[str, Any]:
    """Run frames, and return the figures that `testbed run --json` prints.

    Args:
        config: a preset's name, a TOML file or a `Config`.
        frames: how many; 20 when left out, or as many as the baseline had or `payload.file` takes. With UDP ports
            or TUN devices, the run then lasts until Ctrl-C.
        overrides: config keys to change, such as `{"sim.snr_db": 10}`.
        record: a new folder in which to record the run.
        on_frame: called with each frame's result, once it is recorded.
        baseline: an earlier run's figures, or a JSON file of them. Each that is now worse is listed in `failures`.
        tolerance: by how many per cent a figure may differ from the baseline's.
    """
    plugins.expire_plugins()
    earlier = None if baseline is None else Baseline(baseline, tolerance)
    running = Run(load_config(config, overrides), frames, earlier)
    running.go(record, on_frame)
    return running.figures()


class Run:
    """A run whose figures can be had at any time, such as after Ctrl-C.

    Attributes:
        planned: how many frames it has at most; None if it lasts until it is stopped.
    """

    def __init__(self, config: Config, frames: int | None, baseline: Baseline | None = None) -> None:
        check_memory(config)
        if baseline and frames is None and config.payload.file is None:
            frames = baseline.frames
        self.planned = planned_frames(config, frames)
        if baseline and frames not in (None, baseline.frames):
            raise InputError(f"the baseline has {baseline.frames} frames, not {frames}; leave the count of frames out")
        self._config, self._baseline, self._until_delivered = config, baseline, frames is None and self.planned
        self._summary, self._copies, self._played = Summary(config), Copies(config), check_played_file(config)

    def go(self, record: str | os.PathLike[str] | None, on_frame: Callable[[FrameResult], object] | None) -> None:
        """Start the radios, run the frames, and stop everything."""
        config = self._config
        with suppress(*[] if self.planned else [KeyboardInterrupt]), ExitStack() as stack:
            ports, recorder = stack.enter_context(open_ports(config)), None
            traffic = Traffic(link_settings(config), config.traffic, ports, received=config.payload.received)
            if record is not None:
                from testbed.recording import Recorder  # Slow to import.

                recorder = stack.enter_context(Recorder(Path(record), config))
            experiment = Experiment(config, stack.enter_context(local_fleet(config)), traffic=traffic)
            for note in ports.notes if ports else ():
                logging.getLogger("testbed").warning("%s", note)
            for result in experiment.run_frames(_numbers(experiment, self.planned)):
                if recorder:
                    recorder.write(result)
                self._summary.add(result.metrics)
                self._copies.add(result.metrics)
                if on_frame:
                    on_frame(result)
                if self._until_delivered and self._copies.finished:
                    break

    def figures(self, interrupted: bool = False) -> Figures:
        """Of the frames so far. A run that was cut short is not compared with the baseline."""
        figures = Figures(self._summary.as_dict(), files=self._copies.metrics())
        figures["failures"] += self._copies.failures()
        frames, warnings = figures["frames"], idle_keys(self._config)
        if played := self._played:
            figures["channel_file"] = played.summary()
            warnings += played.warnings
        figures["warnings"] += [{"text": text, "frames": frames["completed"]} for text in warnings]
        if interrupted and self.planned:
            figures["failures"].append(f"the run was interrupted after {frames['scheduled']} of {self.planned} frames")
        elif self._baseline:
            figures["baseline"] = self._baseline.compare(figures)
            figures["failures"] += regressions(figures["baseline"])
        return figures


def _numbers(experiment: Experiment, count: int | None) -> Iterator[int]:
    """A radio that goes down gets a while to come back, before the frames that need it are dropped."""
    down_since = None
    for number in itertools.islice(itertools.count(), count):
        while experiment.missing_radios():
            down_since = down_since or time.monotonic()
            if time.monotonic() - down_since > _RADIO_PATIENCE:
                break
            time.sleep(0.05)
        else:
            down_since = None
        yield number
