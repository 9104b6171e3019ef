"""What a choice of receivers allows: the Cramer-Rao bound of the transferred channel, and the beam pattern."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import finite_array, receive_indices, variance

_RANK_TOLERANCE = 1e-12


def cramer_rao_nmse(
    azimuth: ArrayLike,
    gain: ArrayLike,
    receive: ArrayLike,
    antennas: int | ArrayGeometry,
    noise_var: ArrayLike,
    elevation: ArrayLike = 0.0,
) -> np.ndarray:
    """The least NMSE over all M antennas of an unbiased transfer that knows only the number of paths.

    Let J be the derivative of the channel h by the paths' real unknowns, and J_r its rows at the receivers. Then

        NMSE >= noise_var / (2 |h|^2) trace(Re(J_r^H J_r)^-1 Re(J^H J)).

    The bound is local: it does not see that a grating lobe fits as well as the true angle.

    Args:
        azimuth, elevation: (..., P) angles of the paths, in radians from broadside.
        gain: (..., P) complex gains; the channel is the sum of `gain * geometry.steering(azimuth, elevation)`.
            With two polarisations they are (..., P, 2), a gain for each.
        receive: (N,) the antennas that receive.
        antennas: M for a half-wavelength line, or an array geometry.
        noise_var: the error variance of one uplink entry; broadcasts against (...).

    Returns:
        (...) linear NMSE; infinite where the receivers are too few for the paths, or the channel is zero.

    Source: Kay, "Fundamentals of Statistical Signal Processing: Estimation Theory", 1993, sections 3.8 and 15.7.

    Example:
        One path has three real unknowns, so with every antenna receiving the bound is 3 noise_var / (2 M).

        >>> round(float(cramer_rao_nmse([0.3], [1], receive=range(15), antennas=15, noise_var=0.1)), 6)
        0.01
    """
    geometry = as_geometry(antennas)
    receive = receive_indices(receive, geometry.antennas)
    gain = finite_array("gain", gain, "..., paths")
    steering = geometry.steering(finite_array("azimuth", azimuth, "..."), finite_array("elevation", elevation, "..."))
    if geometry.polarisations == 1:
        gain = gain[..., None]
    elif gain.ndim < 2 or gain.shape[-1] != 2:
        raise ValueError(f"with two polarisations, gain must have the shape (..., paths, 2); got {gain.shape}")
    steering_vectors = gain[..., geometry.indices[:, 2]] * steering
    energy = np.sum(abs(steering_vectors.sum(axis=-2)) ** 2, axis=-1)
    size = abs(steering_vectors).max(axis=-1, keepdims=True)
    basis = _tangent_basis(steering_vectors / np.where(size > 0, size, 1), steering * (size > 0), geometry)
    observed = basis[..., receive]
    information = (observed @ observed.conj().mT).real
    # A direction that moves no antenna at all is no unknown: give it full information, then take its share off.
    idle = np.asarray(~basis.any(axis=-1))
    strengths = np.linalg.eigvalsh(information + idle[..., None] * np.eye(idle.shape[-1]))
    spread = np.sum(1 / np.maximum(strengths, _RANK_TOLERANCE), axis=-1) - idle.sum(axis=-1)
    identifiable = (strengths[..., 0] > _RANK_TOLERANCE) & (energy > 0)
    return np.where(
        identifiable, variance("noise_var", noise_var) / 2 * spread / np.where(identifiable, energy, 1), np.inf
    )


def _tangent_basis(waves: np.ndarray, steering: np.ndarray, geometry: ArrayGeometry) -> np.ndarray:
    """(..., unknowns, M) ways in which gains and angles can move the sum of (..., P, M) `waves` with that `steering`.

    The rows are orthonormal under the real inner product, or zero where an unknown is redundant.
    """
    positions = geometry.positions - geometry.positions.mean(axis=0)
    slopes = [1j * waves * (axis / abs(axis).max()) for axis in positions.T if axis.any()]
    ports = [geometry.indices[:, 2] == own for own in range(geometry.polarisations)]
    gains = [part * steering * own for own in ports for part in (1, 1j)]
    moves = np.ascontiguousarray(np.concatenate([*gains, *slopes], axis=-2))
    _, sizes, basis = np.linalg.svd(moves.view(float), full_matrices=False)
    return np.ascontiguousarray(basis * (sizes > _RANK_TOLERANCE * sizes[..., :1])[..., None]).view(complex)


def beam_pattern(
    receive: ArrayLike, antennas: int | ArrayGeometry, azimuth: ArrayLike, elevation: ArrayLike = 0.0
) -> np.ndarray:
    """The power of the receivers' broadside beam toward some angles, which shows a layout's side lobes.

    With a the steering vector, the pattern is |mean of a[m] over the receivers|^2, which is 1 at its peak. Two
    polarisations have a beam each, and those add in power.

    Args:
        receive: (N,) the antennas that receive.
        antennas: M for a half-wavelength line, or an array geometry.
        azimuth, elevation: (...) radians from broadside.

    Returns:
        (...) power ratios.

    Source: Van Trees, "Optimum Array Processing", 2002, chapter 2.

    Example:
        Every fourth antenna makes a grating lobe at 30 degrees.

        >>> round(float(beam_pattern([0, 4, 8, 12], 16, np.radians(30))), 6)
        1.0
    """
    geometry = as_geometry(antennas, any_shape=True)
    steering = geometry.steering(finite_array("azimuth", azimuth, "..."), finite_array("elevation", elevation, "..."))
    receive = receive_indices(receive, geometry.antennas)
    ports = np.eye(geometry.polarisations)[geometry.indices[receive, 2]]
    return np.sum(abs(steering[..., receive] @ ports) ** 2, axis=-1) / np.sum(ports.sum(axis=0) ** 2)
