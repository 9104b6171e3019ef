"""The wideband transfer of one checked channel."""

import numpy as np

from dsp.transfer.auto.band import delay_profile, delay_rows, delay_waves, middle_delay, occupied_delays, strong_shapes
from dsp.transfer.auto.blend import Account, at_all_antennas, blend, normalise
from dsp.transfer.auto.dense import CLUSTERED, SHARED_ANGLES, Prior, fit_dense
from dsp.transfer.auto.lattice import Lattice, subcarrier_lattice
from dsp.transfer.auto.sparse import fit_sparse
from dsp.transfer.result import Paths

_MOST_TAPS = 160  # A band that needs more is cut in two, which keeps the dense account's work in step with its size.


def transfer_band(
    uplink: np.ndarray, noise_var: float, array: Lattice, pilots: np.ndarray, wanted: np.ndarray, earlier: Paths | None
) -> tuple[np.ndarray, float, Paths]:
    """The (wanted, M) channel, expected NMSE and (1, P) paths of an (S, N) uplink at the subcarriers `pilots`."""
    band = subcarrier_lattice(pilots, wanted)
    (data,), (stated,), scale = normalise(uplink[None], np.array([noise_var]))
    middle = middle_delay(data, band) / band.steps.item() if len(pilots) > 1 else 0.0
    data *= np.exp(2j * np.pi * middle * pilots)[:, None]
    shapes, strengths, noise = strong_shapes(data, stated)
    start = _resume(earlier, data, noise, array, band) if earlier else None
    sparse = fit_sparse(data[None], np.array([noise]), array.axis, band.axis, shapes, strengths, start)
    account = sparse.account()
    if sparse.settled[0]:
        account.error[0] += _hidden_power(sparse.paths[0, : sparse.used[0]], noise / data.size, account.channel.size)
    else:
        if sparse.stray[0]:
            account = sparse.on_top_of(*_dense(sparse.residual[0], noise, array, pilots, wanted, [CLUSTERED]))
        account = blend(account, _dense(data, noise, array, pilots, wanted, [CLUSTERED, SHARED_ANGLES]), array, noise)
    (channel,), (expected_nmse,) = at_all_antennas(account, array, scale)
    channel *= np.exp(-2j * np.pi * middle * wanted)[:, None]
    return channel, expected_nmse, sparse.public_paths(array, band, scale, middle)


def _hidden_power(paths: np.ndarray, noise: float, places: int) -> float:
    """The power to expect in paths too weak to find. It counts only when those found are weak too."""
    detectable = (np.log(places) + 3) * noise
    return 2 * detectable**2 / (detectable + np.mean(paths[:, 0] ** 2 + paths[:, 1] ** 2))


def _resume(earlier: Paths, data: np.ndarray, noise: float, array: Lattice, band: Lattice) -> np.ndarray | None:
    """The earlier paths as the kernels take them, at this frame's timing and gains; None if the channel is new."""
    assert earlier.delay is not None
    angles, delays = earlier.frequency @ array.steps.T, earlier.delay * band.steps.sum()
    over_array = np.exp(-2j * np.pi * angles @ array.axis.seen)
    beams = data @ over_array.conj().T
    profile = delay_profile(beams * delay_waves(band.axis.seen, -delays), band, 8)
    delays = (delays + profile.argmax() / len(profile) + 0.5) % 1 - 0.5
    over_band = delay_waves(band.axis.seen, delays)
    matched = np.vecdot(over_band.T, beams.T)
    overlaps = (over_array.conj() @ over_array.T) * (over_band.conj().T @ over_band)
    gain = np.linalg.solve(overlaps + (noise + 1e-6) * np.eye(len(delays)), matched)
    if np.vdot(matched, gain).real < max(0.8 * (1 - noise) * data.size, 15 * noise * len(delays)):
        return None
    return np.column_stack([gain.real, gain.imag, angles, *[delays] * len(band.steps)])


def _dense(
    data: np.ndarray, noise: float, array: Lattice, pilots: np.ndarray, wanted: np.ndarray, priors: list[Prior]
) -> list[Account]:
    """The dense account of (S, N) data under each prior."""
    band = subcarrier_lattice(pilots, wanted)
    delays = occupied_delays(data, band, noise)
    if len(delays) > _MOST_TAPS:
        cut = (pilots.min() + pilots.max()) / 2
        low, high = (
            _dense(data[side(pilots, cut)], noise, array, pilots[side(pilots, cut)], wanted[side(wanted, cut)], priors)
            for side in (np.less, np.greater_equal)
        )
        return [_join(*halves, wanted < cut) for halves in zip(low, high, strict=True)]
    rows, mixing, delays, profile = delay_rows(data, band, delays, noise)
    outside = (np.vdot(data, data) - np.vdot(rows, rows)).real / noise + (data.size - rows.size) * np.log(noise)
    fits = (fit_dense(rows[None], mixing, profile[None], np.array([noise]), array, prior) for prior in priors)
    over_band = delay_waves(band.axis.wanted, delays)
    return [
        fit._replace(channel=over_band @ fit.channel, error=fit.error / len(data), cost=fit.cost + outside)
        for fit in fits
    ]


def _join(low: Account, high: Account, is_low: np.ndarray) -> Account:
    channel = np.empty((1, len(is_low), low.channel.shape[2]), complex)
    channel[:, is_low], channel[:, ~is_low] = low.channel, high.channel
    error = is_low.mean() * low.error + (1 - is_low.mean()) * high.error
    return Account(channel, error, low.cost + high.cost, low.freedom + high.freedom, (low.belief + high.belief) / 2)
