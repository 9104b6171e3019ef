"""Figures of merit."""

import numpy as np

from dsp.motion.alignment import align
from dsp.motion.alignment import mean_power as mean_power


def decibels(power: float | np.ndarray) -> np.ndarray:
    """10 log10, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))


def measured_sinr(received: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """(...) SINR of (..., symbols): the power that follows `sent`, over all the rest."""
    received = received.astype(complex)
    wanted = sent * (np.vecdot(sent, received) / np.vecdot(sent, sent))[..., None]
    signal = np.vecdot(wanted, wanted).real
    return signal / (np.vecdot(received - wanted, received - wanted).real + 1e-15 * signal + 1e-300)


def effective_sinr(sinr: np.ndarray) -> np.ndarray:
    """(...) the flat SINR that has the capacity of (..., F) SINRs, which is what a good code across them sees."""
    return np.expm1(np.log1p(sinr).mean(axis=-1))


def aligned_nmse(estimate: np.ndarray, reference: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """(...) linear NMSE of (..., F, antennas), allowing each user a gain, a phase and a delay.

    A user's oscillator and clock make those three unknowable, and precoding does not need them.
    """
    # One cast, where each product of mixed precisions would make its own.
    error = align(estimate.astype(np.result_type(estimate, reference), copy=False), reference, subcarriers)
    error -= reference
    power = np.vecdot(reference, reference).real.sum(axis=-1, dtype=float)
    return np.vecdot(error, error).real.sum(axis=-1) / (power + 1e-300)
