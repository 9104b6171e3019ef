"""Choosing users that can be served together."""

import numpy as np


def semi_orthogonal(channel: np.ndarray) -> np.ndarray:
    """Rank the users of a (users, F, antennas) channel: next comes the one with most power outside those before."""
    rest = channel.astype(complex)
    waiting, order = list(range(len(rest))), []
    while waiting:
        power = np.vecdot(rest, rest).real
        best = waiting.pop(int(np.argmax(power[waiting].sum(axis=-1))))
        order.append(best)
        rest -= rest[best] * (np.vecdot(rest[best], rest) / (power[best] + 1e-300))[..., None]
    return np.array(order, int)
