"""Carries the users' reports to the base station: rounded, counted, and now and then lost."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil
from statistics import fmean
from typing import NamedTuple

import numpy as np

from dsp.csi import CsiReport
from dsp.metrics import decibels
from dsp.mimo.quantisation import quantise
from testbed.mac.messages import UserReport
from testbed.settings.link import LinkSettings

_HEADER_BITS = 16
"""The report's own error and the user's noise, in dB, a byte each."""
_SINR_BITS, _SINR_STEP_DB, _LEAST_SINR_DB = 8, 0.25, -16.0
"""An acknowledgement has a bit for each block, and one SINR for all of them."""
_BACKLOG_BITS = 8


class Status(NamedTuple):
    """What a terminal reports once it is synchronised."""

    amplitude: float  # by which it scales all that it sends
    arrival: int  # how many samples late the downlink comes
    round_trip: int  # how many samples late its request came
    beacon_snr: float  # of one antenna; linear
    frequency: float = 0.0  # at which it hears the array's carrier, in cycles per sample


class FeedbackChannel:
    """The reports of one frame."""

    def __init__(self, settings: LinkSettings, frame: int) -> None:
        self._settings, self._frame, self._slots = settings, frame, 0
        self.bits = 0
        """Of all that was sent, whether it arrived or not."""
        self.lost = 0
        self.air_time = 0.0
        """Seconds that the uplink would take for them."""

    def carry(self, reports: Mapping[int, CsiReport]) -> dict[int, CsiReport]:
        """One slot's reports as they arrive. The probe is the lab's instrument, so its report costs nothing."""
        settings, arrived, sizes = self._settings, {}, Counter[int]()
        lost = self._draw_losses()
        for terminal, report in reports.items():
            if terminal == settings.probe:
                arrived[terminal] = report
                continue
            rounded = quantise(report.channel, settings.feedback.resolution)
            user = settings.layout.rows.user_of_port(terminal)  # One message holds all of a user's ports.
            sizes[user] += rounded.bits + _HEADER_BITS
            if not lost[user]:
                error_var = report.error_var + rounded.error_var
                arrived[terminal] = report._replace(channel=rounded.values, error_var=error_var)
        self._charge(list(sizes.values()), int(lost[list(sizes)].sum()))
        return arrived

    def acknowledge(self, reports: Sequence[UserReport]) -> list[UserReport]:
        """One burst's reports of downlink blocks as they arrive, a message from each user. Only HARQ pays for them."""
        if not self._settings.data["downlink"].ldpc:
            return list(reports)
        lost, messages, arrived = self._draw_losses(), defaultdict(list), []
        for report in reports:
            messages[report.user].append(report)
        for user, message in messages.items():
            sinr = _rounded_sinr(fmean(report.sinr for report in message))
            arrived += [] if lost[user] else [replace(report, sinr=sinr) for report in message]
        self._charge([len(message) + _SINR_BITS for message in messages.values()], int(lost[list(messages)].sum()))
        return arrived

    def carry_statuses(self, statuses: Mapping[int, Status]) -> dict[int, Status]:
        """The reports that end an access, as they arrive. Like its grants, they are not charged."""
        lost = self._losses(b"statuses", 0).repeat(self._settings.users.antennas)
        return {terminal: each for terminal, each in statuses.items() if terminal >= len(lost) or not lost[terminal]}

    def carry_backlog(self, backlog: Mapping[int, int]) -> dict[int, int]:
        """The bytes that users say they have to send, as those reports arrive."""
        if not backlog:
            return {}
        lost = self._losses(b"backlog", 0)
        self._charge([_BACKLOG_BITS] * len(backlog), int(lost[list(backlog)].sum()))
        return {user: waiting for user, waiting in backlog.items() if not lost[user]}

    def _draw_losses(self) -> np.ndarray:
        """(users,) whose next report is lost. A replay draws the same."""
        self._slots += 1
        return self._losses(b"reports", self._slots)

    def _losses(self, kind: bytes, count: int) -> np.ndarray:
        users, loss_rate = self._settings.users.count, self._settings.feedback.loss_rate
        if not loss_rate:
            return np.zeros(users, bool)
        return np.random.default_rng([self._settings.seed, *kind, self._frame, count]).random(users) < loss_rate

    def _charge(self, sizes: list[int], lost: int) -> None:
        self.lost += lost
        self.bits += sum(sizes)
        self.air_time += report_time(self._settings, len(sizes), max(sizes, default=0))


def _rounded_sinr(sinr: float) -> float:
    steps = np.clip(np.rint((decibels(sinr) - _LEAST_SINR_DB) / _SINR_STEP_DB), 0, 2**_SINR_BITS - 1)
    return float(10 ** ((_LEAST_SINR_DB + steps * _SINR_STEP_DB) / 10))


def report_time(settings: LinkSettings, users: int, bits: int) -> float:
    """Seconds in which so many users each send so many bits, as many at once as can send uplink data."""
    if not settings.feedback.spectral_efficiency:
        return 0.0
    layout = settings.layout
    at_once = 1 if layout.free_running else len(layout.receive)
    symbols = ceil(bits / (len(layout.data) * settings.feedback.spectral_efficiency))
    return ceil(users / at_once) * symbols * layout.ofdm.symbol_length / layout.sample_rate
