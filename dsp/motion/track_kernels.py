"""What a `Track` does for each user, compiled because the downlink waits for it."""

import math
from typing import Any

import numpy as np

from dsp.compiled import kernel, step, subkernel
from dsp.motion.ageing import ageing_rate, changed_share
from dsp.motion.looks import Looks, next_place
from dsp.motion.spectrum import FIRST_POWER, forget_correlations, wiener
from dsp.motion.tuning import TrackTuning

USER = np.dtype(
    [
        ("rate", float),  # for `changed_share`, in 1/s^2
        ("highest_rate", float),  # that the change since the last frame allows
        ("step", float),  # the change from the last look but one to the last
        ("surprise", float),  # the share of that look which its forecast missed, beyond any reasonable expectation
        ("began", float),  # when the track did, in seconds
        ("missed", float),  # lately, by the filter
        ("foreseen", float),  # what it expected to miss
        ("held", float),  # what holding the newest look missed
        ("in_frame", float),  # 1 once the frame has brought a look
    ]
)
ALIGN, MOVING, SMOOTH, SMOOTH_ONLY, HOLD = range(5)
"""When the filter serves: always, where it gains against ageing, against noise too, against noise alone, or never."""


@step
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@step
def _optimism(tuning: TrackTuning, user: Any) -> float:
    """How many times more the filter has missed than it expected to."""
    return min(max(user.missed / user.foreseen, 1.0), tuning.most_optimism)


@kernel(_nrt=False)
def foresee(
    tuning: TrackTuning,
    users: np.ndarray,
    spectra: np.ndarray,
    known: np.ndarray,
    looks: Looks,
    times: np.ndarray,
    mode: int,
    work: np.ndarray,
    values: np.ndarray,
    figures: np.ndarray,
) -> None:
    """Fill the zeroed (K, F, antennas) `values`, and (3, K) `figures`: the noise, the ageing and who is predicted."""
    for k in range(len(users)):
        user, newest, count = users[k], looks.newest[k], 1
        if not looks.held[k]:
            continue
        while count < looks.held[k] and looks.time[k, newest - count] >= user.began:
            count += 1
        ageing = changed_share(user.rate, times[k] - looks.time[k, newest])
        noise_var, kept = looks.error_var[k, newest] * (1 - ageing), math.sqrt(1 - ageing)
        proven = user.missed < user.held and user.surprise == 0
        filtered = count > 1 and (mode == ALIGN or (proven and mode != HOLD and (mode != MOVING or ageing > noise_var)))
        if filtered:
            time = looks.time[k, newest] if mode == SMOOTH_ONLY else times[k]
            left_var, unforeseen = wiener(
                spectra[k], known[k], looks.time[k], looks.error_var[k], newest, time, work[: count + 2, :count]
            )
            if mode != ALIGN:
                unforeseen = min((unforeseen + left_var) * _optimism(tuning, user) - left_var, 1.0)
            if mode == SMOOTH_ONLY:
                unforeseen += (1 - unforeseen) * ageing
            filtered = unforeseen < 0.999 if mode == ALIGN else left_var + unforeseen < noise_var + ageing
            if filtered:
                noise_var, ageing, kept = left_var, unforeseen, kept if mode == SMOOTH_ONLY else 1.0
        figures[0, k], figures[1, k], figures[2, k] = noise_var, ageing, filtered
        for i in range(count if filtered else 1):
            weight, look = np.complex64(work[count + 1, i] * kept if filtered else kept), looks.values[k, newest - i]
            for f in range(look.shape[0]):
                for m in range(look.shape[1]):
                    values[k, f, m] += weight * look[f, m]


@kernel(_nrt=False)
def take_looks(
    tuning: TrackTuning,
    users: np.ndarray,
    spectra: np.ndarray,
    known: np.ndarray,
    looks: Looks,
    levels: np.ndarray,
    values: np.ndarray,
    error_var: np.ndarray,
    times: np.ndarray,
    expected: np.ndarray,
    figures: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Turn each user's values onto what was `expected`, judge that forecast, and keep them.

    `gain` (K, F) comes with the ramp between the two, and leaves with their phase and level too.
    """
    _, subcarriers, antennas = values.shape
    for k in range(len(users)):
        user, last = users[k], looks.values[k, looks.newest[k]]
        power = last_power = expected_power = 0.0
        with_last = with_expected = 0j
        for f in range(subcarriers):
            for n in range(antennas):
                value = values[k, f, n] * gain[k, f].conjugate()
                power, last_power = power + _power(value), last_power + _power(complex(last[f, n]))
                expected_power += _power(complex(expected[k, f, n]))
                with_last += value * last[f, n].conjugate()
                with_expected += value * expected[k, f, n].conjugate()
        if power == 0:
            continue
        seconds, entries = times[k] - looks.time[k, looks.newest[k]], subcarriers * antennas
        followed, own_noise = looks.held[k] > 0 and seconds >= 0, min(error_var[k] * entries / power, 1.0)
        missed, noise, user.step, user.surprise = 1.0, 0.0, 1.0, 0.0
        if followed:
            missed = max(1 - _power(with_expected) / (power * expected_power + 1e-300), 0.0)
            noise = own_noise + min(looks.error_var[k, looks.newest[k]] * entries / last_power, 1.0)
            held = max(1 - _power(with_last) / (power * last_power), 0.0)
            user.step = max(held - noise, 0.0)
            _judge(
                tuning, user, missed, figures[0, k] + figures[1, k] + own_noise, held, noise, seconds, figures[2, k] > 0
            )
            _measure_rate(tuning, user, noise / math.sqrt(antennas), seconds)
        if followed and missed < tuning.replaced + noise / 2:
            spread = (user.step + noise / subcarriers) / antennas
            level = _level(levels[k], math.sqrt(power / last_power), tuning.steady_level * spread)
        else:
            looks.held[k], user.began, user.missed, user.foreseen, user.held = 0, times[k], 0.0, 0.0, 0.0
            level, levels[k, 0], levels[k, 1] = math.sqrt(power / entries), math.sqrt(power / entries), 1
            for g in range(spectra.shape[1]):
                spectra[k, g] = FIRST_POWER[g]
        place, turn = next_place(looks.newest, looks.held, k, looks.time.shape[1]), with_expected + 1e-150
        forget_correlations(known[k], place)
        looks.error_var[k, place], looks.time[k, place], user.in_frame = error_var[k] / level**2, times[k], 1
        for f in range(subcarriers):
            gain[k, f] *= turn * (level / abs(turn))
            inverse = gain[k, f].conjugate() / level**2
            for n in range(antennas):
                looks.values[k, place, f, n] = values[k, f, n] * inverse


@subkernel(_nrt=False)
def _judge(
    tuning: TrackTuning,
    user: Any,
    missed: float,
    foreseen: float,
    held: float,
    noise: float,
    seconds: float,
    filtered: bool,
) -> None:
    """Note how a forecast did, against its own word and against holding."""
    due = changed_share(user.rate, seconds) + noise
    if user.missed < user.held:
        due = foreseen * _optimism(tuning, user)
    user.surprise = max(missed - tuning.surprise * due, 0.0)
    if filtered:
        user.missed += tuning.memory * (missed - user.missed)
        user.foreseen += tuning.memory * (foreseen + 1e-12 - user.foreseen)
        user.held += tuning.memory * (held - user.held)


@subkernel(_nrt=False)
def _measure_rate(tuning: TrackTuning, user: Any, spread: float, seconds: float) -> None:
    """The long time between frames measures a slow change far better, but it can miss whole turns."""
    if seconds <= 0:
        return
    likely = ageing_rate(user.step - spread, seconds)
    if not user.in_frame and user.step < tuning.same_channel:
        user.rate, user.highest_rate = likely, ageing_rate(user.step + 3 * spread, seconds)
    elif user.in_frame and not ageing_rate(user.step - 3 * spread, seconds) <= user.highest_rate < np.inf:
        user.rate = likely


@step
def _level(own: np.ndarray, seen: float, reach: float) -> float:
    """The amplitude of a look. A radio's gain seldom changes, and fitting it to every look would distort the fading.

    `own` holds it, and how many looks agree on it. One within a share `sqrt(reach)` of it agrees.
    """
    own[1] = own[1] + 1 if (seen - own[0]) ** 2 < reach * seen**2 else 1
    own[0] += (seen - own[0]) / own[1]
    return own[0]
