"""The programmable filters of an AD936x, as `filter_fir_config` describes them."""

import errno
import re
from typing import NamedTuple

USUAL_DELAY = 15.875
"""Samples in each of the filters that pyadi-iio loads for up to 20 MS/s: 128 taps, at four times the rate."""


class Fir(NamedTuple):
    """What one side's filter does within its pass band. The default is a filter that is bypassed."""

    gain: float = 1.0
    delay: float = 0.0
    """In samples."""


def read_filters(text: str) -> tuple[Fir, Fir]:
    """The receive and the transmit filter. A line of taps holds the transmitter's, then the receiver's."""
    taps = [(int(tx), int(rx or tx)) for tx, rx in re.findall(r"^(-?\d+)(?:,\s*(-?\d+))?\s*$", text, re.MULTILINE)]
    receive = re.search(r"RX \d GAIN (-?\d+) DEC ([124])", text)
    transmit = re.search(r"TX \d GAIN (-?\d+) INT ([124])", text)
    if not (receive and transmit and 0 < len(taps) <= 128 and len(taps) % 16 == 0):
        raise OSError(errno.EINVAL, "no filter")
    transmit_sum, receive_sum = (sum(column) / 2**15 for column in zip(*taps, strict=True))
    middle, up, down = (len(taps) - 1) / 2, int(transmit[2]), int(receive[2])
    return (
        Fir(receive_sum * 2 ** (int(receive[1]) / 6), middle / down),
        Fir(transmit_sum * 2 ** (int(transmit[1]) / 6) / up, middle / up),  # Interpolation puts zeros between samples.
    )


def usual_gain(sample_rate: float) -> float:
    """Through both of the filters that pyadi-iio loads for a rate."""
    return 0.5 if sample_rate <= 20e6 else 1.0
