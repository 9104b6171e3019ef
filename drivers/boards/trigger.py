"""The TDD engine of a Pluto, which starts the buffers of several boards on one edge.

It is driven through its IIO attributes: pyadi-iio's classes for it share their state among all boards.
"""

from drivers.boards.connection import Connection
from drivers.boards.tuning import read_number, write
from drivers.radio import RadioError

_ARMED = 1
_PULSE_CLOCKS = 16


class TriggerEngine:
    """Channel 0 drives the trigger pin; channels 1 and 2 let a receive and a transmit block start."""

    def __init__(self, board: Connection, leader: bool) -> None:
        self._engine, self._leader, self._clocks_per_sample = board.engine(), leader, board.chains
        self._channels = [self._engine.find_channel(f"channel{number}", True) for number in range(3)]
        self._pins = [
            pin
            for gpio in board.devices("one-bit-adc-dac")
            for pin in gpio.channels
            if "label" in pin.attrs and pin.attrs["label"].value.casefold() == "phaser_enable"
        ]
        write(self._engine, enable=0, startup_delay_raw=0, sync_external=int(not leader))
        for number, channel in enumerate(self._channels):
            write(channel, polarity=0, on_raw=0, off_raw=_PULSE_CLOCKS, enable=int(leader or number > 0))
        for pin in self._pins:
            write(pin, raw=1)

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

    def release(self) -> None:
        """Leave the gates open, or later programs' transfers would hang. A polarity is latched only while enabled."""
        self.stop()
        for channel in self._channels[1:]:
            write(channel, enable=0, polarity=1)
        write(self._engine, enable=1)
        self.stop()
        for pin in self._pins:
            write(pin, raw=0)
