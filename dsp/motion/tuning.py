"""Every tuned value of `dsp.motion`, with what is lost without it.

`python -m benchmarks.motion` measures that, on the generated stories that are named here. A share is of the sum
spectral efficiency, and *expected* is the distance of the expected error from the true one.
"""

from typing import NamedTuple


class TrackTuning(NamedTuple):
    """Kernels take it as an argument, since their cache would not notice an edit here."""

    # A look of which the forecast misses more than this share begins a new track.
    # Jumping: the spectrum is learnt in vain, in every frame.
    replaced: float = 0.5
    # A greater change since the last frame says nothing of a rate, since the channel may have been drawn afresh.
    # Jumping: 42%.
    same_channel: float = 0.3
    # A forecast that misses by so many times what it expected is not relied on. Drift, unheard: 9%.
    surprise: float = 4.0
    # The weight of the latest look in the record of how well the filter did. Echoes: 3%.
    memory: float = 0.25
    # The most by which that record raises the filter's expected error. Echoes: 2%.
    most_optimism: float = 100.0
    # A look within so many variances of the level of its kind is taken to have that level. Walking: 4%.
    steady_level: float = 9.0


TRACK = TrackTuning()
# Of the two-way antennas, from which the spectrum is learnt and the next look is foreseen. Walking: 25% with two.
LOOKS = 12
# Of all antennas, which come more seldom or less exactly. Walking: 17% with one.
FULL_LOOKS = 5
# Toward the likeliest spectrum, in each frame. Walking: 25%.
LEARNING_STEPS = 2
