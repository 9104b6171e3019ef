"""Channels for the tests of `auto`."""

import numpy as np

from benchmarks.channels import over_band
from dsp.array.geometry import ArrayGeometry
from tests.dsp.transfer.plain_numpy import complex_normal

LINE = ArrayGeometry(128)
BAND = np.r_[-26:0, 1:27]


def error_db(estimate, truth):
    return 10 * np.log10(np.sum(abs(estimate - truth) ** 2) / np.sum(abs(truth) ** 2))


def observe(rng, channel, receive, noise_var):
    return channel[..., receive] + np.sqrt(noise_var) * complex_normal(rng, *channel.shape[:-1], len(receive))


def few_paths(rng, geometry=LINE, draws=100, paths=3):
    """(draws, M) channels of unit power, whose paths are equally strong."""
    azimuth, elevation = rng.uniform(-1, 1, (2, draws, paths))
    gain = np.exp(2j * np.pi * rng.random((draws, paths))) / np.sqrt(paths)
    return np.einsum("bp,bpm->bm", gain, geometry.steering(azimuth, elevation * (geometry.rows > 1)))


def delayed_paths(rng, delay, tones=BAND, geometry=LINE):
    """(S, M) channel of unit power, with one path at each delay, in cycles per subcarrier."""
    waves = few_paths(rng, geometry, len(delay), 1)
    return over_band(waves, np.full(len(delay), len(delay) ** -0.5), np.asarray(delay), tones)


def rebuild(paths, geometry, tones=None):
    """The channel of one set of paths, by the formula that `Paths` documents."""
    row, column = np.divmod(np.arange(geometry.antennas), geometry.columns)
    waves = np.exp(-2j * np.pi * paths.frequency @ np.stack([column, row]))
    return (
        over_band(waves, paths.gain, paths.delay, tones)
        if tones is not None
        else np.vecdot(paths.gain.conj()[..., None], waves, axis=-2)
    )
