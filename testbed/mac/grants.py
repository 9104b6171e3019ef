"""Gives each served user a scheme and a block for each data slot, and learns from how those went."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

from dsp.csi import ChannelEstimate
from testbed.errors import InputError
from testbed.frame.slots import Part
from testbed.mac.adaptation import LinkAdaptation, Outcome
from testbed.mac.blocks import RecordedBlocks
from testbed.mac.harq import Repeats
from testbed.mac.mcs import MCS_TABLE
from testbed.mac.messages import Grant, UserReport, Verdict
from testbed.mac.queues import End
from testbed.mac.segments import BLOCK_OVERHEAD
from testbed.mac.serving import Serving
from testbed.phy.data import MAX_RANK, DataCodec, Mcs
from testbed.settings.users import UserSettings

_PATIENCE = 32
"""A user's turns for which HARQ holds its blocks while it cannot be served."""


def schemes(codec: DataCodec, packets: bool) -> list[Mcs]:
    """Those that a direction may use, from the slowest: the fixed one, or all of the table that fit in a slot."""
    wanted = [codec.fixed_mcs] if codec.fixed_mcs else MCS_TABLE
    if fitting := [mcs for mcs in wanted if codec.fits(mcs) and codec.payload_bytes(mcs) > packets * BLOCK_OVERHEAD]:
        return fitting
    purpose = "to carry a file or packets" if packets else "for any scheme"
    raise InputError(f"a {codec.direction} slot is too small {purpose}. Raise frame.data_symbols.")


class Granting:
    """One method's scheduler, link adaptation and HARQ in one direction."""

    def __init__(self, codec: DataCodec, users: UserSettings, end: End) -> None:
        self.codec, self.schemes = codec, schemes(codec, end.packets)
        ranks = range(1, MAX_RANK + 1)
        self.rows = {replace(mcs, rank=rank): row for row, mcs in enumerate(self.schemes) for rank in ranks}
        self.serving, self.processes = Serving(users, codec.direction), end.processes[codec.direction]
        self.repeats = {user: Repeats() for user in users.wanting(codec.direction)}
        self.patience = _PATIENCE * users.turns
        self.adaptation = None
        if not codec.fixed_mcs:
            self.adaptation = LinkAdaptation([MCS_TABLE[mcs] for mcs in self.schemes], codec.settings.bler_target)


class FrameGrants:
    """What a `Granting` decides in one frame. A replay decides nothing, as its samples hold the `recorded` blocks."""

    def __init__(self, granting: Granting, turn: int, recorded: RecordedBlocks | None) -> None:
        self._granting, self._codec, self._turn, self._recorded = granting, granting.codec, turn, recorded
        self.served = None if recorded is None else tuple(sorted({grant.user for grant in recorded}))
        """None until they are chosen."""
        self.ranks = {grant.user: grant.mcs.rank for grant in recorded or ()}
        """Each served user has one rank in a frame, from its first grant on."""
        self.reports: list[UserReport] = []
        self.full = False
        """Whether a user had enough for every slot of a part."""
        self._unsent: dict[int, float] = {}
        """Bytes of each user's backlog that have no block yet."""
        self._predicted_sinr: dict[int, float | None] = {}
        self._tries: dict[int, list[Grant]] = defaultdict(list)

    def choose(self, backlog: Mapping[int, float], connected: Collection[int], csi: ChannelEstimate | None) -> None:
        """Choose whom to serve, among the users that have a `backlog` of bytes or a block to repeat."""
        repeats = self._granting.repeats
        self._unsent = {user: backlog.get(user, 0) for user in repeats if backlog.get(user) or repeats[user].rank}
        self.served = self._granting.serving.choose(self._turn, self._unsent, connected, csi)

    def grants(self, part: Part, reachable: Mapping[int, float | None], ranks: Mapping[int, int]) -> tuple[Grant, ...]:
        """For the slots of a part. The served users that can be reached come with any predicted SINR."""
        slots = self._codec.slots(part)
        if self._recorded is not None:
            return tuple(grant for grant in self._recorded if grant.slot in slots)
        if not slots:
            return ()
        self._predicted_sinr |= reachable
        for user in self.served or ():
            self.ranks.setdefault(user, self._granting.repeats[user].rank or ranks.get(user, 1))
        chosen = {user: self._scheme(user, reachable.get(user)) for user in self.served or ()}
        grants = [self._grant(user, slot, mcs, user in reachable) for slot in slots for user, mcs in chosen.items()]
        self.full |= any(self._unsent[user] > 0 for user in chosen)
        return tuple(grant for grant in grants if grant)

    def end(self) -> list[Verdict]:
        """Act on the frame's reports."""
        if self._recorded is not None:
            return []
        granting, verdicts, outcomes = self._granting, [], []
        granting.serving.update(self.served or (), self.reports)
        for user, tries in self._tries.items():
            own = [report for report in self.reports if report.user == user]
            answers = {report.process: report.acknowledged for report in own}
            for grant in tries:
                if (answer := answers.get(grant.process)) or grant.attempt >= self._codec.settings.tries:
                    verdicts.append(self._close(grant, bool(answer)))
                else:
                    granting.repeats[user].retry(grant, refused=answer is not None and not _wiped_out(grant, own))
            if own and granting.adaptation:
                answered = [grant for grant in tries if grant.attempt == 1 and grant.process in answers]
                first_tries = [(granting.rows[grant.mcs], answers[grant.process]) for grant in answered]
                sinr = sum(report.sinr for report in own) / len(own)
                outcomes.append(Outcome(user, self._predicted_sinr[user], sinr, first_tries))
        if granting.adaptation:
            granting.adaptation.update(outcomes)
        abandoned = [grant for repeats in granting.repeats.values() for grant in repeats.abandon(granting.patience)]
        self._tries.clear()
        return verdicts + [self._close(grant, False) for grant in abandoned]

    def drop(self) -> None:
        """Keep the frame's tries for a later one."""
        for user, tries in self._tries.items():
            for grant in tries:
                self._granting.repeats[user].put_back(grant)
        self._tries.clear()

    def _scheme(self, user: int, predicted_sinr: float | None) -> Mcs:
        adaptation = self._granting.adaptation
        mcs = self._granting.schemes[adaptation.choose(user, predicted_sinr) if adaptation else 0]
        return Mcs(mcs.bits_per_symbol, mcs.code_rate, self.ranks[user])

    def _grant(self, user: int, slot: int, mcs: Mcs, reachable: bool) -> Grant | None:
        """A repeat goes ahead of new data."""
        if reachable and (repeats := self._granting.repeats[user]).rank == mcs.rank:
            grant = repeats.take(slot)
        elif self._unsent[user] > 0:
            size = self._codec.payload_bytes(mcs)
            self._unsent[user] -= size - BLOCK_OVERHEAD
            if not reachable:
                return Grant(user, slot, mcs, attempt=0)
            grant = self._granting.processes[user].open(user, slot, mcs, size)
        else:
            return None
        self._tries[user].append(grant)
        return grant

    def _close(self, grant: Grant, acknowledged: bool) -> Verdict:
        self._granting.processes[grant.user].close(grant)
        return Verdict(grant.user, grant.offset, self._codec.payload_bytes(grant.mcs), acknowledged)


def _wiped_out(grant: Grant, reports: list[UserReport]) -> bool:
    """Whether a first try brought under half of its block, as under a burst of interference.

    Its version must then go again, since the next cannot be decoded alone.
    """
    sinr = next(report.sinr for report in reports if report.process == grant.process)
    return grant.attempt == 1 and math.log2(1 + sinr) < grant.mcs.efficiency / 2
