"""Turns a scheduler's ranking into the users that are served, and keeps it informed."""

import inspect
import operator
from collections.abc import Collection, Iterable

from dsp.csi import ChannelEstimate
from testbed import plugins
from testbed.frame.slots import Direction
from testbed.mac.messages import UserReport
from testbed.settings.users import UserSettings


class Scheduling:
    """One direction's users. They are chosen once in a frame, for all of its data slots."""

    def __init__(self, settings: UserSettings, direction: Direction) -> None:
        self._name = settings.scheduler
        self._candidates, self._streams = settings.wanting(direction), settings.together(direction)
        make = plugins.find("scheduler", self._name)
        with plugins.blamed_on("scheduler", self._name):
            self._scheduler = make(streams=self._streams) if "streams" in inspect.signature(make).parameters else make()
        self.begin_frame(0, None)

    def begin_frame(self, frame: int, served: Iterable[int] | None) -> None:
        """`served` overrules the scheduler, as a replay must."""
        self._frame = frame
        self._served = None if served is None else tuple(served)
        self.reports: list[UserReport] = []

    def served(self, connected: Collection[int], csi: ChannelEstimate | None) -> tuple[int, ...]:
        """Users that are not `connected` come last, so they are due, and counted as lost, only if there is room."""
        if self._served is None:
            ranked = sorted(self._ranking(csi), key=lambda user: user not in connected)
            self._served = tuple(sorted(ranked[: self._streams]))
        return self._served

    def take_reports(self, reports: Iterable[UserReport]) -> None:
        """Note how some blocks went."""
        self.reports += reports

    def end_frame(self) -> None:
        """Hand the frame's reports to the scheduler. A served user of whom there is none got nothing."""
        reported = {report.user for report in self.reports}
        silent = [UserReport(user, False, 0.0) for user in self._served or () if user not in reported]
        with plugins.blamed_on("scheduler", self._name):
            self._scheduler.update([*self.reports, *silent])

    def _ranking(self, csi: ChannelEstimate | None) -> list[int]:
        if not self._candidates:
            return []
        with plugins.blamed_on("scheduler", self._name):
            ranked = list(map(operator.index, self._scheduler.schedule(self._frame, self._candidates, csi)))
            if len(set(ranked)) < len(ranked) or not set(ranked) <= set(self._candidates):
                raise ValueError(f"it returned {ranked!s:.80} for the candidates {self._candidates!s:.80}")
        return ranked
