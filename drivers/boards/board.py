"""One board as a `Radio`."""

import atexit
import errno
import hashlib
import logging
import math
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np

from drivers.boards.buffers import FULL_SCALE, MAX_BLOCK_BYTES, ReceiveBuffer, TransmitBuffer
from drivers.boards.connection import Connection, read_number, talking_to
from drivers.boards.trigger import TriggerEngine, find_engine, release_engine
from drivers.boards.tuning import quieten, restore, silence, tune
from drivers.radio import Burst, Capture, RadioError, RadioInfo
from drivers.settings import BoardSettings, RadioSettings

LEFT_POWERED_DOWN = (
    "Every board that was opened is left with its transmit LO powered down, so other programs will send nothing and "
    "show no error. `testbed release CONFIG` hands the boards back."
)
_TEMPERATURE_SECONDS = 1.0
_WITNESS_SAMPLES = 16
"""A follower that only sends captures this many too. Nothing else tells whether its trigger came."""
_NO_TRIGGER = "No trigger came; check the wire from the leader's L10P to this board's L12N."


class Board:
    """An open and tuned board."""

    def __init__(self, radio: RadioSettings, settings: BoardSettings) -> None:
        self._settings, self._connection = settings, Connection(settings)
        self._engine: TriggerEngine | None = None
        self._armed: Burst | None = None
        self._fired_at, self._last_capture = 0.0, b""
        self._celsius, self._celsius_at = 0.0, -math.inf
        self._open, self._in_step = True, True
        with ExitStack() as on_error:
            on_error.callback(self._connection.close)
            self._receiver, self._transmitter = ReceiveBuffer(self._connection), TransmitBuffer(self._connection)
            self._transmitter.claim()  # First, so that another controller's board is neither retuned nor silenced.
            on_error.pop_all()
        atexit.register(self.close)  # For a script that ends, or fails, without closing it.
        try:
            self._set_up(radio)
        except BaseException as error:
            self._in_step = isinstance(error, RadioError)
            self.close()
            raise

    def arm(self, burst: Burst) -> None:
        """Load the buffers. Without the trigger, sending starts at once."""
        burst.check(self.info)
        with self._talking():
            if 4 * self.info.receivers * max(burst.length, burst.capture) > MAX_BLOCK_BYTES:
                raise RadioError("the burst is too long for one block of its DMA; shorten the frame")
            if self._armed:
                self._stop(self._armed, sent=False)
            self._armed = burst
            if self._engine:
                self._engine.arm(burst.length, burst.repeat, burst.lag)
            if burst.transmit is not None:
                samples = np.zeros((self.info.transmitters, burst.length), np.complex64)
                samples[list(burst.chains)] = burst.transmit
                with self._needing_trigger():
                    self._transmitter.load(samples, self._is_cyclic(burst))
            if self._engine and (burst.capture or self._needs_witness(burst)):
                self._receiver.open(burst.capture or _WITNESS_SAMPLES)  # It starts as it opens, so ahead of the edge.

    def trigger(self) -> None:
        """Fire the shared trigger, if this board leads."""
        self._fired_at = time.monotonic()
        with self._talking():
            if self._engine:
                self._engine.fire()

    def collect(self) -> Capture:
        """Read the capture, and stop sending."""
        burst = self._armed
        with self._talking():
            if burst is None:
                raise RadioError("there is no burst to collect; arm and trigger it first")
            try:
                samples = self._read(burst)
            except RadioError:
                self._stop(burst, sent=False)  # Or its block would leave on the next burst's trigger.
                raise
            self._stop(burst, sent=True)
            if time.monotonic() > self._celsius_at + _TEMPERATURE_SECONDS:
                self._celsius, self._celsius_at = read_number(self._thermometer, "input") / 1000, time.monotonic()
        railed = np.maximum(np.abs(samples.real), np.abs(samples.imag)) >= 1 - 1 / FULL_SCALE
        return Capture(samples, railed.sum(axis=1) / max(burst.capture, 1), self._fired_at, self._celsius)

    def close(self) -> None:
        """Silence the board through the open context, since USB allows no other.

        If that may be out of step after an error, it is then closed, and the board silenced again through a new one.
        """
        if not self._open:
            return
        self._open, silenced = False, False
        atexit.unregister(self.close)
        try:
            with suppress(Exception):
                silence(self._connection)
                release_engine(self._connection)
                silenced = self._in_step
        finally:
            self._transmitter.close()
            self._receiver.close()
            self._connection.close()
            if not silenced:
                mute_or_warn(self._settings)

    def _set_up(self, radio: RadioSettings) -> None:
        board, settings, chains = self._connection, self._settings, self._connection.chains
        if len(settings.chains) > chains:
            raise RadioError(
                f"it booted as {chains}R{chains}T, but {len(settings.chains)} chains are wired. For 2R2T on a "
                "Pluto of revision C or D: `fw_setenv compatible ad9361; fw_setenv mode 2r2t`, and reboot."
            )
        silence(board)
        self._transmitter.close()  # A change of rate retunes the digital interface, for which the chip takes the DAC.
        tune(board, radio, settings)
        self._receiver.set_kernel_blocks()
        self._transmitter.set_kernel_blocks()
        self._transmitter.claim()
        if settings.trigger == "none":
            release_engine(board)
        else:
            self._engine = TriggerEngine(board, settings.trigger == "leader")
        self._thermometer = board.chips[0].find_channel("temp0")
        self.info = RadioInfo(settings.name, board.serial, chains, chains, secrets.token_hex(8), _details(board))

    def _is_cyclic(self, burst: Burst) -> bool:
        return burst.repeat or self._engine is None

    def _needs_witness(self, burst: Burst) -> bool:
        return self._settings.trigger == "follower" and burst.transmit is not None

    def _read(self, burst: Burst) -> np.ndarray:
        if not (burst.capture or self._needs_witness(burst)):
            return np.zeros((self.info.receivers, 0), np.complex64)
        if self._engine is None:
            self._receiver.open(burst.capture)
        with self._needing_trigger():
            samples = self._receiver.read()[:, : burst.capture]
        if samples.any():
            earlier, self._last_capture = self._last_capture, hashlib.sha1(samples.tobytes()).digest()
            if earlier == self._last_capture:  # Noise never repeats.
                raise RadioError("it returned the same capture twice; reboot it")
        return samples

    def _stop(self, burst: Burst, sent: bool) -> None:
        self._armed = None
        if self._engine:
            self._engine.stop()
        if burst.transmit is not None and (self._is_cyclic(burst) or not sent):
            self._transmitter.clear()
        self._receiver.close()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        with talking_to(self._settings.name):
            if not self._open:
                raise RadioError("it is closed, so there is no burst to arm or collect")
            try:
                yield
            except BaseException as error:
                self._in_step &= isinstance(error, RadioError)
                raise

    @contextmanager
    def _needing_trigger(self) -> Iterator[None]:
        """A buffer that times out on a board that still answers was never let through its gate."""
        try:
            yield
        except OSError as error:
            if error.errno != errno.ETIMEDOUT:
                raise
            read_number(self._thermometer, "input")
            raise RadioError(_NO_TRIGGER if self._engine else "its DMA moved no samples in time; reboot it") from error


def _details(board: Connection) -> dict[str, str]:
    known = ("hw_model", "fw_version", "ad9361-phy,model", "local,kernel")
    details = {name: board.context.attrs[name] for name in known if name in board.context.attrs}
    details["iiod"] = "{}.{}".format(*board.context.version)
    if (engine := find_engine(board)) is not None:
        details["tdd_engine"] = engine.attrs["version"].value
    return details


def open_board(radio: RadioSettings, board: BoardSettings) -> Board:
    """Connect, check and tune a board, or raise `RadioError` and leave it silent.

    A board that another program holds is refused, and left as it is.
    """
    with talking_to(board.name):
        return Board(radio, board)


def mute_board(board: BoardSettings) -> None:
    """Silence a board, whoever left it transmitting."""
    with talking_to(board.name), closing(Connection(board)) as connection:
        silence(connection)
        release_engine(connection)


def release_board(board: BoardSettings) -> None:
    """Hand a board back to other programs, attenuated but with its transmit LO on. One that is in use is refused."""
    with talking_to(board.name), closing(Connection(board)) as connection:
        with closing(TransmitBuffer(connection)) as transmitter:
            transmitter.claim()
            quieten(connection)
        restore(connection)
        release_engine(connection)


def mute_or_warn(board: BoardSettings) -> None:
    """For a way out that must go on whatever happens."""
    try:
        mute_board(board)
    except RadioError as error:
        logging.getLogger("drivers").warning("%s It may still be transmitting; run `testbed mute`.", error)
