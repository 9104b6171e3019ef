"""Every tuned value of `dsp.motion`, with what it gains. `python -m benchmarks.motion` measures that."""

LOOKS = 12
"""At the two-way antennas, from which the Doppler spectrum is learnt and the next look is foreseen."""
FULL_LOOKS = 5
"""At all antennas, which come more seldom or less exactly."""
SPECTRUM_STEP = 1.5
"""The ratio of neighbouring Doppler shifts in the spectrum."""
LEARNING_STEPS = 2
"""Toward the likeliest spectrum, in each frame."""
REPLACED = 0.5
"""A look of which the forecast misses more than this share begins a new track."""
SAME_CHANNEL = 0.3
"""A greater change since the last frame says nothing of a rate, since the channel may have been drawn afresh."""
SURPRISE = 4.0
"""A forecast that misses by so many times what it expected is not relied on."""
MEMORY = 0.25
"""The weight of the latest look in the record of how well forecasts did."""
