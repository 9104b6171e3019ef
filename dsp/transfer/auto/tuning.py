"""Every tuned value of `auto`, with what is lost without it.

`python -m benchmarks.tune` measures that, on the generated scenes that are named here. A figure in dB is of the NMSE,
unless it is of the *expected* NMSE's distance from the true one.
"""

from typing import NamedTuple


class PathTuning(NamedTuple):
    """Of the search for paths. Kernels take it as an argument, since their cache would not notice an edit here."""

    # The negative log prior of each further path. One subcarrier, faint: 0.2 dB expected.
    path_penalty: float = 0.7
    # Of a path's power: 0 makes every decibel as likely, and 1 every watt. One subcarrier, short: 0.4 dB.
    tilt: float = 0.3
    # The negative log prior of a mismatch. Calibrated: 3 dB and 3% of the sum SE, if there can be none.
    mismatch_penalty: float = 4.0
    # Further paths to try while more than noise is left, though none has paid. One subcarrier, weak: 0.6 dB.
    patience: int = 2
    # The same for a greedy search on a large mismatch. Ten paths: 8 dB and 8%.
    greedy_patience: int = 6
    # It gives up if those would leave this share of the mismatch. Urban: 4 more sets of paths to refine.
    hopeless: float = 0.15
    # Rival sets in the wide search. Four receivers: 10 dB and 20%.
    wide_beam: int = 6
    # Beyond so many paths only the best set grows. Half receive: 11 more sets.
    wide_levels: int = 10
    # A band gets that search if a few more paths leave only this share of the mismatch. Indoor: 37 more sets.
    nearly_sparse: float = 0.05
    # Sets within so much log evidence are averaged with the best. One subcarrier, weak: 0.5 dB expected.
    rivals: float = 5.0
    # Paths are the answer if they leave a mismatch under this share of the power. Calibrated: 2 more diffuse fits.
    calibration_error: float = 0.01
    # They also need so many receivers each. Four receivers: 8 dB and 29%.
    receivers_per_path: int = 4
    # On one subcarrier they are the answer if they leave under this share. One subcarrier: a diffuse fit more.
    low_noise: float = 0.05
    # They also need so many receivers to spare, as a line of sight does. One subcarrier, clusters: 0.3 dB and 1%.
    spare_receivers: int = 12
    # A path's weaker polarisation is shrunk, to nothing at so many times its noise. One polarisation each: 1.4 dB.
    faint_side: float = 4.0


class Prior(NamedTuple):
    """What a diffuse spectrum is drawn toward at each step, and how the steps are taken."""

    steps: tuple[int, int, int]  # with rows taken singly, in half groups and in whole groups; the first are cheap
    # How much of the allowance for overfitting white data can reach. One subcarrier, uncalibrated: 1 dB and 6%.
    chance: float
    # How much more, if every row repeats one pattern across the antennas. Uncalibrated: 0.8 dB, and 2.6 expected.
    chance_at_rank_one: float = 0.0
    sharpness: float = 2.0  # the log odds that a spectrum is real, for each deviation by which it beats that chance
    # The share that is spread to nearby angles. Urban: 2.2 dB and 8%; one subcarrier, clusters: 1.1 dB and 19%.
    blur: float = 0.0
    blur_beams: float = 1.5  # how far
    # How many of the first steps go twice as far. Wide band: 1.7 dB.
    long_steps: int = 0
    oversampling: int = 2  # grid points for each beam width
    pooled: bool = False  # whether all delays share one angular spectrum


PATHS = PathTuning()
ONE_SUBCARRIER = Prior((10, 0, 0), chance=0.7, blur=0.6)
CLUSTERED = Prior((4, 1, 1), 0.25, chance_at_rank_one=0.4, sharpness=0.7, blur=0.85, blur_beams=1.2, long_steps=5)
CLUSTERED_SHORT = CLUSTERED._replace(steps=(3, 1, 4), blur=0.6, blur_beams=1.5, long_steps=3)
SHARED_ANGLES = Prior((6, 2, 1), chance=1.1, oversampling=4, pooled=True)
# To an array of fewer steps a cluster is under a beam wide, and gets less blur. Short array: 0.9 dB.
LONG_ARRAY = 47
# Rows times receivers that the diffuse model treats jointly. Wide band: 1.1 dB.
GROUP_SIZE = 64
# With more occupied delays for each strong shape, they may share their angles. No order in delay: 6 dB and 10%.
TAPS_PER_SHAPE = 12

# Paths that leave less of the signal are kept, and only the rest is fitted as diffuse. Poorly calibrated: 1.2 dB.
MINOR_SHARE = 0.2
# So few are a line of sight, and no other model is tried. That halves the diffuse fits, at a price of 0.8 dB.
SIGHT_PATHS = 2
# Paths absorb scattering at the receivers, so their residual understates the error. Line of sight: 0.8 dB expected.
ABSORBED = 1.5
# Of what paths at one delay were charged for a delay each, this much is given back. Flat: 4.5 dB and 5%.
DELAY_CREDIT = 1.0
# What a path's search counts as for each antenna, when paths vouch for a diffuse fit. Flat clusters: 0.6 dB.
TRIES = 8.0
# How far a learnt spectrum's log evidence may be off, for each unknown. Flat clusters: 0.3 dB and 3.5%.
SLACK = 0.4
# The error to expect weighs the models by this power of their cautious weights. Flat: 2.9 dB expected.
SURENESS = 3

# The change that a quick answer may filter, as a share of the fit's own error. Drifting: 0.3 dB.
MOST_CHANGE = 0.25
# A fit whose error is under this share of the noise is updated, and never merely held. Slow paths: 4 dB.
HELD_ERROR = 0.25
# Deviations of change at which a channel is learnt again. Creeping: 0.3 dB at the receivers.
SUSPICIOUS = 1.0
# Frames that one fit serves if no change shows. At rest: 8 more full fits in ten frames.
MOST_FRAMES = 8
# A path that moves by fewer beam widths and delay bins is the same, and is predicted. Fast paths: 13 dB and 4%.
SAME_PATH = 0.3
# The share by which its rate may change in a frame, so that rates are filtered. Fast paths: 0.6 dB.
RATE_DRIFT = 0.05
# With a larger variance of their log growth, the same directions hold other paths. New gains: 30 dB and 18%.
MOST_GROWTH = 0.02
