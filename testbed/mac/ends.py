"""One method's MAC, at the base station and at the users. The two meet through samples, grants and reports alone.

Each end makes an object for each frame. Until that is ended it has changed nothing that another frame reads, but for
taking packets from their queues. So a frame may be decoded on another thread while the next is sent, or be dropped.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from dsp.csi import ChannelEstimate
from dsp.interference.noise import NoiseProfile
from dsp.mimo.detection import detect
from testbed.frame.slots import DIRECTIONS, Direction, Part
from testbed.mac.blocks import Receiver, RecordedBlocks, Sender
from testbed.mac.grants import FrameGrants, Granting
from testbed.mac.messages import Grant, UserReport, Verdict
from testbed.mac.queues import End
from testbed.phy.data import DataCodec
from testbed.settings.link import LinkSettings

Recorded = Mapping[Direction, RecordedBlocks]
Verdicts = dict[Direction, list[Verdict]]

_BACKLOG_STEPS, _BACKLOG_LEVELS = 10, 256
"""A report of the backlog is one byte, with so many steps to each doubling."""


class _Mac:
    def __init__(self, settings: LinkSettings, end: End) -> None:
        self.settings, self.end = settings, end
        self.codecs = {way: DataCodec(settings.layout, way, settings.data[way]) for way in DIRECTIONS}


class StationMac(_Mac):
    """The base station's end, which grants both directions."""

    def __init__(self, settings: LinkSettings, end: End) -> None:
        super().__init__(settings, end)
        self.granting = {way: Granting(codec, settings.users, end) for way, codec in self.codecs.items()}

    def adaptive(self, direction: Direction) -> bool:
        """Whether a direction has any use for a predicted SINR."""
        return self.granting[direction].adaptation is not None

    def frame(self, turn: int, recorded: Recorded | None = None) -> "StationFrame":
        """Begin the method's frame number `turn`, or replay one."""
        return StationFrame(self, turn, recorded)


class UsersMac(_Mac):
    """The users' end. They are one batch for speed, but no user's row ever sees another's."""

    def frame(self, turn: int, recorded: Recorded | None = None) -> "UsersFrame":
        """Begin a frame, or replay one."""
        return UsersFrame(self, recorded)


class _Frame:
    def __init__(self, mac: _Mac, sending: Direction, receiving: Direction, recorded: Recorded | None) -> None:
        self._settings, self._end, self._codec = mac.settings, mac.end, mac.codecs[receiving]
        label = f"{mac.settings.seed} {sending}"
        self._sender = Sender(mac.codecs[sending], mac.end, label, recorded[sending] if recorded else None)
        self._receiver = Receiver(self._codec, mac.end, recorded[receiving] if recorded else None)
        self.sent, self.received = self._sender.sent, self._receiver.received


class StationFrame(_Frame):
    """One frame at the base station."""

    def __init__(self, mac: StationMac, turn: int, recorded: Recorded | None) -> None:
        super().__init__(mac, "downlink", "uplink", recorded)
        self._grants = {
            way: FrameGrants(mac.granting[way], turn, recorded[way] if recorded else None) for way in DIRECTIONS
        }
        self._reported: Mapping[int, int] = {}

    @property
    def full(self) -> bool:
        """Whether some user has more to send, or to get, than its slots took."""
        return any(grants.full for grants in self._grants.values())

    def take_backlog(self, reports: Mapping[int, int]) -> None:
        """The bytes that users say they have to send. One whose report was lost says it again in the next frame."""
        self._reported = reports

    def served(self, direction: Direction, connected: Collection[int], csi: ChannelEstimate | None) -> tuple[int, ...]:
        """The users of all the frame's slots in a direction, chosen at the first call. An idle user is never one."""
        grants = self._grants[direction]
        if grants.served is None:
            known = direction == "downlink" or self._end.full
            backlog = {user: self._end.backlog(user) for user in self._end.outboxes} if known else self._reported
            grants.choose(backlog, connected, csi)
        return grants.served or ()

    def grants(
        self,
        direction: Direction,
        part: Part,
        reachable: Mapping[int, float | None],
        ranks: Mapping[int, int] | None = None,
    ) -> tuple[Grant, ...]:
        """For the slots of a part.

        Args:
            reachable: the served users that can be reached, each with the SINR that is predicted for a stream, or None.
            ranks: the streams that users should have on the downlink, if not one. A block to repeat overrules that.
        """
        return self._grants[direction].grants(part, reachable, ranks or {})

    @property
    def ranks(self) -> Mapping[int, int]:
        """The streams that each user was granted on the downlink."""
        return self._grants["downlink"].ranks

    def send(self, part: Part, grants: Sequence[Grant], users: Sequence[int]) -> np.ndarray:
        """The (streams, symbols, F) grids of a part, user by user: the granted blocks, with their tones and pilots."""
        return self._sender.send(part, grants, {user: self.ranks.get(user, 1) for user in users})

    def receive(
        self,
        part: Part,
        grants: Sequence[Grant],
        grids: Mapping[int, np.ndarray],
        channel: np.ndarray,
        noise_var: float | np.ndarray,
    ) -> None:
        """Separate and decode the uplink, from each user's (N, symbols, F) grid and the (users, F, N) channel."""
        if not (heard := _heard(grants, grids)):
            return
        slots, method, detected = self._codec.slots(part), self._settings.processing.detector, []
        for number, together in itertools.groupby(heard, lambda grant: grant.slot):
            users = [grant.user for grant in together]
            detected.append(detect(grids[users[0]][:, slots[number].symbols], channel[users], noise_var, method))
        self._grants["uplink"].reports += self._receiver.decode(
            heard, *map(np.concatenate, zip(*detected, strict=True))
        )

    def take_reports(self, reports: Iterable[UserReport]) -> None:
        """The users' reports of downlink blocks."""
        self._grants["downlink"].reports += reports

    def end(self) -> Verdicts:
        """Close a frame that is complete. Returns what the users must hear of it."""
        verdicts = {way: grants.end() for way, grants in self._grants.items()}
        self._sender.close(verdicts["downlink"])
        self._receiver.close(verdicts["uplink"])
        return verdicts

    def drop(self) -> None:
        """Give the frame up: nothing of it has arrived, and its blocks go again as the same tries."""
        for grants in self._grants.values():
            grants.drop()


class UsersFrame(_Frame):
    """One frame at the users."""

    def __init__(self, mac: UsersMac, recorded: Recorded | None) -> None:
        super().__init__(mac, "uplink", "downlink", recorded)

    def backlog(self, synchronised: Collection[int]) -> dict[int, int]:
        """The reports of the users that have bytes to send, rounded up. Full buffers need none."""
        if self._end.full or "U" not in self._settings.layout.schedule:
            return {}
        users = [user for user in self._settings.users.wanting("uplink") if user in synchronised]
        return {user: _rounded_up(waiting) for user in users if (waiting := self._end.backlog(user))}

    def send(self, part: Part, grants: Sequence[Grant], users: Sequence[int]) -> np.ndarray:
        """The (users, symbols, F) grids of a part: the granted blocks, with their tones."""
        return self._sender.send(part, grants, dict.fromkeys(users, 1))

    def receive(
        self,
        part: Part,
        grants: Sequence[Grant],
        grids: Mapping[int, np.ndarray],
        noise: Mapping[int, NoiseProfile] | None = None,
    ) -> list[UserReport]:
        """Each user equalises its ([antennas,] symbols, F) grid from its precoded pilots, decodes it, and reports."""
        heard, slots, reports = _heard(grants, grids), self._codec.slots(part), []
        for rank in sorted({grant.mcs.rank for grant in heard}):
            batch = [grant for grant in heard if grant.mcs.rank == rank]
            blocks = [(grant.user, slots[grant.slot]) for grant in batch]
            reports += self._receiver.decode(batch, *self._codec.equalise(grids, blocks, rank, noise))
        return reports

    def end(self, verdicts: Verdicts) -> None:
        """Close a frame that is complete."""
        self._sender.close(verdicts["uplink"])
        self._receiver.close(verdicts["downlink"])


def _heard(grants: Sequence[Grant], grids: Mapping[int, np.ndarray]) -> list[Grant]:
    """The grants that a receiver can act on."""
    return [grant for grant in grants if grant.attempt and grant.user in grids]


def _rounded_up(backlog: float) -> int:
    level = min(math.ceil(_BACKLOG_STEPS * math.log2(backlog)), _BACKLOG_LEVELS - 1)
    return math.ceil(2 ** (level / _BACKLOG_STEPS))
