"""Gives each served user a scheme and a block for each data slot."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from testbed.errors import InputError
from testbed.frame.slots import Part
from testbed.mac.adaptation import LinkAdaptation, Outcome
from testbed.mac.harq_streams import HarqReceiver, HarqScheduler
from testbed.mac.mcs import MCS_TABLE
from testbed.mac.messages import Grant, UserReport
from testbed.phy.data import DataCodec, Mcs


def schemes(codec: DataCodec) -> list[Mcs]:
    """Those that a direction may use, from the slowest: the fixed one, or all of the table that fit in a slot."""
    if fixed := codec.fixed_mcs:
        return [fixed]
    fitting = [mcs for mcs in MCS_TABLE if codec.fits(mcs)]
    if not fitting:
        raise InputError(f"a {codec.direction} slot is too small for any scheme. Raise frame.data_symbols.")
    return fitting


@dataclass
class StreamState:
    """What outlives a dropped frame, in one direction. Each end is handed its own part only."""

    adaptation: LinkAdaptation | None
    schedulers: dict[int, HarqScheduler] = field(default_factory=lambda: defaultdict(HarqScheduler))
    receivers: dict[int, HarqReceiver] = field(default_factory=lambda: defaultdict(HarqReceiver))


def new_stream_state(codec: DataCodec) -> StreamState:
    """Before the first frame."""
    if codec.fixed_mcs:
        return StreamState(None)
    return StreamState(LinkAdaptation([MCS_TABLE[mcs] for mcs in schemes(codec)], codec.settings.bler_target))


class Granting:
    """One direction's link adaptation and HARQ, as the base station runs them."""

    def __init__(self, codec: DataCodec, adaptation: LinkAdaptation | None, harq: Mapping[int, HarqScheduler]) -> None:
        self._codec, self._schemes = codec, schemes(codec)
        self._adaptation, self._harq = adaptation, harq
        self.begin_frame(None)

    @property
    def adaptive(self) -> bool:
        """Whether it has any use for a predicted SINR."""
        return self._adaptation is not None

    def begin_frame(self, recorded: Sequence[Grant] | None) -> None:
        """A replay gives the `recorded` grants, since its samples hold the blocks that those asked for."""
        self._recorded = recorded if self._codec.settings.ldpc else None
        self._grants: list[Grant] = []
        self._predicted_sinr: dict[int, float | None] = {}

    def grants(self, part: Part, users: Sequence[int], reachable: Mapping[int, float | None]) -> tuple[Grant, ...]:
        """For each slot of a part and each of `users`. Those that can be reached come with any predicted SINR."""
        slots = [slot.number for slot in self._codec.slots(part)]
        if self._recorded is not None:
            return tuple(grant for grant in self._recorded if grant.slot in slots)
        if not self._codec.settings.ldpc:
            return tuple(Grant(user, slot, self._schemes[0]) for slot in slots for user in users)
        if not slots:
            return ()
        self._predicted_sinr |= reachable
        rows = {user: self._adaptation.choose(user, reachable.get(user)) if self._adaptation else 0 for user in users}
        grants = tuple(
            self._harq[user].grant(user, slot, self._schemes[rows[user]], self._codec)
            if user in reachable
            else Grant(user, slot, self._schemes[rows[user]], attempt=0)
            for slot in slots
            for user in users
        )
        self._grants += grants
        return grants

    def end_frame(self, reports: Sequence[UserReport]) -> None:
        """Take all the reports that came in a frame."""
        outcomes = []
        for user, predicted_sinr in self._predicted_sinr.items():
            own = [report for report in reports if report.user == user]
            answers = {report.process: report.acknowledged for report in own}
            self._harq[user].settle(answers, self._codec.settings.max_tries, self._codec)
            first_tries = [
                (self._schemes.index(grant.mcs), answers[grant.process])
                for grant in self._grants
                if grant.user == user and grant.attempt == 1 and grant.process in answers
            ]
            if own:
                outcomes.append(Outcome(user, predicted_sinr, sum(each.sinr for each in own) / len(own), first_tries))
        if self._adaptation:
            self._adaptation.update(outcomes)
