"""Each flaw of a radio, as one function of (chains, samples) complex64 at a full scale of 1."""

from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike
from scipy.special import ndtr

from dsp.modem.sync import phasor
from sim_backend.noise import complex_normal

_JITTER_REACH = 16
"""Loop bandwidths up to which phase noise is drawn. They hold 96% of it, and are scaled to hold all."""
_LEVEL_BLOCK = 64
"""Samples over which a converter's level control measures the power."""
_RIPPLE_ECHO = 2
"""Samples. The ripple then has two periods across the sample rate."""


def image(samples: np.ndarray, ratio: ArrayLike) -> np.ndarray:
    """IQ imbalance, which mirrors the spectrum: y = x + r conj(x), with a complex amplitude r for each chain.

    Source: Schenk, "RF Imperfections in High-rate Wireless Systems", 2008, chapter 5.

    Example:
        >>> image(np.array([[1j]], np.complex64), 0.5).item()
        0.5j
    """
    return samples + _column(ratio) * samples.conj()


def leak(samples: np.ndarray, level: ArrayLike) -> np.ndarray:
    """A transmitter's carrier leak, or a receiver's DC offset: y = x + c, with a complex c for each chain.

    Source: Razavi, "Design Considerations for Direct-Conversion Receivers", IEEE Trans. Circuits Syst. II, 1997.
    """
    return samples + _column(level)


def compression(samples: np.ndarray, saturation: float) -> np.ndarray:
    """An amplifier whose output cannot pass the amplitude A: y = x / (1 + |x / A|^4)^(1/4).

    Source: Rapp, European Conference on Satellite Communications, 1991; here with a smoothness of 2.
    """
    drive = (samples.real**2 + samples.imag**2) / np.float32(saturation**2)
    return samples / np.sqrt(np.sqrt(1 + drive**2))


def noise_floor(samples: np.ndarray, power: float, rng: np.random.Generator) -> np.ndarray:
    """A transmitter's own white noise: y = x + n, with n circular Gaussian of that power.

    Source: Studer, Wenk and Burg, "MIMO Transmission with Residual Transmit-RF Impairments", WSA 2010.
    """
    return samples + np.float32(power**0.5) * complex_normal(rng, samples.shape)


def phase_walk(shape: tuple[int, int], line_width: float, rng: np.random.Generator) -> np.ndarray:
    """The phasors by which free oscillators turn a signal: p[n] = p[n - 1] + w[n], with var(w) = 2 pi line_width.

    `shape` is (oscillators, samples), and the line width is in cycles per sample.

    Source: Pollet, Van Bladel and Moeneclaey, IEEE Trans. Commun., 1995.
    """
    steps = rng.standard_normal(shape, dtype=np.float32)
    return phasor(np.sqrt(line_width / (2 * np.pi)) * steps.cumsum(axis=1, dtype=float))


def phase_jitter(shape: tuple[int, int], rms: float, loop_bandwidth: float, rng: np.random.Generator) -> np.ndarray:
    """The same for locked synthesisers, whose phase has the spectrum 1 / (1 + (f / B)^2), and `rms` radians in all.

    The loop's bandwidth B is in cycles per sample.

    Source: Mehrotra, "Noise Analysis of Phase-Locked Loops", IEEE Trans. Circuits Syst. I, 2002.
    """
    size = scipy.fft.next_fast_len(max(shape[1], 2), real=True)
    lines = np.arange(min(int(_JITTER_REACH * loop_bandwidth * size), (size - 1) // 2) + 1)
    power = 1 / (1 + (lines / size / loop_bandwidth) ** 2)
    amplitude = rms / (2 * np.pi) * np.sqrt(power / (2 * power.sum() - 1))
    amplitude[0] *= 2**0.5  # Only the real part of this line counts.
    spectrum = complex_normal(rng, (shape[0], len(lines))) * amplitude.astype(np.float32)
    return phasor(scipy.fft.irfft(spectrum, size, norm="forward")[:, : shape[1]])


def ripple(frequencies: np.ndarray, depth_db: float, phase: np.ndarray) -> np.ndarray:
    """(chains, F) response of filters that ripple by `depth_db` from peak to trough, at (F,) cycles per sample.

    A ripple is a weak echo: H(f) = 1 + a exp(j (phase - 4 pi f)), where (1 + a) / (1 - a) is that depth.

    Source: Wheeler, "The Interpretation of Amplitude and Phase Distortion in Terms of Paired Echoes", Proc. IRE, 1939.
    """
    echo = np.float32(np.tanh(depth_db * np.log(10) / 40))
    return 1 + echo * phasor(phase / (2 * np.pi))[:, None] * phasor(-_RIPPLE_ECHO * frequencies)


def coupling(offsets: np.ndarray, amplitude: float) -> np.ndarray:
    """The symmetric (M, M) matrix C by which antennas at (M, 3) places, in wavelengths, pass on one another's signal.

    C = I + c exp(-j 2 pi d) between nearest neighbours, which are d apart. It holds in both directions.

    Source: Friedlander and Weiss, "Direction Finding in the Presence of Mutual Coupling", IEEE Trans. Antennas
    Propag., 1991.
    """
    distance = np.linalg.norm(offsets[:, None] - offsets, axis=-1)
    apart = np.where(distance > 0, distance, np.inf)
    near = (distance > 0) & (apart <= 1.1 * apart.min(axis=1))
    return np.eye(len(offsets), dtype=np.complex64) + np.float32(amplitude) * (near | near.T) * phasor(-distance)


def quantise(samples: np.ndarray, bits: int) -> np.ndarray:
    """A coarse converter, behind a level control that suits it: y = (floor(x / s) + 1/2) s / g, on I and on Q.

    There are 2^bits levels. Each chain's step s gives the least error for a Gaussian signal as strong as the loud
    part of its samples, and g restores the gain of that signal to 1. Exact zeros, as of an idle DAC, stay zero.

    Source: Max, "Quantizing for Minimum Distortion", IRE Trans. Inf. Theory, 1960.
    """
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if not parts.size:
        return samples
    block = min(2 * _LEVEL_BLOCK, parts.shape[1])
    blocks = parts[:, : parts.shape[1] // block * block].reshape(len(parts), -1, block)
    power = np.vecdot(blocks, blocks).astype(float) / block + 1e-30
    loud = np.vecdot(power, power) / power.sum(axis=1)  # Weighted by itself, so that silence does not count.
    best_step, distortion = _best_step(bits)
    step, half = (best_step * np.sqrt(loud)).astype(np.float32)[:, None], 2 ** (bits - 1)
    levels = np.minimum(np.floor(np.abs(parts) / step), half - 1) + np.float32(0.5)
    return (levels * np.sign(parts) * (step / np.float32(1 - distortion))).view(np.complex64)


def convert(samples: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """A converter with a fixed full scale: y = round(2^(bits - 1) x) / 2^(bits - 1), on I and on Q, within the rails.

    Also returns each chain's share of samples at the rails.
    """
    steps = 2 ** (bits - 1)
    levels = np.ascontiguousarray(samples, np.complex64).view(np.float32) * np.float32(steps)
    np.rint(levels, out=levels)
    clipped = np.zeros(len(samples))
    if levels.size and (levels.min() <= -steps or levels.max() >= steps - 1):
        clipped = ((levels <= -steps) | (levels >= steps - 1)).reshape(len(samples), -1, 2).any(axis=-1).mean(axis=-1)
        np.clip(levels, -steps, steps - 1, out=levels)
    levels *= np.float32(1 / steps)
    return levels.view(np.complex64), clipped


@lru_cache
def _best_step(bits: int) -> tuple[float, float]:
    """The step of the best uniform quantiser for a Gaussian of unit variance, and its mean squared error."""
    from scipy.optimize import minimize_scalar  # Slow to import, and seldom needed.

    cells = np.arange(2 ** (bits - 1))

    def error(log_step: float) -> float:
        edges, levels = np.append(cells * np.exp(log_step), 40.0), (cells + 0.5) * np.exp(log_step)
        density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
        return float(1 + 4 * levels @ np.diff(density) + 2 * levels**2 @ np.diff(ndtr(edges)))

    best = minimize_scalar(error, bounds=np.log(np.array([0.5, 8]) / len(cells)), method="bounded")
    return float(np.exp(best.x)), float(best.fun)


def _column(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, np.complex64).reshape(-1, 1)
