"""What the base station reads from the uplink's grids, and what it expects of the uplink."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dsp.array.calibration import Calibration
from dsp.csi import ChannelEstimate, PilotEstimate
from dsp.delay import bulk_delay
from dsp.interference.noise import NoiseProfile
from dsp.metrics import effective_sinr
from dsp.mimo.detection import detect
from dsp.streams.rows import StreamMap
from testbed.frame.layout import Layout
from testbed.phy.pilots import read_pilots, uplink_noise

_FEWEST_SUBCARRIERS = 4
"""That a request must share with the pilots to be a look at the channel."""


def at_antennas(received: dict[int, np.ndarray], chains: Calibration | None) -> dict[int, np.ndarray]:
    """Each user's (N, symbols, F) grid as the receivers saw it -> as it was at the antennas."""
    if chains is None:
        return received
    distinct = {id(grid): grid for grid in received.values()}  # Users that send together share one grid.
    turned = {key: chains.to_air(grid.transpose(1, 2, 0)).transpose(2, 0, 1) for key, grid in distinct.items()}
    return {user: turned[id(grid)] for user, grid in received.items()}


def requests_at_antennas(
    layout: Layout, requests: Sequence[PilotEstimate], chains: Calibration | None
) -> list[PilotEstimate]:
    """The same for the users' access requests."""
    own = (each.of(range(layout.ports)) for each in requests if len(each.subcarriers) >= _FEWEST_SUBCARRIERS)
    combs = [each for each in own if each.users.size]
    if chains is None or not combs:
        return combs
    inverse = 1 / chains.receive[np.searchsorted(layout.subcarriers, combs[0].subcarriers)]
    power = float(np.mean(np.abs(inverse) ** 2))
    return [replace(each, channel=each.channel * inverse, error_var=each.error_var * power) for each in combs]


def read_uplink(
    layout: Layout, slots: str, received: Mapping[int, np.ndarray], times: Mapping[int, float], profile: NoiseProfile
) -> tuple[float, list[PilotEstimate]]:
    """The noise variance in the users' (N, symbols, F) grids, and any pilots, each with the time of its own burst."""
    noise_var = uplink_noise(layout, slots, next(iter(received.values())), profile)
    bursts: dict[float, dict[int, np.ndarray]] = defaultdict(dict)
    for user, grid in received.items() if "P" in slots else ():
        bursts[times[user]][user] = grid
    return noise_var, [
        comb for time, own in bursts.items() for comb in read_pilots(layout, slots, own, noise_var, time, profile)
    ]


def data_ports(csi: ChannelEstimate, rows: StreamMap) -> ChannelEstimate:
    """Each user's first port, from which it sends its data."""
    return csi if rows.antennas == 1 else csi.of(range(0, rows.ports, rows.antennas))


def off_time(layout: Layout, uplink: ChannelEstimate) -> list[int]:
    """The ports whose pilots came more than a cyclic prefix early or late, so that their clocks must have jumped."""
    samples = bulk_delay(uplink.channel.mT, layout.subcarriers) * layout.ofdm.fft_size
    return np.flatnonzero(np.abs(samples) > layout.ofdm.cyclic_prefix).tolist()


def predict_uplink_sinr(csi: ChannelEstimate | None, users: Sequence[int], detector: str) -> dict[int, float | None]:
    """After the detector, if `users` send together; linear, and None for one whose channel is not known."""
    predicted: dict[int, float | None] = dict.fromkeys(users)
    with_csi = [user for user in users if csi and csi.channel[user].any()]
    if csi is None or not with_csi:
        return predicted
    csi = csi.of(with_csi)
    nothing = np.zeros((csi.channel.shape[2], 1, csi.channel.shape[1]), np.complex64)
    # What the estimate misses of each user's channel reaches the detector as noise.
    _, error_var = detect(nothing, csi.channel, csi.noise_var + float(csi.error_var.mean(axis=1).sum()), detector)
    return predicted | dict(zip(with_csi, effective_sinr(1 / np.maximum(error_var, 1e-15)).tolist(), strict=True))
