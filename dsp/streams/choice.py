"""The base station's side: the channel that each stream meets, and how many streams a user is sent."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsp.csi import ChannelEstimate
from dsp.mimo.error import few_subcarriers, predicted_sinr
from dsp.streams.rows import StreamMap

_LEAST_OVER_ERROR = 1.5
"""A stream's channel whose power is not this many times its error's may be nothing but that error."""


def stream_channels(csi: ChannelEstimate, rows: StreamMap) -> ChannelEstimate:
    """An estimate with a row for each port -> one with a row for each stream, which any precoder can take.

    Stream s of a user with the (antennas, M) channel H meets u_s^H H, where u_s is the s-th strongest eigenvector of
    H H^H, averaged over the band. The user finds that combination by itself, since the others' streams are nulled in
    it. One u_s for the whole band keeps a stream's channel as short in delay as a port's.

    Source: Boccardi and Huang, "A near-optimum technique using linear precoding for the MIMO broadcast channel", 2007.
    """
    if rows.antennas == 1:
        return csi
    users, (_, subcarriers, antennas) = rows.users, csi.channel.shape
    own = csi.channel.reshape(users, rows.antennas, -1)
    combiners = np.linalg.eigh(own @ own.conj().mT)[1][..., ::-1][..., : rows.layers].conj().mT
    shares = np.abs(combiners) ** 2
    error_var = shares @ np.broadcast_to(csi.error_var, (rows.ports, antennas)).reshape(users, rows.antennas, antennas)
    basis, sounded = csi.error_basis, csi.sounded
    if basis is not None:  # The ports' errors are taken as independent, so each keeps its own rows.
        basis = combiners[..., None] * basis.reshape(users, 1, rows.antennas, -1)
        basis = basis.reshape(rows.streams, -1, antennas)
    if sounded is not None:
        sounded = replace(sounded, error_var=sounded.error_var.reshape(users, -1).max(axis=1).repeat(rows.layers))
    channel = (combiners @ own).reshape(rows.streams, subcarriers, antennas)
    return replace(csi, channel=channel, error_var=error_var.reshape(-1, antennas), error_basis=basis, sounded=sounded)


def choose_ranks(
    csi: ChannelEstimate,
    rows: StreamMap,
    users: Sequence[int],
    precoder: Callable[[ChannelEstimate], np.ndarray],
    most: int,
) -> dict[int, int]:
    """The rank of each of `users`, for an estimate with a row for each stream.

    Each has one stream. Further ones are tried from the strongest down, and kept if the predicted sum rate rises, up
    to `most` streams in all. `precoder` gives the weights as they would be sent, with their powers.
    """
    few = few_subcarriers(csi.channel.shape[1])
    sounded = csi.sounded and replace(csi.sounded, beams=np.ascontiguousarray(csi.sounded.beams[:, few]))
    csi = replace(csi, channel=np.ascontiguousarray(csi.channel[:, few]), sounded=sounded)

    def sum_rate(ranks: dict[int, int]) -> float:
        served = csi.of(rows.streams_of(users, ranks))
        return float(np.log1p(predicted_sinr(served, precoder(served))).sum())

    ranks = dict.fromkeys(users, 1)
    strength = np.mean(np.abs(csi.channel) ** 2, axis=(1, 2))
    known = strength > _LEAST_OVER_ERROR * np.broadcast_to(csi.error_var, csi.channel.shape[::2]).mean(axis=1)
    further = [row for row in rows.streams_of(users) if row % rows.layers and known[row]]
    best = sum_rate(ranks) if further else 0.0
    for user in map(rows.user_of_stream, sorted(further, key=lambda row: -strength[row])):
        tried = ranks | {user: ranks[user] + 1}
        if sum(tried.values()) <= most and (rate := sum_rate(tried)) > best:
            ranks, best = tried, rate
    return ranks
