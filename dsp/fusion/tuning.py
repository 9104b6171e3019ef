"""Every tuned value of `dsp.fusion`, with what it gains. `python -m benchmarks.motion` measures that."""

FIRST_SHAPES = (0.45, 0.35, 0.15, 0.04, 0.01)
"""The probability of each diffuse share, until a second sounding has tested them at all antennas."""
PRIOR_FLOOR = 0.005
"""The probability left to a change that is smaller than the frames since the sounding have shown."""
SPAN_MEMORY = 0.3
"""The weight of the earlier soundings in the span, beside 1 for the latest."""
MOST_RANK = 10
"""Of the span."""
MOST_INFLATION = 10.0
"""How many times more the other antennas may be taken to change than the two-way ones show."""
LEAST_EXPLAINED = 0.1
"""Of the power at the antennas that only transmit. A sounding or a transfer that knows less is left out."""
LONGEST_REST = 32
"""Frames for which a transfer that keeps failing is not tried."""
BORNE_OUT = 0.1
"""Reports of beams bear a transfer out if it predicted all but this share of their power."""
OUTLIER = 6.0
"""One chain has changed alone when it is off by so many times the variance to expect."""
MOST_DRIFT = 0.2
"""A larger step of the chains, as a share of the power, is a restart, which says nothing of the drift to come."""
