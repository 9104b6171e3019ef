"""Every tuned value of `dsp.fusion`, with what is lost without it.

`python -m benchmarks.motion` measures that, on the generated stories that are named here. A share is of the sum
spectral efficiency, and *expected* is the distance of the expected error from the true one.
"""

# The probability of each diffuse share, until a second sounding has tested them at all antennas. Resolved paths: 11%.
FIRST_SHAPES = (0.45, 0.35, 0.15, 0.04, 0.01)
# Of the span of a sounding. Resolved paths: 17% with one.
MOST_RANK = 10
# How many times more the other antennas may be taken to change than the two-way ones show.
# Drift, unheard: 3 dB expected.
MOST_INFLATION = 10.0
# The share of its misfit with the pilots that a sounding is charged with, beyond the error that it owns up to.
# Echoes: 4 dB expected.
UNOWNED = 0.5
# Of the power at the antennas that only transmit. A sounding or a transfer that knows less is left out.
# No plane waves: 43 more transfers.
LEAST_EXPLAINED = 0.1
# Frames for which a transfer that keeps failing is not tried. No plane waves: 19 more transfers.
LONGEST_REST = 32
# Reports of beams bear a transfer out if it predicted all but this share of their power. Beams, uncalibrated: 3%.
BORNE_OUT = 0.1
# An earlier frame's report of beams serves while it has aged by less than this share of the estimate's error.
# Beams, lost: 2%.
STILL_OF_USE = 0.25
