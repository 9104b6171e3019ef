"""Passes a burst along many rays at once, at a cost that hardly grows with their number.

The rays' response is smooth across the band and through the burst. So it is worked out at a few frequencies in each
block of the spectrum, and at a few times, and interpolated between them.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from dsp.modem.sync import phasor
from sim_backend.channels.rays import Rays
from sim_backend.interpolation import across, node_count

_WIDEST, _AT_ONCE = 512, 1 << 16
"""Bins in a block, and products that are held at a time: few enough to stay in the cache."""


def moments(rays: Rays, length: int) -> int:
    """At how many times in a burst the response is needed. Delays and Doppler shifts are in samples, as below."""
    return node_count(np.pi * float(np.abs(rays.doppler).max()) * length)


def filtered(samples: np.ndarray, rays: Rays, uplink: bool, count: int, delays: np.ndarray | None) -> np.ndarray:
    """(senders, samples) -> (listeners, samples), from the response at `count` times.

    The rays' delays and the antennas' own `delays` are in samples, and Doppler shifts in cycles per sample.
    """
    senders, length = samples.shape
    terminals, paths, antennas = rays.signature.shape
    listeners, negative = antennas if uplink else terminals, length // 2
    longest = np.abs(rays.delay).max() + (0 if delays is None else np.abs(delays).max())
    width, nodes = _block(math.ceil(8 * longest) / 8, length, paths)
    blocks = -(-length // width)
    (bins, by_bin), (times, by_time) = across(width, nodes), across(length, count)
    turned = rays.signature[:, :, None] * phasor(rays.doppler[..., None] * times)[..., None]
    turned = turned.reshape(terminals, paths, count * antennas)
    # A row is a listener at one of the times. A terminal that stands still hears the same at all, and needs only one.
    moving = np.arange(listeners) if uplink else np.flatnonzero(rays.doppler.any(axis=1))
    rows = np.append(np.arange(listeners), listeners * np.arange(1, count)[:, None] + moving)

    spectrum = scipy.fft.fft(samples)
    padding = np.zeros((senders, blocks * width - length), np.complex64)
    rising = np.concatenate([spectrum[:, length - negative :], spectrum[:, : length - negative], padding], axis=1)
    sent = rising.reshape(senders, blocks, width).swapaxes(0, 1)
    heard = np.empty((len(rows), blocks, width), np.complex64)
    frequencies = (np.arange(-negative, length - negative, width)[:, None] + bins) / length
    step = max(1, _AT_ONCE // (nodes * max(len(rows) * width, count * terminals * antennas, terminals * paths)))
    for first in range(0, blocks, step):
        own = slice(first, first + step)
        response = phasor(frequencies[own].reshape(-1, 1) * -rays.delay[:, None]) @ turned
        response = response.reshape(terminals, -1, nodes, count, antennas)
        if delays is not None:
            response *= phasor(frequencies[own, :, None, None] * -delays)
        matrices = response.transpose((1, 2, 3, 4, 0) if uplink else (1, 2, 3, 0, 4))
        matrices = matrices.reshape(len(matrices), nodes, -1, senders).take(rows, axis=2)
        at_nodes = matrices.reshape(len(matrices), -1, senders) @ sent[own]
        at_nodes = at_nodes.view(np.float32).reshape(len(matrices), nodes, len(heard), -1)
        np.einsum("bqon,qn->obn", at_nodes, by_bin, out=heard[:, own].view(np.float32))

    rising = heard.reshape(len(heard), -1)
    spectrum = np.concatenate([rising[:, negative:length], rising[:, :negative]], axis=1)
    at_times = scipy.fft.ifft(spectrum, overwrite_x=True)
    if count > 1:
        parts = at_times.view(np.float32)
        later = parts[listeners:].reshape(count - 1, len(moving), -1)
        parts[moving] = parts[moving] * by_time[0] + np.einsum("kon,kn->on", later, by_time[1:])
    return at_times[:listeners]


@lru_cache(maxsize=256)
def _block(delay: float, length: int, paths: int) -> tuple[int, int]:
    """The bins and the nodes in the blocks that cost least, for delays of up to so many samples."""
    widths = {-(-length // (1 << halvings)) for halvings in range(length.bit_length() + 1)}
    blocks = [(width, node_count(np.pi * delay * (width - 1) / length)) for width in sorted(widths) if width <= _WIDEST]
    # A node costs a product for each bin, and its response about as much as a bin for each path.
    return min(blocks, key=lambda block: block[1] * (1 + (paths + 16) / block[0]))
