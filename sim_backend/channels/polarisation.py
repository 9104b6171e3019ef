"""How a path couples the users' antennas to the array's polarisations, as in 3GPP TR 38.901, section 7.5.

One polarisation is vertical at both ends, and a user's antennas stand half a wavelength apart. An array of two has its
pairs slanted by plus and minus 45 degrees, and a user's antennas are then crossed pairs too: vertical, then horizontal.
"""

import numpy as np


def path_gains(
    rng: np.random.Generator, direct: np.ndarray, across: np.ndarray, xpr_db: float, antennas: int, polarisations: int
) -> tuple[np.ndarray, np.ndarray]:
    """(..., user's antennas, polarisations) gains of (...) paths, and their (...) mean power.

    A `direct` path keeps its polarisation. Any other has a random phase for each pair of polarisations, and turns a
    share of its power, `xpr_db` down, into the crossed one. `across` is the sine of its angle at the user.
    """
    leak = 10 ** (-xpr_db / 20)
    phases = np.exp(2j * np.pi * rng.random((*direct.shape, 2, 2)))
    matrix = np.where(direct[..., None, None], phases[..., :1, :1] * np.diag([1, -1]), phases * [[1, leak], [leak, 1]])
    place, crossed = np.divmod(np.arange(antennas), polarisations)
    slants = np.array([[1], [0]]) if polarisations == 1 else np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    gains = matrix[..., crossed, :] @ slants * np.exp(1j * np.pi * across[..., None] * place)[..., None]
    return gains, np.ones(direct.shape) if polarisations == 1 else np.where(direct, 1, 1 + leak**2) / 2
