"""The TDD engine of a Pluto, which starts the buffers of several boards on one edge.

It is driven through its IIO attributes: pyadi-iio's classes for it share their state among all boards.
"""

from typing import Any

from drivers.boards.connection import Connection
from drivers.boards.tuning import read_number, write
from drivers.radio import RadioError

_ARMED = 1
_PULSE_CLOCKS = 16


class TriggerEngine:
    """Channel 0 drives the trigger pin; channels 1 and 2 let a receive and a transmit block start."""

    def __init__(self, board: Connection, leader: bool) -> None:
        self._engine, self._leader, self._clocks_per_sample = board.engine(), leader, board.chains
        write(self._engine, enable=0, startup_delay_raw=0, sync_external=int(not leader))
        for number, channel in enumerate(_channels(self._engine)):
            write(channel, polarity=0, on_raw=0, off_raw=_PULSE_CLOCKS, enable=int(leader or number > 0))
        _connect_pins(board, True)

    def arm(self, length: int, repeat: bool) -> None:
        """Wait for one edge, then run one frame of `length` samples, or frames without end."""
        # Timing writes are ignored while the engine is enabled.
        write(
            self._engine, enable=0, frame_length_raw=length * self._clocks_per_sample - 1, burst_count=int(not repeat)
        )
        write(self._engine, enable=1)
        if read_number(self._engine, "state") != _ARMED:
            raise RadioError("its TDD engine fired before the trigger; check the trigger wire for noise")

    def fire(self) -> None:
        """Send the edge, if this board leads."""
        if self._leader:
            write(self._engine, sync_soft=1)

    def stop(self) -> None:
        """End the frames."""
        write(self._engine, enable=0)


def release_engine(board: Connection) -> None:
    """Leave the gates open, if the board has the engine, or transfers without the trigger would hang."""
    try:
        engine = board.engine()
    except RadioError:
        return
    write(engine, enable=0)
    for channel in _channels(engine)[1:]:
        write(channel, enable=0, polarity=1)
    write(engine, enable=1)  # A polarity is latched only while the engine is enabled.
    write(engine, enable=0)
    _connect_pins(board, False)


def _channels(engine: Any) -> list[Any]:
    return [engine.find_channel(f"channel{number}", True) for number in range(3)]


def _connect_pins(board: Connection, connected: bool) -> None:
    for pin in (pin for gpio in board.devices("one-bit-adc-dac") for pin in gpio.channels):
        if "label" in pin.attrs and pin.attrs["label"].value.casefold() == "phaser_enable":
            write(pin, raw=int(connected))
