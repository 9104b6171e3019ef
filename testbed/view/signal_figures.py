"""A receiver's signal and a user's channel, as matplotlib figures."""

import numpy as np
from matplotlib.figure import Figure

from testbed.config import Config
from testbed.errors import InputError
from testbed.metrics.results import FrameResult
from testbed.view import signals
from testbed.view.drawing import Source, one_panel, playback
from testbed.view.rounding import in_decibels

_FREQUENCY = "Frequency from the carrier (MHz)"


def plot_power_spectrum(
    recording: Source, *, antenna: int | None = None, user: int | None = None, position: int | None = None
) -> Figure:
    """A receiver's power spectrum while data arrives, and while all are silent. The default is the first antenna's."""
    config, result = _frame(recording, position)
    name, capture = _receiver(config, result, antenna, user)
    figure, axes = one_panel(title=f"Power spectrum at {name}", xlabel=_FREQUENCY, ylabel="dBFS in a subcarrier")
    frequencies, spectra = signals.power_spectra(config, capture)
    for label, power in spectra.items():
        axes.plot(frequencies / 1e6, in_decibels(power), label=label)
    axes.legend()
    return figure


def plot_samples(
    recording: Source, *, antenna: int | None = None, user: int | None = None, position: int | None = None
) -> Figure:
    """A receiver's I and Q through the burst that carries data, slot by slot. The default is the first antenna's."""
    config, result = _frame(recording, position)
    name, capture = _receiver(config, result, antenna, user)
    figure, axes = one_panel(title=f"Samples at {name}", xlabel="Time in the burst (µs)", ylabel="Of full scale")
    step = 1e6 / config.radio.sample_rate
    for label, part in (("I", capture.samples.real), ("Q", capture.samples.imag)):
        axes.plot(step * np.arange(len(part)), part, linewidth=0.6, label=label)
    for slot in capture.slots:
        axes.axvline(step * slot.start, color="0.6", linewidth=0.6)
        middle = step * (slot.start + slot.length / 2)
        axes.text(middle, 0.97, slot.letter, ha="center", va="top", transform=axes.get_xaxis_transform())
    axes.legend(loc="lower right")
    return figure


def plot_frequency_response(recording: Source, user: int = 0, position: int | None = None) -> Figure:
    """The gain of a user's measured channel on each subcarrier, with a curve for each receiving antenna."""
    config, channel = _channel(recording, user, position)
    figure, axes = one_panel(title=f"Frequency response of user {user}", xlabel=_FREQUENCY, ylabel="Gain (dB)")
    for antenna in config.receive:
        gain = in_decibels(np.abs(channel[antenna]) ** 2)
        axes.plot(signals.subcarrier_frequencies(config) / 1e6, gain, linewidth=1, label=f"antenna {antenna}")
    if len(config.receive) <= 10:  # Beyond that the colours repeat.
        figure.legend(loc="outside right center")
    return figure


def plot_delay_profile(recording: Source, user: int = 0, position: int | None = None) -> Figure:
    """The power of a user's measured channel at each delay, as a mean over the antennas."""
    delays, power = signals.delay_profile(*_channel(recording, user, position))
    figure, axes = one_panel(title=f"Delay profile of user {user}", ylabel="Power (dB)", ylim=(-50, 3))
    axes.set_xlabel("Delay from the strongest path (ns)")
    axes.plot(1e9 * delays, in_decibels(power))
    return figure


def _frame(recording: Source, position: int | None) -> tuple[Config, FrameResult]:
    play = playback(recording)
    return play.recording.config, play.recording.result(play.last_completed if position is None else position)


def _receiver(config: Config, result: FrameResult, antenna: int | None, user: int | None) -> tuple[str, signals.Heard]:
    if antenna is not None and user is not None:
        raise InputError("give an antenna or a user, but not both")
    kind, number = ("antenna", antenna) if user is None else ("user", user)
    captures = signals.heard(result, "uplink") if user is None else signals.heard_by_users(config, result)
    number = min(captures, default=0) if number is None else number
    if number not in captures:
        raise InputError(f"{kind} {number} captured nothing in this frame; choose from {sorted(captures)}")
    return f"{kind} {number}", captures[number]


def _channel(recording: Source, user: int, position: int | None) -> tuple[Config, dict[int, np.ndarray]]:
    config, result = _frame(recording, position)
    if user not in config.users.active or not (channel := signals.measured_channel(config, result, user)):
        raise InputError(f"this frame measured no channel of user {user}; choose another user or position")
    return config, channel
