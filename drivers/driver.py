"""What opens a kind of radio, and silences it when its process could not."""

from dataclasses import dataclass
from typing import Protocol

from drivers.radio import Radio
from drivers.settings import BoardSettings, RadioSettings


@dataclass(frozen=True)
class DriverSettings:
    """One `[[boards]]` table of a config, and the `[radio]` table that all of them share."""

    board: BoardSettings
    radio: RadioSettings

    @property
    def tx_gain_db(self) -> float:
        """Of this board. The config has been checked to keep it within `radio.max_tx_gain_db`."""
        return self.radio.tx_gain_db if self.board.tx_gain_db is None else self.board.tx_gain_db

    @property
    def usrp_tx_gain_db(self) -> float:
        """Of this board, if it is a USRP: dB above its weakest."""
        own = self.board.usrp_tx_gain_db
        return (self.radio.usrp_tx_gain_db or 0.0) if own is None else own

    @property
    def rx_gain_db(self) -> float:
        """Of this board."""
        return self.radio.rx_gain_db if self.board.rx_gain_db is None else self.board.rx_gain_db


class Driver(Protocol):
    """Both methods raise `RadioError` with the cause and the fix."""

    def open(self, settings: DriverSettings) -> Radio:
        """Connect to a radio and tune it."""

    def mute(self, settings: DriverSettings) -> None:
        """Silence a radio, whoever left it transmitting. It must work from `settings.board` alone."""
