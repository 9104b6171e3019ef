"""Applies a board's settings in the safe order, reads each one back, and silences the board."""

from typing import Any

from drivers.boards.connection import Connection
from drivers.radio import RadioError
from drivers.settings import BoardSettings, RadioSettings

SILENT_DB = -89.75
_RECEIVE_LO, _TRANSMIT_LO = "altvoltage0", "altvoltage1"


def read_number(holder: Any, name: str) -> float:
    """An attribute of a device or a channel, without its unit."""
    return float(holder.attrs[name].value.split()[0])


def write(holder: Any, **values: object) -> None:
    """Set attributes of a device or a channel, in order."""
    for name, value in values.items():
        holder.attrs[name].value = str(value)


def quieten(board: Connection) -> None:
    """Attenuate fully, and zero the test tones that come back whenever a buffer closes."""
    for chain in board.chain_controls(output=True):
        write(chain, hardwaregain=SILENT_DB)
    for core in board.devices("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B"):
        for tone in core.channels:
            if tone.id.startswith("altvoltage"):
                write(tone, scale=0)


def silence(board: Connection) -> None:
    """Also stop the carrier, which leaks with no buffer open. That loses the board's phase."""
    try:
        quieten(board)
    finally:
        for chip in board.chips:
            write(chip.find_channel(_TRANSMIT_LO, True), powerdown=1)


def tune(board: Connection, radio: RadioSettings, own: BoardSettings) -> None:
    """Attenuate first and raise the gain last. Receive gain follows the carrier, whose band sets its range."""
    gain = radio.tx_gain_db if own.tx_gain_db is None else own.tx_gain_db
    if radio.carrier is None or radio.max_tx_gain_db is None or gain > radio.max_tx_gain_db:
        raise RadioError("it never transmits without radio.carrier, or above an explicit radio.max_tx_gain_db")
    quieten(board)
    receivers, transmitters = board.chain_controls(output=False), board.chain_controls(output=True)
    for chip in board.chips:
        write(chip, ensm_mode="fdd", calib_mode="manual")  # The chip's own TDD mode would lose the phase.
        chip.debug_attrs["loopback"].value = "0"
        if own.reference == "shared":
            _set(chip, "xo_correction", round(radio.xo_correction), 0, "radio.xo_correction")
    _set_rate(board, own, round(radio.sample_rate))
    for chain in (*receivers[::2], *transmitters[::2]):
        _set(chain, "rf_bandwidth", round(radio.bandwidth or radio.sample_rate), 1, "radio.bandwidth")
    for chip in board.chips:
        write(chip.find_channel(_TRANSMIT_LO, True), powerdown=0)
        for oscillator in (_RECEIVE_LO, _TRANSMIT_LO):
            _set(chip.find_channel(oscillator, True), "frequency", round(radio.carrier), 8, "radio.carrier")
    if len(board.chips) > 1:
        _align_chips(board)
    for chain in receivers:
        write(chain, gain_control_mode="manual")
        _set(chain, "hardwaregain", radio.rx_gain_db if own.rx_gain_db is None else own.rx_gain_db, 1, "rx_gain_db")
        write(chain, quadrature_tracking_en=0)  # It moves the phase.
    for chain, role in zip(transmitters, own.chains, strict=False):
        if role != "unused":
            _set(chain, "hardwaregain", gain // 0.25 * 0.25, 0.01, "tx_gain_db")


def _set(holder: Any, name: str, value: float, tolerance: float, key: str) -> None:
    if read_number(holder, name) == value:
        return
    lowest, _, highest = map(float, holder.attrs[f"{name}_available"].value.strip("[] ").split())
    if not lowest <= value <= highest:
        raise RadioError(f"{key} is {value:g}, but the board takes {lowest:g} to {highest:g}")
    write(holder, **{name: value})
    if abs((held := read_number(holder, name)) - value) > tolerance:
        raise RadioError(f"{key} is {value:g}, but the board silently took {held:g}; ask for that")


def _set_rate(board: Connection, own: BoardSettings, rate: int) -> None:
    highest = 30.72e6 if own.model == "pluto" and board.chains > 1 else 61.44e6
    if not 521e3 <= rate <= highest:
        raise RadioError(f"radio.sample_rate is {rate:g}, but the board takes 521000 to {highest:g}")
    if abs(board.sdr.sample_rate - rate) > 4:  # Setting it reloads the filter, even if nothing changes.
        board.sdr.sample_rate = rate
    if abs(board.sdr.sample_rate - rate) > 4:
        raise RadioError(f"radio.sample_rate is {rate:g}, but the board took {board.sdr.sample_rate:g}; ask for that")


def _align_chips(board: Connection) -> None:
    """Step both chips through the multichip sync together; pyadi-iio skips it silently if libad9361 is missing."""
    for chip in board.chips:
        write(chip, ensm_mode="alert")
    for step in range(6):
        for chip in reversed(board.chips):
            write(chip, multichip_sync=step)
    for chip in board.chips:
        write(chip, ensm_mode="fdd")
