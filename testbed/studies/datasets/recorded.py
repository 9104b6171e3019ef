"""Measured pairs: a recording's uplink estimates, each with the sounding of the same frame."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsp.motion.alignment import best_gain
from testbed.errors import InputError
from testbed.recording import Recording
from testbed.studies.datasets.pairs import Dataset, centring, nominal_noise_var

_PAIRS_TO_MATCH_CHAINS = 256
_ROUNDS = 3


class _Pair(NamedTuple):
    row: int
    time: float
    pilots: np.ndarray  # (F, N)
    sounding: np.ndarray  # (F, M)
    calibrated: bool


def recorded_pairs(recording: Recording, steps: int) -> Iterator[Dataset]:
    """Sequences of `steps` consecutive soundings of one user. Its place is unknown, and is taken to be its own."""
    config, pairs = recording.config, _pairs(recording)
    receive, subcarriers = np.array(config.receive), config.ofdm.subcarriers
    if not (first := list(itertools.islice(pairs, _PAIRS_TO_MATCH_CHAINS))):
        raise InputError(f"{recording.folder} has no frame with pilots and a sounding; put P and C in frame.schedule")
    match = np.ones(1)
    if not first[0].calibrated:
        match = _matching_gains(first, receive, subcarriers)
        logging.getLogger("testbed").warning(
            "%s has no calibration, so its pairs hold the transmit chains, to which the receivers were matched.",
            recording.folder,
        )
    ports, sequences = config.users.antennas, defaultdict(list)
    for pair in itertools.chain(first, pairs):
        pilots = pair.pilots * match
        channel = pair.sounding * best_gain(pair.sounding[:, receive], pilots, subcarriers)[:, None]
        sequences[pair.row].append((pilots, channel, pair.time))
        if len(sequences[pair.row]) == steps:
            pilots, channel, time = (np.array([each]) for each in zip(*sequences.pop(pair.row), strict=True))
            ramp, user = centring(channel, config), np.array([pair.row // ports])
            pilots, channel = (half.astype(np.complex64) * ramp for half in (pilots, channel))
            yield Dataset(pilots, channel, nominal_noise_var(config), receive, subcarriers, time, user, user)


def _pairs(recording: Recording) -> Iterator[_Pair]:
    """The pilots on the scale of a dataset, and the soundings without the transmit chains, if those are known."""
    nominal = nominal_noise_var(recording.config)
    for position, metrics in enumerate(recording.metrics()):
        if metrics.dropped is not None:
            continue
        result = recording.result(position, samples=False)
        pilots, soundings = result.uplink_channel, result.sounded_channel
        if pilots is None or soundings is None or not result.noise_var:
            continue
        pilots = pilots * (nominal / result.noise_var) ** 0.5
        if result.calibration:
            soundings = soundings / result.calibration.chains.transmit
        time = np.nan if result.downlink_time is None else result.downlink_time
        for row in np.flatnonzero(pilots.any(axis=(1, 2)) & soundings.any(axis=(1, 2))).tolist():
            yield _Pair(row, time, pilots[row], soundings[row], result.calibration is not None)


def _matching_gains(pairs: list[_Pair], receive: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """(F, N) a gain, phase and delay for each receiver that make it answer as its antenna's transmitter does.

    Each pair has those three of its own as well, so the two sets are fitted in turn, from the strongest pair on.
    """
    pilots, soundings = np.array([pair.pilots for pair in pairs]), np.array([pair.sounding for pair in pairs])
    soundings, strongest = soundings[..., receive], [np.abs(pilots).mean(axis=1).min(axis=1).argmax()]
    gains = best_gain(pilots[strongest].T, soundings[strongest].T, subcarriers).T
    for _ in range(_ROUNDS):
        aligned = soundings * best_gain(soundings, pilots * gains, subcarriers)[..., None]
        gains = best_gain(pilots.T, aligned.T, subcarriers).T
    return gains / np.sqrt(np.mean(np.abs(gains) ** 2))
