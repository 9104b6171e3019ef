"""Each chain's own response, from a probe in line of sight and in the far field.

Transfer needs the true geometry on both sides, so the usual ratio of transmit to receive response is not enough. The
probe's angle need not be known: it puts the same ramp on both sides, which only shifts every angle that is found.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsp.array.geometry import ArrayGeometry
from dsp.delay import bulk_delay, delay_ramp
from dsp.metrics import align


@dataclass(frozen=True)
class Calibration:
    """Responses of the array's chains, each side up to a factor that its chains share.

    With h[m] the channel between a user and antenna m, which is the same both ways,

        uplink[m] = receive[m] h[m],    downlink[m] = transmit[m] h[m].

    Source: Shepard and others, "Argos: Practical Many-Antenna Base Stations", MobiCom 2012.

    Example:
        >>> chains = Calibration(transmit=np.array([[3.0]]), receive=np.array([[2.0]]))
        >>> chains.to_transmitters(chains.to_air(np.array([[4.0]]))).real
        array([[6.]])
    """

    transmit: np.ndarray
    """(F, M)."""
    receive: np.ndarray
    """(F, N)."""

    def to_air(self, uplink: np.ndarray) -> np.ndarray:
        """(..., F, N) as the receivers see it -> as it is at the antennas."""
        return uplink * (1 / self.receive).astype(np.complex64)

    def to_transmitters(self, downlink: np.ndarray) -> np.ndarray:
        """(..., F, M) from the antennas -> from the DACs."""
        return downlink * self.transmit


@dataclass(frozen=True)
class Drift:
    """How each of some chains has changed, apart from what they all share."""

    phase: np.ndarray
    """(chains,) radians."""
    delay: np.ndarray
    """(chains,) cycles per subcarrier."""
    coherence: np.ndarray
    """(chains,) from 0 to 1: how much of the change a phase and a delay explain."""


def calibrate_from_probe(
    by_position: Sequence[Sequence[Calibration]],
    subcarriers: np.ndarray,
    geometry: ArrayGeometry,
    receive: np.ndarray,
    gate: float,
) -> tuple[Calibration, Calibration, np.ndarray, np.ndarray]:
    """Combine repeated measurements of a probe at several places; angles will count from the first place.

    Reflections differ from place to place and arrive late, so averaging and a `gate` (cycles per subcarrier, either
    side of the direct path) both weaken them.

    Returns the chains' responses; what is left of the first place's measurement without them, which is the probe's
    signature; and the (M,) and (N,) relative error power of each chain. That comes from the spread between places,
    or with one place from what the gate removed, which cannot show early reflections.
    """
    transmit = np.stack([_mean([observed.transmit for observed in place], subcarriers) for place in by_position])
    received = np.stack([_mean([observed.receive for observed in place], subcarriers) for place in by_position])
    ramps = np.stack([_plane_wave(observed, transmit[0], subcarriers, geometry) for observed in transmit])
    ramps = 1 / ramps[:, None]
    sending, transmit_error = _combined(transmit * ramps, subcarriers, gate)
    hearing, receive_error = _combined(received * ramps[..., receive], subcarriers, gate)
    signature = Calibration(transmit[0] / sending, received[0] / hearing)
    return Calibration(sending, hearing), signature, transmit_error, receive_error


def measure_drift(observed: np.ndarray, expected: np.ndarray, subcarriers: np.ndarray) -> Drift:
    """Compare (F, chains) measurements of the probe with what they were."""
    change = (observed * expected.conj()).T
    delay = bulk_delay(change[:, None], subcarriers)
    turn = np.vecdot(delay_ramp(delay, subcarriers), change)
    power = np.sum(np.abs(observed) ** 2, axis=0) * np.sum(np.abs(expected) ** 2, axis=0)
    common = np.sort(delay)[len(delay) // 2]
    return Drift(np.angle(turn * turn.sum().conj()), delay - common, np.abs(turn) ** 2 / (power + 1e-300))


def _mean(repeats: Sequence[np.ndarray], subcarriers: np.ndarray) -> np.ndarray:
    """(F, chains) mean of measurements that each have a phase and delay of their own; centred, at unit power."""
    mean = align(np.stack(repeats), repeats[0], subcarriers).mean(axis=0)
    mean = mean * delay_ramp(-bulk_delay(mean.T, subcarriers), subcarriers)[:, None]
    return mean / np.sqrt(np.mean(np.abs(mean) ** 2))


def _plane_wave(
    observed: np.ndarray, first: np.ndarray, subcarriers: np.ndarray, geometry: ArrayGeometry
) -> np.ndarray:
    """(M,) phase ramp across the array between two (F, M) measurements from different angles.

    The probe may also have been turned, which gives each polarisation a gain of its own.
    """
    change = (observed * first.conj()).T
    change = change @ delay_ramp(-bulk_delay(change, subcarriers), subcarriers)
    grid = change.reshape(-1, geometry.columns)
    along = delay_ramp(bulk_delay(grid, np.arange(geometry.columns)), np.arange(geometry.columns))
    by_row = (grid @ along.conj()).reshape(geometry.polarisations, geometry.rows)
    up = delay_ramp(bulk_delay(by_row, np.arange(geometry.rows)), np.arange(geometry.rows))
    gains = by_row @ up.conj() / np.sum(np.abs(first.T.reshape(geometry.polarisations, -1)) ** 2, axis=1)
    return np.outer(np.outer(gains / gains[np.abs(gains).argmax()], up), along).ravel()


def _combined(by_position: np.ndarray, subcarriers: np.ndarray, gate: float) -> tuple[np.ndarray, np.ndarray]:
    """(places, F, chains) -> the (F, chains) response and its (chains,) relative error power."""
    by_position = align(by_position, by_position[0], subcarriers)
    mean = by_position.mean(axis=0)
    # The chains' own delays, and the filter shape that they share, are wanted; the gate acts on what remains.
    shape = delay_ramp(bulk_delay(mean.T[:, None], subcarriers), subcarriers).T
    shape = shape * np.linalg.svd(mean / shape, full_matrices=False)[0][:, :1]
    basis = _gate_basis(subcarriers, gate)
    gated = basis @ (basis.T @ (by_position / shape)) * shape
    response = gated.mean(axis=0)
    error = gated.var(axis=0) / (len(by_position) - 1) if len(by_position) > 1 else np.abs(mean - response) ** 2
    power = np.mean(np.abs(response) ** 2, axis=0)
    return response / np.sqrt(power.mean()), error.mean(axis=0) / (power + 1e-300)


def _gate_basis(subcarriers: np.ndarray, gate: float) -> np.ndarray:
    """(F, few) orthonormal responses that hold all but a thousandth of any within the gate."""
    delays = np.linspace(-gate, gate, 8 + int(8 * min(gate, 0.5) * np.ptp(subcarriers)))
    ramps = delay_ramp(delays, subcarriers)
    basis, strengths, _ = np.linalg.svd(np.vstack([ramps.real, ramps.imag]).T, full_matrices=False)
    return basis[:, strengths**2 > 1e-3 * strengths[0] ** 2]
