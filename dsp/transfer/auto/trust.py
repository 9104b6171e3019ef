"""Whether a transfer can be trusted, and if not, the likely reason."""

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import receive_indices
from dsp.transfer.auto.lattice import antenna_lattice

_TRUSTED_NMSE = 0.1
_FEW_RECEIVERS = 8


def distrust(expected_nmse: float, snr: float, receive: ArrayLike, antennas: int | ArrayGeometry) -> str | None:
    """The likely cause and the fix, if a transfer cannot be trusted; None if its expected error is under -10 dB.

    Args:
        expected_nmse: the linear error that the transfer expects.
        snr: linear signal power over `noise_var`, for one entry of its input.
        receive: (N,) the antennas that receive.
        antennas: M for a half-wavelength line, or an array geometry.

    Example:
        >>> distrust(0.75, snr=100, receive=[0, 4, 8, 12], antennas=16).split(";")[0]
        'the receivers lie on a regular comb, so several angles look alike'
    """
    if expected_nmse <= _TRUSTED_NMSE:
        return None
    geometry = as_geometry(antennas, any_shape=True)
    if not geometry.is_grid:
        return "off a grid the receivers say little of the other antennas; sound those more often, or add receivers"
    return _cause(expected_nmse, snr, receive_indices(receive, geometry.antennas), geometry)


def _cause(expected_nmse: float, snr: float, receive: np.ndarray, geometry: ArrayGeometry) -> str:
    heard = np.bincount(geometry.indices[receive, 2], minlength=geometry.polarisations)
    if not heard.all():
        return "one of the two polarisations has no receiver; give each of them half of the receivers"
    if heard.max() == 1 < geometry.panel.antennas:
        each = " of each polarisation" if geometry.polarisations > 1 else ""
        return f"one receiver{each} cannot tell angles apart; add receivers, or use the transfer `fused` or `feedback`"
    column, row, _ = geometry.indices[receive].T
    if np.ptp(row) == 0 < geometry.rows - 1 or np.ptp(column) == 0 < geometry.columns - 1:
        return "the receivers lie in one row or column, so they cannot tell angles across it; spread them over both"
    if not antenna_lattice(receive, geometry).reached.all():
        if heard.max() == 2:  # Any two lie on a comb, however they were chosen.
            return "two receivers that are not neighbours confuse several angles; add receivers"
        return "the receivers lie on a regular comb, so several angles look alike; use a random or designed selection"
    # Three paths have 4.5 complex unknowns, and near the threshold of detection the error is some times their share.
    noise_share = 15 / (len(receive) * snr) if snr > 0 else np.inf
    if noise_share > expected_nmse and snr < 10:
        return "the pilots are too weak; raise the users' power or the receive gain"
    spans = np.ptp(geometry.positions[receive], axis=0), np.ptp(geometry.positions, axis=0)
    if (spans[0] < 0.55 * spans[1]).any():
        return "the receivers cover too little of the array; spread them over all of it"
    if len(receive) < _FEW_RECEIVERS:
        return f"{len(receive)} receivers resolve too few paths; add receivers or seek line of sight, and calibrate"
    if expected_nmse > 0.6 * (1 - len(receive) / geometry.antennas):
        return (
            "plane waves do not describe the channel, so the array is uncalibrated, the user is in its near field, "
            "or the scattering is very rich; calibrate, and check the antenna order"
        )
    return f"there are too many paths for {len(receive)} receivers; add receivers, or use more bandwidth"
