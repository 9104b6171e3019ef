"""Every tuned value of `dsp.motion`, with what is lost without it. `python -m benchmarks.motion` measures that."""

from typing import NamedTuple


class TrackTuning(NamedTuple):
    """Kernels take it as an argument, since their cache would not notice an edit here."""

    # A look of which the forecast misses more than this share begins a new track.
    replaced: float = 0.5
    # A greater change since the last frame says nothing of a rate, since the channel may have been drawn afresh.
    same_channel: float = 0.3
    # A forecast that misses by so many times what it expected is not relied on.
    surprise: float = 4.0
    # The weight of the latest look in the record of how well the filter did.
    memory: float = 0.25
    # The most by which that record raises the filter's expected error.
    most_optimism: float = 100.0
    # A look within so many variances of the level of its kind is taken to have that level.
    steady_level: float = 9.0


TRACK = TrackTuning()
# Of the two-way antennas, from which the spectrum is learnt and the next look is foreseen.
LOOKS = 12
# Of all antennas, which come more seldom or less exactly.
FULL_LOOKS = 5
# Toward the likeliest spectrum, in each frame.
LEARNING_STEPS = 2
