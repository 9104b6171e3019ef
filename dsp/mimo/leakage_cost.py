"""What leakage to each user costs in rate, as weighted MMSE counts it (Shi, Razaviyayn, Luo and He, 2011)."""

import numpy as np

from dsp.compiled import kernel
from dsp.mimo.error import few_subcarriers
from dsp.mimo.inversion import invert_hermitian

_ROUNDS = 2
_LEAST_COST = 0.01
"""Against the mean. It keeps any user from being given up altogether."""
_UNEVEN = 10.0
"""Of two users' mean errors. A walker who is well predicted at the two-way antennas alone is that far from the rest."""
LEAST_LOADING = 1e-10
"""Of the channel's mean power. It keeps a perfect, noiseless estimate invertible."""


def leakage_costs(channel: np.ndarray, error_var: np.ndarray, noise_var: float) -> np.ndarray:
    """(K,) factors with a mean of about 1, for a (K, F, M) estimate with a (K, M) error.

    They hardly vary across the band, so a few subcarriers give them. They are all 1 unless some user's error outweighs
    the noise even where it is least, or outweighs both the noise and another user's error by far.
    """
    (users, subcarriers, antennas), cost = channel.shape, np.ones(len(channel))
    few = np.ascontiguousarray(channel[:, few_subcarriers(subcarriers)], complex)
    work = np.empty((users + 1, users), complex), np.empty((2, antennas), complex), np.empty((2, users))
    _reweigh(few, np.array(error_var, float), float(noise_var), *work, cost)
    return cost


@kernel(_nrt=False)
def _reweigh(
    channel: np.ndarray,
    error_var: np.ndarray,
    noise_var: float,
    gram: np.ndarray,
    rows: np.ndarray,
    powers: np.ndarray,
    cost: np.ndarray,
) -> None:
    (users, subcarriers, antennas), drowned, power = channel.shape, False, 0.0
    inverse_loading, beam, signal, unwanted = rows[0], rows[1], powers[0], powers[1]
    lowest, highest = np.inf, 0.0
    for k in range(users):
        least, error = np.inf, noise_var
        for m in range(antennas):
            power += (channel[k, 0, m] * channel[k, 0, m].conjugate()).real / (users * antennas)
            error += error_var[k, m] / antennas
            for j in range(users):
                least = min(least, error_var[k, m]) if channel[j, 0, m] != 0 else least
        drowned |= noise_var < least < np.inf
        lowest, highest = min(lowest, error), max(highest, error)
    for _ in range(_ROUNDS if (drowned or highest > _UNEVEN * lowest) and users > 1 else 0):
        for m in range(antennas):
            loading = noise_var
            for k in range(users):
                loading += cost[k] * error_var[k, m]
            inverse_loading[m] = 1 / max(loading, LEAST_LOADING * power)
        for k in range(users):
            signal[k], unwanted[k] = 0.0, noise_var
        for f in range(subcarriers):
            for k in range(users):
                for j in range(k + 1):
                    gram[k, j] = 1 / cost[k] if j == k else 0.0
                    for m in range(antennas):
                        gram[k, j] += channel[k, f, m] * channel[j, f, m].conjugate() * inverse_loading[m].real
            invert_hermitian(gram[:users], gram[users])
            for j in range(users):
                energy = 1e-300
                for m in range(antennas):
                    beam[m] = 0
                    for k in range(users):
                        beam[m] += (gram[j, k] * channel[k, f, m]).conjugate() * inverse_loading[m].real
                    energy += (beam[m] * beam[m].conjugate()).real
                for k in range(users):
                    passed, through_error = 0j, 0.0
                    for m in range(antennas):
                        passed += channel[k, f, m] * beam[m]
                        through_error += error_var[k, m] * (beam[m] * beam[m].conjugate()).real
                    if k == j:
                        signal[k] += (passed * passed.conjugate()).real / (energy * subcarriers)
                    else:
                        unwanted[k] += ((passed * passed.conjugate()).real + through_error) / (energy * subcarriers)
        mean = 0.0
        for k in range(users):
            if signal[k] == 0 or unwanted[k] == 0:
                return
            mean += signal[k] / (unwanted[k] * (signal[k] + unwanted[k])) / users
        for k in range(users):
            cost[k] = max(signal[k] / (unwanted[k] * (signal[k] + unwanted[k])) / mean, _LEAST_COST)
