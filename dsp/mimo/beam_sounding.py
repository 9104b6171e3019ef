"""A closed loop on K beams: which ones to sound, and what the users' reports of them add to an estimate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dsp.csi import ChannelEstimate, CsiReport, SoundedBeams
from dsp.delay import bulk_delay, delay_ramp, smooth_band
from dsp.mimo.error import (
    beam_covariance,
    columns,
    diagonal_error_var,
    few_subcarriers,
    hermitian,
    scale_users,
    sounded_basis,
    times_covariance,
)
from dsp.mimo.inversion import unit_rows
from dsp.motion.alignment import best_gain, independent_subcarriers

_FACTORS = 2.0 ** np.arange(11)
"""By which a user's error may be greater than its estimate says."""
_FLOORS = np.append(0, 10 ** np.arange(-4.5, 0.1, 0.25))
"""Shares of every user's power that may be wrong at every antenna, as under a poor calibration."""


def sounding_beams(channel: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """The (K, F, M) orthonormal beams that are nearest to matching a (K, F, M) channel: H^H (H H^H)^-1/2.

    Unlike a QR factor or singular vectors, they change smoothly across the band, so their gains can be filtered.
    """
    centred = channel * delay_ramp(-bulk_delay(channel.mT, subcarriers), subcarriers)[..., None]
    matched = columns(unit_rows(centred).conj())
    strengths, vectors = np.linalg.eigh(hermitian(matched) @ matched)
    root = vectors / np.sqrt(np.maximum(strengths, 1e-9))[:, None] @ hermitian(vectors)
    return (matched @ root).transpose(2, 0, 1).astype(np.complex64)


def fuse_beam_gains(
    csi: ChannelEstimate,
    beams: np.ndarray,
    reports: Mapping[int, CsiReport],
    subcarriers: np.ndarray,
    ageing: np.ndarray | None = None,
) -> ChannelEstimate:
    """Correct an estimate by the reports of (S, F, M) beams V. A user with no report keeps its row.

    Once a report y is on the estimate's scale, its Kalman update is

        h + (y - h V) (V^H C V + s I)^-1 V^H C.

    `reports` is by row of `csi`. `ageing` (K,) is the share of each user's power that will have changed between the
    sounding and the time of the estimate, which makes the report that much less sure.
    """
    sent, aged_var = columns(beams), _power_under(beams, csi) * (0 if ageing is None else ageing)
    predicted = (csi.channel.swapaxes(0, 1) @ sent).swapaxes(0, 1)
    scaled = {
        user: _on_the_scale_of(predicted[user], predicted[user], each, subcarriers) for user, each in reports.items()
    }
    usable = {user: report for user, report in scaled.items() if report}
    if not usable:
        return csi
    csi = _with_honest_error(csi, sent, predicted, usable, aged_var)
    error_var = csi.error_var.copy()

    channel, gain_var, scale = csi.channel.astype(np.complex64), np.full_like(aged_var, np.inf), np.ones_like(aged_var)
    for user, report in usable.items():
        spread = times_covariance(*_error_of(csi, user), sent)
        # The user's gain is fitted again, chiefly on the beams whose gains could be predicted best.
        weights = _whitened(predicted[user], beam_covariance(sent, spread, report.error_var + aged_var[user]))
        report = _on_the_scale_of(predicted[user], weights, report, subcarriers) or report
        error_var[user] += _unsure_gain(csi.channel[user], predicted[user], weights)
        spread = times_covariance(error_var[user], _error_of(csi, user)[1], sent)
        innovation = (report.channel - predicted[user]).T[None]
        (smoothed,), (left,) = smooth_band(innovation, subcarriers, np.array([report.error_var]), subcarriers)
        gain_var[user] = left + aged_var[user]
        weighted = _whitened(smoothed.T, beam_covariance(sent, spread, gain_var[user]))
        channel[user] += (spread @ weighted.conj()[..., None])[..., 0].conj()
        scale[user] = csi.noise_var / report.noise_var if csi.noise_var and report.noise_var else 1.0

    # Each user has also said how noisy it really is. Scaling its row keeps one noise for all.
    fused = scale_users(replace(csi, channel=channel, error_var=error_var), scale)
    return replace(fused, sounded=SoundedBeams(beams, gain_var * scale))


def remaining_error_var(csi: ChannelEstimate, user: int) -> float:
    """The mean error variance of one entry of a row, after what the sounded beams explain."""
    variance, basis = _error_of(csi, user)
    total = variance.sum() + (0 if basis is None else np.sum(np.abs(basis) ** 2))
    if csi.sounded is not None and np.isfinite(gain_var := csi.sounded.error_var[user]):
        beams = columns(csi.sounded.beams[:, few_subcarriers(csi.channel.shape[1])])
        spread = times_covariance(variance, sounded_basis(csi, user), beams)
        explained = np.linalg.solve(beam_covariance(beams, spread, gain_var), hermitian(spread) @ spread)
        total -= np.trace(explained, axis1=1, axis2=2).real.mean()
    return max(float(total), 0.0) / len(variance)


def _unsure_gain(channel: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(M,) the error of an (F, M) row against a report, because the user's gain is fitted to unsure predictions.

    Without it, a precoder would count on the heard antennas to cancel exactly what a beam was reported to bring.
    """
    information = np.vecdot(weights, predicted).real.mean() * independent_subcarriers(channel)
    return np.mean(np.abs(channel) ** 2, axis=0) / (1 + information)


def _power_under(beams: np.ndarray, csi: ChannelEstimate) -> np.ndarray:
    """(K,) each user's power, known or not, at the antennas that send the beams. All of it ages."""
    shares = np.sum(np.abs(beams) ** 2, axis=(0, 1), dtype=float)
    power = np.mean(np.abs(csi.channel) ** 2, axis=1, dtype=float) + csi.error_var
    return power @ shares / (shares.sum() + 1e-300)


def _with_honest_error(
    csi: ChannelEstimate,
    beams: np.ndarray,
    predicted: np.ndarray,
    reports: Mapping[int, CsiReport],
    aged_var: np.ndarray,
) -> ChannelEstimate:
    """Raise the error until it explains the reports, by the likeliest of two causes.

    A transfer that missed has more error where it expected some, and leaves the heard antennas good. A poor
    calibration spoils those too, and for all users alike. Restricted maximum likelihood tells the two apart, with each
    user's own gain left free.
    """
    few, power = few_subcarriers(len(beams)), np.mean(np.abs(csi.channel) ** 2, axis=(1, 2), dtype=float)
    costs = {}
    for user, report in reports.items():
        gram = hermitian(beams[few]) @ times_covariance(*_error_of(csi, user), beams[few])
        strengths, directions = np.linalg.eigh(gram)
        expected, observed = ((gains[few, None] @ directions)[:, 0] for gains in (predicted[user], report.channel))
        variance = _FACTORS[:, None, None, None] * np.maximum(strengths, 0) + _FLOORS[:, None, None] * power[user]
        variance += report.error_var + aged_var[user] + 1e-12 * power[user]
        along = np.sum(np.abs(expected) ** 2 / variance, axis=-1, keepdims=True) + 1e-300
        gain = np.sum(expected.conj() * observed / variance, axis=-1, keepdims=True) / along
        misfit = np.abs(observed - gain * expected) ** 2 / variance
        cost = np.sum(np.log(variance) + misfit, axis=-1) + np.log(along[..., 0])
        costs[user] = cost.mean(axis=-1) + np.log(_FACTORS)[:, None]  # The estimate's own word counts for something.
    floor = np.argmin(np.sum([cost.min(axis=0) for cost in costs.values()], axis=0) + (_FLOORS > 0))
    error_var = diagonal_error_var(csi).astype(float)
    factors = np.ones(len(power))
    for user, cost in costs.items():
        factors[user] = _FACTORS[np.argmin(cost[:, floor])]
        error_var[user] = factors[user] * error_var[user] + _FLOORS[floor] * power[user]
    basis = None if csi.error_basis is None else csi.error_basis * np.sqrt(factors)[:, None, None]
    return replace(csi, error_var=error_var, error_basis=basis)


def _on_the_scale_of(
    predicted: np.ndarray, weights: np.ndarray, report: CsiReport, subcarriers: np.ndarray
) -> CsiReport | None:
    """Take the user's own gain, phase and delay out of a report, by a fit with (F, S) weights, if they show at all."""
    gain = best_gain(predicted, report.channel, subcarriers, weights)
    power = abs(gain[0]) ** 2
    if power * np.vdot(predicted, predicted).real <= 10 * report.error_var:
        return None
    return CsiReport(report.channel / gain[:, None], report.error_var / power, report.noise_var / power)


def _error_of(csi: ChannelEstimate, user: int) -> tuple[np.ndarray, np.ndarray | None]:
    variance = diagonal_error_var(csi)[user]
    return variance, None if csi.error_basis is None else csi.error_basis[user]


def _whitened(gains: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(F, S) rows times the inverse of their (F, S, S) covariance."""
    return np.linalg.solve(covariance.mT, gains[..., None])[..., 0]
