"""The paper's channel and its two algorithms in plain NumPy, written from the text: the oracle for the kernels."""

import numpy as np
import scipy.fft

from dsp.array.geometry import as_geometry


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def draw_channels(rng, draws, antennas, paths=3):
    """(draws, M) channels of equal Rayleigh paths within 60 degrees of broadside, and their azimuths and gains."""
    geometry = as_geometry(antennas)
    azimuth, elevation = rng.uniform(-np.pi / 3, np.pi / 3, (2, draws, paths))
    gain = complex_normal(rng, draws, paths) / np.sqrt(paths)
    steering = geometry.steering(azimuth, elevation if geometry.rows > 1 else 0)
    return np.einsum("dp,dpm->dm", gain, steering), azimuth, gain


def nmse(estimate, truth):
    return np.sum(abs(estimate - truth) ** 2, axis=-1) / np.sum(abs(truth) ** 2, axis=-1)


def _matched_filter(vector, receive, shape, oversampling):
    padded = np.zeros(shape, complex)
    padded.flat[receive] = vector.conj()
    return scipy.fft.fftn(padded, [side * oversampling for side in shape]).conj() / len(receive)


def _places(shape):
    return np.indices(shape).reshape(len(shape), -1).T


def dft(uplink, receive, shape, noise_var, oversampling=8, threshold=1.0):
    """Algorithm 1 for one (N,) channel, on an array of `shape` (M,) or (rows, columns)."""
    gains = _matched_filter(uplink, receive, shape, oversampling)
    size, axes = abs(gains), range(len(shape))
    is_peak = np.all([size >= np.roll(size, shift, axes) for shift in _places((3,) * len(shape)) - 1], axis=0)
    order = np.argsort(-size[is_peak])[: len(receive)]
    gain, frequency = gains[is_peak][order], np.argwhere(is_peak)[order] / gains.shape
    unexplained = np.vdot(uplink, uplink).real - len(receive) * np.cumsum(abs(gain) ** 2)
    count = np.sum(unexplained > threshold * len(receive) * noise_var) + 1
    return np.exp(-2j * np.pi * _places(shape) @ frequency[:count].T) @ gain[:count]


def mnomp(uplink, receive, shape, noise_var, oversampling=4, local_refinements=2, cyclic_refinements=2, threshold=1.0):
    """Algorithm 2 for one (N,) channel, on an array of `shape` (M,) or (rows, columns)."""
    receivers = len(receive)
    slope = -2j * np.pi * _places(shape)[receive]
    newton = _line_newton(slope[:, 0]) if len(shape) == 1 else _planar_newton(slope)

    def refine(frequency, gain, residual):
        wave = np.exp(slope @ frequency)
        for _ in range(local_refinements):
            move = newton(gain, wave, residual)
            if move is None:
                break
            target, new_wave = residual + gain * wave, np.exp(slope @ (frequency - move))
            new_gain = np.vdot(new_wave, target) / receivers
            new_residual = target - new_gain * new_wave
            if np.vdot(new_residual, new_residual).real > np.vdot(residual, residual).real:
                break
            frequency, gain, wave, residual = frequency - move, new_gain, new_wave, new_residual
        return frequency, gain, residual

    frequencies, gains, residual = [], [], uplink
    while len(gains) < receivers:
        spectrum = _matched_filter(residual, receive, shape, oversampling)
        peak = np.unravel_index(np.argmax(abs(spectrum)), spectrum.shape)
        frequency, gain = np.divide(peak, spectrum.shape), spectrum[peak]
        frequency, gain, residual = refine(frequency, gain, residual - gain * np.exp(slope @ frequency))
        frequencies, gains = [*frequencies, frequency], [*gains, gain]
        for _ in range(cyclic_refinements):
            for path in range(len(gains)):
                frequencies[path], gains[path], residual = refine(frequencies[path], gains[path], residual)
        steering = np.exp(slope @ np.transpose(frequencies))
        gram = steering.conj().T @ steering + 1e-4 * receivers * np.eye(len(gains))
        gains = np.linalg.solve(gram, steering.conj().T @ uplink)
        residual = uplink - steering @ gains
        if np.vdot(residual, residual).real < threshold * receivers * noise_var:
            break
    return np.exp(-2j * np.pi * _places(shape) @ np.transpose(frequencies)) @ gains


def _line_newton(slope):
    square, norm = slope**2, np.vdot(slope, slope).real

    def newton(gain, wave, residual):
        first = -(gain * np.vdot(residual, slope * wave)).real
        second = -(gain * np.vdot(residual, square * wave)).real + abs(gain) ** 2 * norm
        return first / second if second > 0 else None

    return newton


def _planar_newton(slope):
    def newton(gain, wave, residual):
        match = gain * residual.conj() * wave
        second = -((slope.T * match) @ slope).real + abs(gain) ** 2 * (slope.conj().T @ slope).real
        return np.linalg.solve(second, -(match @ slope).real) if np.linalg.eigvalsh(second)[0] > 0 else None

    return newton
