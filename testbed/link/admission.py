"""What the base station knows of each terminal's synchronisation: from requests, reports and their absence alone."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from dsp.csi import PilotEstimate
from dsp.motion.alignment import mean_power
from testbed.frame.slots import Direction
from testbed.mac.feedback import Status
from testbed.settings.link import LinkSettings

_FAILED_FRAMES = 2
"""In a row, with no sign of an intact block, after which a terminal is called to the next access."""
_FADING_DB = 2.5
"""By how much one user's SNRs differ by chance, since the beacon's few antennas are not the receivers."""
_CLEAREST_BEACON_DB = 30.0
"""Above this, what a terminal takes for noise may be the flaws of the signal."""
_MEMORY = 0.25


class Admission:
    """A terminal whose request was heard counts as connected, though it may have missed the acknowledgement."""

    def __init__(self, settings: LinkSettings) -> None:
        self._terminals, self._layout = settings.terminals, settings.layout
        self.connected: frozenset[int] = frozenset()
        self.users: frozenset[int] = frozenset()
        """Those whose ports are connected."""
        self._statuses: dict[int, Status] = {}
        self._failed_frames: Counter[int] = Counter()
        self._excess_db: dict[int, float] = {}
        """Each user's SNR on the downlink over that on the uplink, as measured."""
        self.downlink_power = np.ones(settings.layout.ports)
        """(ports,) factors that take each port's pilots to the SNR that its downlink has."""

    def call(self, everyone: bool) -> list[int]:
        """Who takes part in an access: everyone, or only those who seem to have lost touch."""
        failing = {terminal for terminal, frames in self._failed_frames.items() if frames >= _FAILED_FRAMES}
        return [each for each in self._terminals if everyone or each in failing or each not in self.connected]

    def admit(self, called: Collection[int], requests: Sequence[PilotEstimate], statuses: Mapping[int, Status]) -> None:
        """Take the requests that were heard, and the reports that arrived after their acknowledgements."""
        heard = {terminal for each in requests for terminal in each.users.tolist()}
        rows = self._layout.rows
        self.connected = self.connected.difference(called).union(
            *(own for own in rows.together(called) if heard.intersection(own))
        )
        self.users = frozenset(rows.user_of_port(port) for port in self.connected if port < rows.ports)
        self._failed_frames -= Counter({terminal: self._failed_frames[terminal] for terminal in called})
        self._statuses |= statuses
        by_user: dict[int, list[tuple[float, float]]] = defaultdict(list)
        for each in requests:
            snrs = (mean_power(each.channel) - each.error_var) / (each.noise_var + 1e-30)
            for port, snr in zip(each.users.tolist(), snrs.tolist(), strict=True):
                if (status := statuses.get(port)) and port < rows.ports and snr > 0:
                    by_user[rows.user_of_port(port)].append((snr / status.amplitude**2, status.beacon_snr))
        for user, ports in by_user.items():
            self._compare(user, *max(ports))  # A weak antenna's two SNRs are mostly noise.
        amplitudes = [self._statuses[k].amplitude if k in self._statuses else 1 for k in range(rows.ports)]
        self.downlink_power = 10 ** (self._clear_excess_db().repeat(rows.antennas) / 10) / np.square(amplitudes)

    def note(self, served: Iterable[int], intact: Collection[int]) -> None:
        """End a frame in which some users were served, and some were known to get or send a block intact."""
        for user in served:
            for port in self._layout.rows.ports_of([user]):
                self._failed_frames[port] = 0 if user in intact else self._failed_frames[port] + 1

    def margin(self, direction: Direction, terminals: Iterable[int]) -> int:
        """Samples of silence that a burst needs for some terminals. The prefix leaves room for late paths."""
        layout, statuses = self._layout, [self._statuses.get(terminal) for terminal in terminals]
        if not layout.tight_margins:
            return layout.margin
        offsets = (
            abs(each.arrival - each.round_trip * (direction == "uplink")) if each else layout.margin
            for each in statuses
        )
        return min(layout.margin, max(offsets, default=0) + layout.ofdm.cyclic_prefix)

    def _compare(self, user: int, uplink_snr: float, beacon_snr: float) -> None:
        uplink_db, beacon_db = 10 * np.log10([uplink_snr, beacon_snr + 1e-12])
        excess_db = beacon_db - uplink_db if beacon_db < _CLEAREST_BEACON_DB else max(beacon_db - uplink_db, 0)
        earlier_db = self._excess_db.get(user, excess_db)
        self._excess_db[user] = earlier_db + _MEMORY * (excess_db - earlier_db)

    def _clear_excess_db(self) -> np.ndarray:
        """(users,) what stands out from the fading: in all users' mean, or in one user's difference from that."""
        excess_db, users = np.zeros(self._layout.rows.users), list(self._excess_db)
        if users:
            measured = np.array(list(self._excess_db.values()))
            common = float(np.median(measured))
            excess_db += common * (abs(common) > 3 * _FADING_DB / len(users) ** 0.5)
            own = np.abs(measured - common) > 3 * _FADING_DB
            excess_db[users] = np.where(own, measured, excess_db[users])
        return excess_db.round()
