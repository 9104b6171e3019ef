"""Channels from the pilots of a RENEW Sounder recording.

`Data/Pilot_Samples` is (frames, cells, users, antennas, 2 x samples) of 16-bit I and Q in turn. A user's slot holds
`PREFIX_LEN` zeros, one OFDM symbol repeated with its cyclic prefix, and `POSTFIX_LEN` zeros.
Agora writes the same layout. With `freq_domain_channel` in its `CONFIG`, a slot holds the symbol's rising spectrum.
Sources: CC/Sounder/recorder_worker.cc and config.cc of renew-wireless/RENEWLab, and src/agora/dofft.cc of Agora.
"""

import math
import re
from dataclasses import dataclass

import h5py
import numpy as np
from scipy import fft

from testbed.errors import InputError
from testbed.files.channels.hdf5 import check_dataset
from testbed.files.channels.layout import Remarks
from testbed.files.channels.stored import MAX_ENTRIES, Budget, Stored, Variables

SAMPLES = "Data/Pilot_Samples"
_MAX_FRAME_SAMPLES = 1 << 23
_DETECTION = 10  # Times the correlation that noise alone gives.


@dataclass(frozen=True)
class _Slot:
    pilot: np.ndarray
    """(FFT size,) in rising order of frequency, and zero on guard and DC subcarriers."""
    cyclic_prefix: int
    start: int
    repeats: int

    @property
    def waveform(self) -> np.ndarray:
        symbol = fft.ifft(fft.ifftshift(self.pilot))
        return np.tile(np.concatenate([symbol[len(symbol) - self.cyclic_prefix :], symbol]), self.repeats)


def is_sounder(file: h5py.File) -> bool:
    """Whether an HDF5 file has the recorder's layout."""
    return all(isinstance(file.get(name, getlink=True), h5py.HardLink) for name in ("Data", SAMPLES))


def sounder_variables(file: h5py.File, budget: Budget, remarks: Remarks) -> Variables:
    """The least-squares channels as (frames, cells, users, subcarriers, antennas)."""
    samples, attributes = file[SAMPLES], file["Data"].attrs
    if samples.ndim != 5 or samples.shape[-1] % 2 or not 0 < math.prod(samples.shape[1:]) <= 2 * _MAX_FRAME_SAMPLES:
        raise InputError(
            f"its {SAMPLES} has shape {samples.shape}, where a Sounder recording has (frames, cells, users, antennas, "
            f"2 x samples), with up to {_MAX_FRAME_SAMPLES:,} samples a frame"
        )
    check_dataset(samples, budget)
    slot = _slot(attributes, samples.shape[-1] // 2)
    frames, (cells, users, antennas) = _written_frames(samples), samples.shape[1:4]
    inner = (cells, users, len(slot.pilot), antennas)
    if len(frames) > (most := MAX_ENTRIES // math.prod(inner)):
        remarks.warnings.append(f"Only the first {most:,} of its {len(frames):,} frames fit the limit, and are read.")
        frames = frames[:most]
    budget.check_expansion(len(frames) * math.prod(samples.shape[1:]) * samples.dtype.itemsize)
    if (total := _whole(attributes, "ANT_TOTAL", antennas)) > antennas:
        first = _whole(attributes, "ANT_OFFSET", 0)
        remarks.notes.append(f"It holds antennas {first}-{first + antennas - 1} of the array's {total}.")
    estimate = _divide if _is_set(attributes, "freq_domain_channel") else _estimate
    remarks.notes.append(
        f"It is a Sounder recording: each channel is estimated from {slot.repeats} pilot symbols."
        if estimate is _estimate
        else "It is an Agora trace whose pilots are spectra: each channel is that spectrum over the pilot's."
    )
    if _is_set(attributes, "freq_orthogonal_pilot"):
        remarks.warnings.append("Its users share each pilot symbol, so a channel mixes several. Record them apart.")

    def read() -> np.ndarray:
        channels = np.zeros((len(frames), *inner), np.complex64)
        for position, frame in enumerate(frames):
            received = (samples[frame] / np.float32(1 << 15)).astype(np.float32).view(np.complex64)
            channels[position] = estimate(received.reshape(cells * users, antennas, -1), slot).reshape(inner)
        if not channels.any():
            raise InputError("no pilot was found in any of its slots; check that the users were sending")
        heard = np.asarray(channels.any(axis=3))
        channels[(heard < heard.any(axis=(0, 2), keepdims=True)).any(axis=-1)] = 0  # One antenna's packet was lost.
        return channels[: max(np.flatnonzero(channels.any(axis=(1, 2, 3, 4))), default=0) + 1]

    axes = ("time", "0", "user", "subcarrier", "antenna")
    return {"Data.Pilot_Samples": Stored((len(frames), *inner), True, read, axes)}


def _written_frames(samples: h5py.Dataset) -> range:
    """The recorder grows the dataset by thousands of frames at a time, and may never reach them."""
    if not samples.chunks:
        return range(len(samples) if samples.id.get_storage_size() else 0)
    starts: set[int] = set()
    samples.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[0]))
    return range(min(starts), min(max(starts) + samples.chunks[0], len(samples))) if starts else range(0)


def _whole(attributes: h5py.AttributeManager, name: str, default: int | None = None) -> int:
    if name in attributes:
        return int(np.ravel(attributes[name])[0])
    if default is None:
        raise InputError(f"it is a Sounder recording without the attribute {name}; give the file as it was recorded")
    return default


def _is_set(attributes: h5py.AttributeManager, option: str) -> bool:
    """Whether Agora's config, which is JSON with comments, turns an option on."""
    return bool(re.search(rf'"{option}"\s*:\s*true', "".join(map(str, np.ravel(attributes.get("CONFIG", ()))))))


def _slot(attributes: h5py.AttributeManager, length: int) -> _Slot:
    size, prefix = _whole(attributes, "FFT_SIZE"), _whole(attributes, "CP_LEN")
    start, end = _whole(attributes, "PREFIX_LEN", 0), length - _whole(attributes, "POSTFIX_LEN", 0)
    if not (0 <= prefix <= size > 0 and start >= 0 and start + size + prefix <= end <= length):
        raise InputError(f"its FFT_SIZE, CP_LEN, PREFIX_LEN and POSTFIX_LEN do not fit slots of {length} samples")
    symbol, spectrum = (
        np.array(attributes.get(name, ()), float).ravel().view(complex) for name in ("OFDM_PILOT", "OFDM_PILOT_F")
    )
    if len(symbol) >= size and symbol.any():  # What was sent, in whichever order the release kept its spectrum
        spectrum = fft.fftshift(fft.fft(symbol[-size:]))
    if len(spectrum) != size or not spectrum.any():
        raise InputError(f"it is a Sounder recording without a pilot of {size} samples in OFDM_PILOT or OFDM_PILOT_F")
    pilot = spectrum / np.abs(spectrum).max()
    return _Slot(np.where(np.abs(pilot) > 0.1, pilot, 0), prefix, start, (end - start) // (size + prefix))


def _divide(received: np.ndarray, slot: _Slot) -> np.ndarray:
    """`_estimate` for slots that hold spectra."""
    spectra = received[..., slot.start : slot.start + len(slot.pilot)]
    return np.divide(spectra, slot.pilot, out=np.zeros_like(spectra), where=slot.pilot != 0).mT


def _estimate(received: np.ndarray, slot: _Slot) -> np.ndarray:
    """(users, antennas, samples) -> (users, subcarriers, antennas); zero for a user whose pilot did not arrive."""
    size, length, waveform = len(slot.pilot), received.shape[-1], slot.waveform
    padded = fft.next_fast_len(length + len(waveform))
    correlation = fft.ifft(fft.fft(received, padded) * fft.fft(waveform, padded).conj().astype(np.complex64))
    match = np.sum(np.abs(correlation[..., :length]) ** 2, axis=1)
    by_chance = np.sum(np.abs(waveform) ** 2) * np.sum(np.mean(np.abs(received) ** 2, axis=-1), axis=-1)
    channels = np.zeros((len(received), size, received.shape[1]), np.complex64)
    for user in np.flatnonzero(match.max(axis=1) > min(_DETECTION, size / 8) * by_chance):
        # One timing for all antennas keeps their phases. It is the scheduled one, if the prefix covers the delay.
        peak = int(match[user].argmax())
        start = slot.start if 0 <= peak - slot.start <= slot.cyclic_prefix // 2 else peak - slot.cyclic_prefix // 4
        starts = start + slot.cyclic_prefix + (size + slot.cyclic_prefix) * np.arange(slot.repeats)
        if not slot.cyclic_prefix and slot.repeats > 2:
            starts = starts[1:-1]  # The outer symbols serve as prefix and suffix.
        starts = starts[starts + size <= length]
        if len(starts):
            spectra = fft.fftshift(fft.fft(received[user][:, starts[:, None] + np.arange(size)]), axes=-1)
            turn = np.angle(np.vdot(spectra[:, :-1], spectra[:, 1:]))  # The user's frequency offset, in one symbol
            mean = np.mean(spectra * np.exp(-1j * turn * np.arange(len(starts)))[:, None], axis=1)
            channels[user] = np.divide(mean, slot.pilot, out=np.zeros_like(mean), where=slot.pilot != 0).T
    return channels
