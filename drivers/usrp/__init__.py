"""USRPs, through UHD's C interface. Nothing here loads UHD until a board is opened."""

from drivers.driver import DriverSettings
from drivers.radio import Radio, RadioError
from drivers.usrp.board import Usrp
from drivers.usrp.device import Device


class UsrpDriver:
    """Boards reached through UHD."""

    @staticmethod
    def open(settings: DriverSettings) -> Radio:
        """Connect to a board and tune it."""
        return Usrp(settings)

    @staticmethod
    def mute(settings: DriverSettings) -> None:
        """Turn a board's transmitters down, whoever left them up."""
        try:
            device = Device(settings.board)
            with device.handle:
                device.silence()
        except RadioError as error:
            raise RadioError(f"board {settings.board.name}: {error}") from error
