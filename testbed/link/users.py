"""The users' end of the link."""

from collections.abc import Mapping, Sequence

import numpy as np

from dsp.csi import CsiReport
from testbed.frame.slots import Part
from testbed.mac.ends import UsersFrame
from testbed.mac.feedback import Status
from testbed.mac.messages import Grant, UserReport
from testbed.mac.power_control import PowerControl
from testbed.phy.access import access
from testbed.phy.air import AirInterface, SyncState
from testbed.phy.band import Band
from testbed.phy.beam_sounding import measure_beams
from testbed.phy.pilots import probe_grid
from testbed.phy.sounding import measure_sounding
from testbed.settings.link import LinkSettings


class Terminals:
    """What the users, and the probe if it tracks drift, keep from frame to frame."""

    def __init__(self, settings: LinkSettings) -> None:
        self.settings, self.power = settings, PowerControl(settings.power, settings.users.count)
        self.sync: dict[int, SyncState] = {}


class Users:
    """The terminals in one frame. One that is not synchronised takes no part in it.

    They are processed as one batch for speed, but no user's row ever sees another's.
    """

    def __init__(self, terminals: Terminals, mac: UsersFrame, band: Band) -> None:
        self._band = band
        self._settings, self._layout = terminals.settings, terminals.settings.layout
        self._power, self.sync, self.mac = terminals.power, terminals.sync, mac

    @property
    def synchronised(self) -> list[int]:
        """The users that take part."""
        return [user for user in self._settings.users.active if user * self._layout.rows.antennas in self.sync]

    @property
    def not_synchronised(self) -> list[int]:
        """The terminals that need an access."""
        return [terminal for terminal in self._settings.terminals if terminal not in self.sync]

    def access(self, air: AirInterface, label: str, called: Sequence[int]) -> dict[int, Status]:
        """Some terminals synchronise afresh. Those that succeed report how they stand."""
        for terminal in called:
            self.sync.pop(terminal, None)
        self.sync |= (found := access(air, label, called, self._power.amplitude))
        return {
            k: Status(each.amplitude, each.arrival, each.round_trip, each.snr, each.frequency)
            for k, each in found.items()
        }

    def transmit(self, part: Part, grants: tuple[Grant, ...]) -> dict[int, np.ndarray]:
        """The (symbols, F) grid of each terminal: its pilots, and a user's granted data on its first antenna."""
        layout, rows, probe, users = self._layout, self._layout.rows, self._settings.probe, self.synchronised
        own, ports = self.mac.send(part, grants, users), rows.ports_of(users)
        if rows.antennas > 1:
            data, own = own, layout.empty_grid(part.slots, len(ports))
            own[:: rows.antennas] = data
        for symbols in layout.where(part.slots, "P"):
            own[:, symbols] = layout.pilots.grid(ports)
        grids = dict(zip(ports, own, strict=True))
        if "L" in part.slots and probe is not None and probe in self.sync:
            grids[probe] = probe_grid(layout, part.slots)
        return grids

    def report_sounding(self, part: Part, received: Mapping[int, np.ndarray]) -> dict[int, CsiReport]:
        """Each terminal measures its channel from every antenna, in the C slot of its (symbols, F) grid."""
        first = self._layout.where(part.slots, "C")[0].start
        grids = self._band.undisturbed(received)
        return measure_sounding(self._layout, {terminal: grid[first:] for terminal, grid in grids.items()})

    def report_beams(self, received: Mapping[int, np.ndarray], beamed: Sequence[int]) -> dict[int, CsiReport]:
        """Each user measures its gain from the beam of every user that the base station said it would serve."""
        return measure_beams(self._layout, len(beamed), received)

    def decode(self, part: Part, received: Mapping[int, np.ndarray], grants: tuple[Grant, ...]) -> list[UserReport]:
        """Each user equalises its ports' (symbols, F) grids from its own precoded pilots, decodes, and reports."""
        rows, noise = self._layout.rows, self._band.coloured()
        if rows.antennas > 1:
            ports = {rows.user_of_port(own[0]): own for own in rows.together(received)}
            received = {user: np.stack([received[port] for port in own]) for user, own in ports.items()}
        return self.mac.receive(part, grants, received, noise)
