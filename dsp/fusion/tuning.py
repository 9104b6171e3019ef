"""Every tuned value of `dsp.fusion`, with what is lost without it. `python -m benchmarks.motion` measures that."""

# The probability of each diffuse share, until a second sounding has tested them at all antennas.
FIRST_SHAPES = (0.45, 0.35, 0.15, 0.04, 0.01)
# How many times likelier it is that a user stands still than that it has made any one move.
REST = 4.0
# The same for a new channel.
NEW_CHANNEL = 6.0
# The probability left to a change that is smaller than the frames since the sounding have shown.
PRIOR_FLOOR = 0.005
# The weight of the earlier soundings in the span, beside 1 for the latest.
SPAN_MEMORY = 0.3
# Of the span.
MOST_RANK = 10
# How many times more the other antennas may be taken to change than the two-way ones show.
MOST_INFLATION = 10.0
# The share of its misfit with the pilots that a sounding is charged with, beyond the error that it owns up to.
UNOWNED = 0.5
# Of the power at the antennas that only transmit. A sounding or a transfer that knows less is left out.
LEAST_EXPLAINED = 0.1
# Frames for which a transfer that keeps failing is not tried.
LONGEST_REST = 32
# Reports of beams bear a transfer out if it predicted all but this share of their power.
BORNE_OUT = 0.1
# An earlier frame's report of beams serves while it has aged by less than this share of the estimate's error.
STILL_OF_USE = 0.25
# Of the correction by such a report, taken as noise when it is filtered across the band.
NOISY_SHARE = 0.5
# One chain has changed alone when it is off by so many times the variance to expect.
OUTLIER = 6.0
# A larger step of the chains, as a share of the power, is a restart, which says nothing of the drift to come.
MOST_DRIFT = 0.2
