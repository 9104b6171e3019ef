"""One USRP as a `TimedRadio`."""

import atexit
import logging
import math
import secrets
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from drivers.driver import DriverSettings
from drivers.radio import Burst, BurstLost, Capture, ClockReading, RadioError, RadioInfo
from drivers.usrp.device import Device
from drivers.usrp.library import call, seconds, split
from drivers.usrp.streams import Receiver, Transmitter

TAIL = 200
"""Zeros after a burst, which keep the amplifier on until the filters have emptied."""
_OWN_LEAD = 0.02
"""Seconds until a burst that has no start."""
_FURTHEST = 1.0
"""Seconds ahead. A burst cannot be called back, so none is queued for later than this."""
_PATIENCE = 0.2
_MOST_QUEUED = 32
"""Captures. The FPGA drops any more in silence."""
_REPEATED_SECONDS = 2e-3
_LOCK_POLLS, _POLL_SECONDS = 40, 0.05
_TEMPERATURE_SECONDS = 1.0
_RAILS = 1 - 1 / 2048


@dataclass(frozen=True)
class _Queued:
    burst: Burst
    start: float
    end: float
    samples: int
    """Of the host's buffers that it takes."""
    slack: float


class Usrp:
    """An open and tuned board."""

    def __init__(self, settings: DriverSettings) -> None:
        radio, self._name = settings.radio, settings.board.name
        self._rate, self._padding = radio.sample_rate, round(radio.padding * radio.sample_rate)
        self._queue: deque[_Queued] = deque()
        self._celsius: float | None = None
        self._celsius_at = -math.inf
        self._stack: ExitStack | None = ExitStack()
        atexit.register(self.close)  # For a script that ends, or fails, without closing it.
        try:
            with self._talking():
                self._set_up(settings, self._stack)
        except BaseException:
            self.close()
            raise

    def arm(self, burst: Burst) -> None:
        """Queue a burst for its start, which is on this board's clock."""
        burst.check(self.info)
        with self._talking():
            if not burst.queued:
                self._drop()
            now, samples = self._device.now(), self._laid_out(burst)
            start = now + _OWN_LEAD if burst.start is None else burst.start
            size = max(samples.shape[1], burst.capture)
            self._check_room(size)
            if start > now + _FURTHEST:
                raise BurstLost("early")
            sending_from = start - self._padding / self._rate
            if burst.capture:
                self._receiver.ask(start, burst.capture)
            if samples.size and burst.repeat:
                self._transmitter.repeat(samples, samples[:, self._padding :], sending_from)
            elif samples.size:
                self._transmitter.send(samples, sending_from)
            slack = (sending_from if samples.size else start) - self._device.now()
            self._queue.append(_Queued(burst, start, start + size / self._rate, size, slack))

    def trigger(self) -> None:
        """A burst starts by itself. One that repeats is on the air when this returns, for whoever listens next."""
        with self._talking():
            if self._queue and (last := self._queue[-1]).burst.repeat and last.burst.transmit is not None:
                self._transmitter.expect_nothing(last.start - self._device.now())

    def collect(self) -> Capture:
        """The oldest burst's capture, once all its samples are known to have gone and come on time."""
        with self._talking():
            if not self._queue:
                raise RadioError("there is no burst to collect; arm it first")
            queued = self._queue[0]
            burst, timeout = queued.burst, max(queued.slack, 0) + queued.end - queued.start + _PATIENCE
            samples = self._receiver.read(queued.start, burst.capture, timeout)
            self._transmitter.stop()
            if burst.transmit is not None:
                self._transmitter.confirm(queued.start, timeout + self._device.capacity / self._rate * burst.repeat)
            self._queue.popleft()
            if time.monotonic() > self._celsius_at + _TEMPERATURE_SECONDS:
                self._celsius, self._celsius_at = self._device.temperature(), time.monotonic()
            reading = ClockReading(self._device.now(), time.monotonic(), slack=queued.slack)
        railed = np.maximum(np.abs(samples.real), np.abs(samples.imag)) >= _RAILS
        return Capture(samples, railed.sum(axis=1) / max(burst.capture, 1), queued.start, self._celsius, reading)

    def read_clock(self, wait: float = 0.0) -> ClockReading:
        """Its time, after so many seconds. Any burst that was never collected is dropped."""
        with self._talking():
            self._drop()
            self._transmitter.drain(wait)
            last_pps, locked = seconds("usrp_get_time_last_pps", self._device.handle, 0), self._device.locked()
            return ClockReading(self._device.now(), time.monotonic(), last_pps, locked)

    def latch(self, time: float) -> None:
        """Set its clock to `time` on the next PPS edge."""
        with self._talking():
            call("usrp_set_time_next_pps", self._device.handle, *split(time), 0)

    def close(self) -> None:
        """Turn the transmitters down, end any burst, and let go of the board."""
        stack, self._stack = self._stack, None
        atexit.unregister(self.close)
        try:
            if stack:
                stack.close()
        except RadioError as error:
            warning = "board %s: %s It stops sending when its samples run out; `testbed mute` turns it down too."
            logging.getLogger("drivers").warning(warning, self._name, error)

    def _set_up(self, settings: DriverSettings, stack: ExitStack) -> None:
        radio, ceiling = settings.radio, settings.radio.max_usrp_tx_gain_db
        if radio.carrier is None or ceiling is None or settings.usrp_tx_gain_db > ceiling:
            raise RadioError("it never transmits without radio.carrier, or above an explicit radio.max_usrp_tx_gain_db")
        self._device = device = Device(settings.board, self._rate)
        stack.enter_context(device.handle)
        serial, details = device.identify()
        device.silence()
        device.set_clocks(self._rate)
        self._receiver, self._transmitter = Receiver(device, self._rate, stack), Transmitter(device, stack)
        stack.callback(self._transmitter.stop)
        stack.callback(device.silence)
        self._wait_for_lock()
        device.tune(settings, radio.carrier)
        call("usrp_set_time_now", device.handle, 0, 0.0, 0)  # Last: each chain has a clock, and streamers upset them.
        self.info = RadioInfo(self._name, serial, device.chains, device.chains, secrets.token_hex(8), details)

    def _wait_for_lock(self) -> None:
        for _ in range(_LOCK_POLLS):
            if self._device.locked():
                return
            self._transmitter.drain(_POLL_SECONDS)
        raise RadioError(
            "it does not lock to the shared reference. Check the 10 MHz cable to its REF IN, and remove any GPSDO; "
            'or, for a user with no wire, set reference = "own".'
        )

    def _laid_out(self, burst: Burst) -> np.ndarray:
        """(chains, count) to send: zeros while the amplifier settles, then the burst, or several repeats of it."""
        if burst.transmit is None:
            return np.zeros((0, 0), np.complex64)
        repeats, tail = (math.ceil(_REPEATED_SECONDS * self._rate / burst.length), 0) if burst.repeat else (1, TAIL)
        end = self._padding + repeats * burst.length
        samples = np.zeros((self._device.chains, end + tail), np.complex64)
        samples[list(burst.chains), self._padding : end] = np.tile(burst.transmit, repeats)
        return samples

    def _check_room(self, size: int) -> None:
        """Nothing serves the buffers while a burst runs, so all that is queued must fit into them."""
        needed, capacity = size + sum(queued.samples for queued in self._queue), self._device.capacity
        if needed > capacity or len(self._queue) >= _MOST_QUEUED:
            raise RadioError(
                f"{len(self._queue) + 1} burst(s) of {needed} samples in all are queued, but it holds {_MOST_QUEUED} "
                f"of {capacity}. Shorten the frame, or raise num_recv_frames and num_send_frames in its uri."
            )

    def _drop(self) -> None:
        if any(queued.samples for queued in self._queue):
            self._drain()
        self._queue.clear()

    def _drain(self) -> None:
        """Give up every queued burst: wait until the last has ended, and read all that they left."""
        end = max((queued.end for queued in self._queue), default=-math.inf)
        self._queue.clear()
        self._transmitter.stop()
        self._transmitter.drain(min(max(end - self._device.now(), 0), _FURTHEST))
        self._receiver.drain()
        self._transmitter.drain()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Errors name the board, and a lost burst leaves nothing behind."""
        try:
            if self._stack is None:
                raise RadioError("it is closed, so there is no burst to arm or collect")
            try:
                yield
            except BurstLost:
                self._drain()
                raise
        except BurstLost:
            raise
        except RadioError as error:
            raise RadioError(f"board {self._name}: {error}") from error
