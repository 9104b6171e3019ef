"""The users' side of a frame."""

from collections.abc import Mapping

import numpy as np

from dsp.modem.equalisation import equalise
from testbed.config.schedule import Part
from testbed.link.pilots import probe_grid
from testbed.link.state import Frame
from testbed.link.streams import Sent


class Users:
    """The users, and the probe if it tracks drift. One without a lock on the beacon sits the frame out."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._probe = frame, frame.config.users.count
        self.terminals = [*frame.config.users.active, *([self._probe] if frame.config.tracks_drift else [])]

    def encode(self, part: Part, served: tuple[int, ...]) -> list[Sent]:
        """The data of each U slot."""
        return self._frame.streams["uplink"].encode(self._frame.result.metrics.frame, part, served)

    def send(self, part: Part, data: list[Sent]) -> dict[int, np.ndarray]:
        """Send pilots and data. Returns the (N, symbols, F) grid in which each terminal reached the array."""
        layout, locks = self._frame.layout, self._frame.memory.locks
        users = [user for user in self._frame.config.users.active if user in locks]
        own = layout.empty_grid(part.slots, len(users))
        for place in layout.where(part.slots, "P"):
            own[:, place] = layout.pilots.grid(users)
        grids = dict(zip(users, own, strict=True))
        for sent in data:
            for user in grids.keys() & sent.users:
                grids[user][sent.place] = sent.symbols[sent.users.index(user)]
        if "L" in part.slots and self._probe in locks:
            grids[self._probe] = probe_grid(layout, part.slots)
        return self._frame.air.uplink(part.label, part.slots, grids) if grids else {}

    def equalise(self, heard: Mapping[int, np.ndarray], data: list[Sent]) -> None:
        """Each user equalises its (symbols, F) grid from its own precoded pilots, and decodes it."""
        frame = self._frame
        for sent in data:
            rows, equalised = sent.rows(heard), None
            if rows:
                grid = np.stack([heard[sent.users[row]][sent.place] for row in rows])
                equalised = equalise(grid, sent.pilots[rows], frame.layout.subcarriers)
            frame.result.downlink_blocks += frame.streams["downlink"].decode(sent, rows, equalised)
