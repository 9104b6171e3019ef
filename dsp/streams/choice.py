"""The base station's side: the channel that each stream meets, and how many streams a user is sent."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsp.csi import ChannelEstimate
from dsp.mimo.error import predicted_sinr
from dsp.mimo.selectivity import few_subcarriers
from dsp.streams.rows import StreamMap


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
    ceiling: float = np.inf,
) -> list[int]:
    """Every user's rank, which is 0 unless it is among `users`, for an estimate with a row for each stream.

    Each of those has one stream. Further ones are tried from the strongest down, and kept if the predicted sum rate
    rises, up to `most` streams in all. `precoder` gives the weights as they would be sent, with their powers, and
    `ceiling` is the SINR above which no scheme carries more.
    """
    few = few_subcarriers(csi.channel.shape[1])
    sounded = csi.sounded and replace(csi.sounded, beams=np.ascontiguousarray(csi.sounded.beams[:, few]))
    csi = replace(csi, channel=np.ascontiguousarray(csi.channel[:, few]), sounded=sounded)

    def sum_rate(ranks: list[int]) -> float:
        served = csi.of(rows.streams_of(users, ranks))
        return float(np.log1p(np.minimum(predicted_sinr(served, precoder(served)), ceiling)).sum())

    ranks = [int(user in users) for user in range(rows.users)]
    strength = np.sum(np.abs(csi.channel) ** 2, axis=(1, 2))
    further = sorted(set(rows.streams_of(users)) - set(rows.streams_of(users, ranks)), key=lambda row: -strength[row])
    best = sum_rate(ranks) if further else 0.0
    for user in map(rows.user_of_stream, further):
        tried = [rank + (each == user) for each, rank in enumerate(ranks)]
        if sum(tried) <= most and (rate := sum_rate(tried)) > best:
            ranks, best = tried, rate
    return ranks
