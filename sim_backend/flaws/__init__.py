"""What real radios, and their neighbours in the band, do to a signal. Samples are (chains, samples) complex64."""

from sim_backend.flaws.models import (
    compression,
    convert,
    coupling,
    image,
    leak,
    noise_floor,
    phase_jitter,
    phase_walk,
    quantise,
    ripple,
)

__all__ = [
    "compression",
    "convert",
    "coupling",
    "image",
    "leak",
    "noise_floor",
    "phase_jitter",
    "phase_walk",
    "quantise",
    "ripple",
]
