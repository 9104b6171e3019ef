"""Asks a scheduler, built in or a user's own, whom to serve, and keeps it informed."""

import inspect
import operator
from collections.abc import Collection, Mapping, Sequence

from dsp.csi import ChannelEstimate
from testbed import plugins
from testbed.frame.slots import Direction
from testbed.mac.messages import UserReport
from testbed.settings.users import UserSettings


class Serving:
    """One direction's scheduler."""

    def __init__(self, settings: UserSettings, direction: Direction) -> None:
        self._name, self._streams = settings.scheduler, settings.together(direction)
        make = plugins.find("scheduler", self._name)
        with plugins.blamed_on("scheduler", self._name):
            self._scheduler = make(streams=self._streams) if "streams" in inspect.signature(make).parameters else make()
            self._sees_backlog = "backlog" in inspect.signature(self._scheduler.schedule).parameters

    def choose(
        self, turn: int, backlog: Mapping[int, float], connected: Collection[int], csi: ChannelEstimate | None
    ) -> tuple[int, ...]:
        """Of the users that have a `backlog`, in bytes.

        Those that are not `connected` come last, so they are due, and counted as lost, only if there is room.
        """
        if not (candidates := tuple(backlog)):
            return ()
        with plugins.blamed_on("scheduler", self._name):
            extra = {"backlog": dict(backlog)} if self._sees_backlog else {}
            ranked = list(map(operator.index, self._scheduler.schedule(turn, candidates, csi, **extra)))
            if len(set(ranked)) < len(ranked) or not set(ranked) <= set(candidates):
                raise ValueError(f"it returned {ranked!s:.80} for the candidates {candidates!s:.80}")
        return tuple(sorted(sorted(ranked, key=lambda user: user not in connected)[: self._streams]))

    def update(self, served: Sequence[int], reports: Sequence[UserReport]) -> None:
        """Hand a frame's reports to the scheduler. A served user of whom there is none got nothing."""
        reported = {report.user for report in reports}
        silent = [UserReport(user, False, 0.0) for user in served if user not in reported]
        with plugins.blamed_on("scheduler", self._name):
            self._scheduler.update([*reports, *silent])
