"""What a radio engineer looks at first: a receiver's samples and spectrum, and a channel in frequency and in delay."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.config import Config
from testbed.frame.bursts import Span
from testbed.frame.slots import Direction
from testbed.metrics.results import FrameResult
from testbed.view.rounding import in_decibels, rounded

_MOST_RECEIVERS = 12  # Of the array, and as many of the users.
_MOST_BINS = 256
_MOST_SEGMENTS = 100  # They hold a spectrum's scatter to half a decibel.
_TIME_STEPS = 200
_DELAY_STEPS = 120


@dataclass(frozen=True)
class Heard:
    """One receiver's capture of one burst."""

    samples: np.ndarray
    """(samples,) at a full scale of 1, with the receiver's DC."""
    slots: tuple[Span, ...]
    """Empty for a free-running receiver, whose capture starts anywhere."""
    clipped: float

    def during(self, letters: str) -> list[np.ndarray]:
        """The samples of each slot that has one of some letters."""
        return [self.samples[slot.start : slot.start + slot.length] for slot in self.slots if slot.letter in letters]


def heard(result: FrameResult, direction: Direction) -> dict[int, Heard]:
    """By antenna or by port, the last burst with data in one direction, or else with pilots, or else any."""
    receivers = {}
    for letters in ("B", "PCR", "UD"):
        for sent, capture in result.bursts:
            if sent.direction == direction and (letters == "B" or any(slot.letter in letters for slot in sent.slots)):
                for listener, samples, clipped in zip(sent.listeners, capture.samples, capture.clipped, strict=True):
                    receivers[listener] = Heard(samples, () if sent.repeat else sent.slots, float(clipped))
    return receivers


def heard_by_users(config: Config, result: FrameResult) -> dict[int, Heard]:
    """The same by user, at the first of its antennas."""
    ports = heard(result, "downlink")
    return {user: ports[port] for user in config.users.active if (port := first_port(config, user)) in ports}


def first_port(config: Config, user: int) -> int:
    """The row of a channel by which a user is drawn."""
    return config.users.rows.ports_of([user])[0]


def power_spectra(config: Config, capture: Heard) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """(bins,) Hz from the carrier, and the (bins,) spectra of the "signal" and, if the burst has N slots, the "noise".

    Each is Welch's estimate with a Hann window, as the power in one subcarrier's width at a full scale of 1.
    """
    size = min(2 * config.frame.fft_size, _MOST_BINS, len(capture.samples))
    window = np.hanning(size + 1)[:-1]
    parts = {"signal": capture.during("UD") or capture.during("PCR") or [capture.samples], "noise": capture.during("N")}
    spectra = {}
    for name, runs in parts.items():
        if segments := [sliding_window_view(run, size)[:: size // 2] for run in runs if len(run) >= size]:
            taken = np.concatenate(segments)[:_MOST_SEGMENTS]
            power = np.mean(np.abs(np.fft.fft(taken * window)) ** 2, axis=0)
            spectra[name] = np.fft.fftshift(power) / np.sum(window**2) / config.frame.fft_size
    return np.fft.fftshift(np.fft.fftfreq(size, 1 / config.radio.sample_rate)), spectra


def measured_channel(config: Config, result: FrameResult, user: int) -> dict[int, np.ndarray]:
    """By antenna, the (F,) channel of a user's first port, from its pilots or else its sounding, if it had either."""
    everywhere, port = range(config.array.antennas), first_port(config, user)
    for antennas, channel in ((config.receive, result.uplink_channel), (everywhere, result.sounded_channel)):
        if channel is not None and channel[port].any():
            return dict(zip(antennas, channel[port].T, strict=True))
    return {}


def subcarrier_frequencies(config: Config) -> np.ndarray:
    """(F,) Hz from the carrier."""
    return config.ofdm.subcarriers * config.radio.sample_rate / config.frame.fft_size


def delay_profile(config: Config, channel: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(delays,) seconds from the strongest path, up to the cyclic prefix, and the antennas' mean power there, up to 1.

    A Hann window over the band keeps a path's side lobes below -31 dB.
    """
    subcarriers, size = config.ofdm.subcarriers, 8 * config.frame.fft_size
    responses = np.array(list(channel.values()))
    spectrum = np.zeros((len(responses), size), np.complex64)
    spectrum[:, subcarriers] = responses * np.cos(np.pi * subcarriers / (len(subcarriers) + 2)) ** 2
    spectrum[:, 0] = (spectrum[:, 1] + spectrum[:, -1]) / 2  # The empty DC would put a floor under every delay.
    power = np.mean(np.abs(np.fft.ifft(spectrum)) ** 2, axis=0)
    steps = np.arange(-2 * config.frame.prefix, min(8 * config.frame.prefix, size // 2) + 1)
    return steps / (8 * config.radio.sample_rate), power[(power.argmax() + steps) % size] / max(power.max(), 1e-30)


def receiver_pictures(config: Config, result: FrameResult) -> list[dict[str, Any]]:
    """For the page, the first few receivers of the array and of the users. Those that clip come first."""
    array = {f"Antenna {antenna}": capture for antenna, capture in sorted(heard(result, "uplink").items())}
    users = {f"User {user}": capture for user, capture in heard_by_users(config, result).items()}
    return [
        {"name": name} | _receiver_picture(config, captures[name])
        for captures in (array, users)
        for name in sorted(captures, key=lambda name: not captures[name].clipped)[:_MOST_RECEIVERS]
    ]


def channel_picture(config: Config, result: FrameResult, user: int) -> dict[str, Any]:
    """For the page, a user's response at one antenna as [MHz, dB] pairs, and its delay profile as [ns, dB] pairs."""
    if not (channel := measured_channel(config, result, user)):
        return {}
    antenna, every = config.receive[0], -(-config.frame.used // _MOST_BINS)
    megahertz = rounded(subcarrier_frequencies(config)[::every] / 1e6, 3)
    delays, power = delay_profile(config, channel)
    starts = np.arange(0, len(delays), max(1, len(delays) // _DELAY_STEPS))
    peaks = in_decibels(np.maximum.reduceat(power, starts))
    return {
        "response": list(zip(megahertz, in_decibels(np.abs(channel[antenna][::every]) ** 2), strict=True)),
        "delay_profile": list(zip(rounded(1e9 * delays[starts], 1), peaks, strict=True)),
    }


def _receiver_picture(config: Config, capture: Heard) -> dict[str, Any]:
    """The samples are the least and the greatest of I and of Q in each short stretch, as a scope's peak detector."""
    starts = np.unique(np.linspace(0, len(capture.samples), _TIME_STEPS, endpoint=False, dtype=int))
    parts = {"i": capture.samples.real, "q": capture.samples.imag}
    return {
        "length": len(capture.samples),
        "slots": [(slot.letter, slot.start, slot.length) for slot in capture.slots],
        "clipped": round(capture.clipped, 5),
        **{name: in_decibels(power) for name, power in power_spectra(config, capture)[1].items()},
        **{
            name: rounded([np.minimum.reduceat(part, starts), np.maximum.reduceat(part, starts)], 4)
            for name, part in parts.items()
        },
    }
