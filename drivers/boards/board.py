"""One board as a `Radio`."""

import hashlib
import logging
import secrets
import time
from contextlib import suppress

import numpy as np

from drivers.boards.connection import Connection, talking_to
from drivers.boards.trigger import TriggerEngine, release_engine
from drivers.boards.tuning import read_number, silence, tune
from drivers.radio import Burst, Capture, RadioError, RadioInfo
from drivers.settings import BoardSettings, RadioSettings

_RX_FULL_SCALE, _DAC_PADDING = 2048, 16
"""Both converters have 12 bits; the DAC takes the top 12 of 16."""
_MAX_BLOCK_BYTES = 1 << 24


class Board:
    """Each burst gets new buffers, with a single kernel block, so that no capture can hold older samples."""

    def __init__(self, radio: RadioSettings, settings: BoardSettings) -> None:
        self._settings, self._connection = settings, Connection(settings)
        self._sdr, chains = self._connection.sdr, self._connection.chains
        self.info = RadioInfo(settings.name, self._connection.serial, chains, chains, tuning=secrets.token_hex(8))
        self._engine: TriggerEngine | None = None
        self._armed: Burst | None = None
        self._fired_at, self._last_capture, self._open = 0.0, b"", True
        try:
            if len(settings.chains) > chains:
                raise RadioError(
                    f"it booted as {chains}R{chains}T, but {len(settings.chains)} chains are wired. For 2R2T on a "
                    "Pluto of revision C or D: `fw_setenv compatible ad9361; fw_setenv mode 2r2t`, and reboot."
                )
            tune(self._connection, radio, settings)
            # All lanes stay enabled, with zeros on the idle ones: narrowing them would spread data over the rest.
            self._sdr.rx_enabled_channels = self._sdr.tx_enabled_channels = list(range(chains))
            self._sdr.tx_cyclic_buffer = True
            self._sdr._rxadc.set_kernel_buffers_count(1)
            if settings.trigger != "none":
                self._engine = TriggerEngine(self._connection, settings.trigger == "leader")
            else:
                release_engine(self._connection)
        except BaseException:
            self.close()
            raise

    def arm(self, burst: Burst) -> None:
        """Load the buffers. Without the trigger, sending starts at once."""
        burst.check(self.info)
        with talking_to(self.info.name):
            if 4 * self.info.receivers * max(burst.length, burst.capture) > _MAX_BLOCK_BYTES:
                raise RadioError("the burst is too long for one block of its DMA; shorten the frame")
            self._stop()
            if self._engine:
                self._engine.arm(burst.length, burst.repeat)
            if burst.transmit is not None:
                self._sdr.tx(self._dac_words(burst))
            if burst.capture:
                self._sdr.rx_buffer_size = burst.capture
                if self._engine:
                    self._sdr._rx_init_channels()  # Capture starts when the buffer opens, so open it ahead of the edge.
        self._armed = burst

    def trigger(self) -> None:
        """Fire the shared trigger, if this board leads."""
        self._fired_at = time.monotonic()
        with talking_to(self.info.name):
            if self._engine:
                self._engine.fire()

    def collect(self) -> Capture:
        """Read the capture, and stop sending."""
        burst, self._armed = self._armed, None
        with talking_to(self.info.name):
            if burst is None:
                raise RadioError("there is no burst to collect; arm and trigger it first")
            words = np.array(self._sdr.rx() if burst.capture else [], np.complex64).reshape(
                self.info.receivers, burst.capture
            )
            self._stop()
            celsius = read_number(self._connection.chips[0].find_channel("temp0"), "input") / 1000
            if words.any():
                earlier, self._last_capture = self._last_capture, hashlib.sha1(words.tobytes()).digest()
                if earlier == self._last_capture:  # Noise never repeats.
                    raise RadioError("it returned the same capture twice; reboot it")
        railed = np.maximum(np.abs(words.real), np.abs(words.imag)) >= _RX_FULL_SCALE - 1
        return Capture(words / _RX_FULL_SCALE, railed.sum(axis=1) / max(burst.capture, 1), self._fired_at, celsius)

    def close(self) -> None:
        """Silence the board through a fresh context, since this one may be out of step after an error."""
        if not self._open:
            return
        self._open = False
        mute_or_warn(self._settings)
        # Buffers left to the garbage collector can crash the interpreter.
        for destroy in (self._sdr.tx_destroy_buffer, self._sdr.rx_destroy_buffer):
            with suppress(Exception):
                destroy()

    def _stop(self) -> None:
        if self._engine:
            self._engine.stop()
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()

    def _dac_words(self, burst: Burst) -> np.ndarray | list[np.ndarray]:
        """pyadi-iio neither scales nor clips, and a word past the rail would wrap round."""
        samples = np.zeros((self.info.transmitters, burst.length), np.complex64)
        samples[list(burst.chains)] = burst.transmit
        levels = np.clip(np.rint(samples.view(np.float32) * _RX_FULL_SCALE), -_RX_FULL_SCALE, _RX_FULL_SCALE - 1)
        words = (levels * _DAC_PADDING).view(np.complex64)
        return list(words) if len(words) > 1 else words[0]


def open_board(radio: RadioSettings, board: BoardSettings) -> Board:
    """Connect, check and tune a board, or raise `RadioError` and leave it silent."""
    with talking_to(board.name):
        return Board(radio, board)


def mute_board(board: BoardSettings) -> None:
    """Silence a board, whoever left it transmitting."""
    with talking_to(board.name):
        connection = Connection(board)
        silence(connection)
        release_engine(connection)


def mute_or_warn(board: BoardSettings) -> None:
    """For a way out that must go on whatever happens."""
    try:
        mute_board(board)
    except RadioError as error:
        logging.getLogger("drivers").warning("%s It may still be transmitting; run `testbed mute`.", error)
