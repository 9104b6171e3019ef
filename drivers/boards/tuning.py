"""Applies a board's settings in the safe order, reads each one back, and silences the board."""

import time
from typing import Any

from drivers.boards.connection import Connection, read_number, write
from drivers.radio import RadioError
from drivers.settings import BoardSettings, RadioSettings

SILENT_DB = -89.75
_RECEIVE_LO, _TRANSMIT_LO = "altvoltage0", "altvoltage1"
_INTERFACE_TIMING = (0x006, 0x007)
"""The registers that delay a chip's receive and transmit clock and data."""
_BOOT_KERNEL_BLOCKS = 4
_RATE_TOLERANCE = 4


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


def restore(board: Connection) -> None:
    """Undo what would puzzle the next program. The transmit gains stay as they are."""
    for chip in board.chips:
        write(chip, calib_mode="auto")
        write(chip.find_channel(_TRANSMIT_LO, True), powerdown=0)
    for chain in board.chain_controls(output=False):
        write(chain, gain_control_mode="slow_attack", quadrature_tracking_en=1)
    for device in (board.adc, board.dac):
        device.set_kernel_buffers_count(_BOOT_KERNEL_BLOCKS)


def tune(board: Connection, radio: RadioSettings, own: BoardSettings) -> None:
    """Tune a board that is silent, whatever another program left in it, and raise its gain last.

    The transmit LO stays down until it is at the carrier. The one calibration then sends its tone there.
    """
    gain = radio.tx_gain_db if own.tx_gain_db is None else own.tx_gain_db
    if radio.carrier is None or radio.max_tx_gain_db is None or gain > radio.max_tx_gain_db:
        raise RadioError("it never transmits without radio.carrier, or above an explicit radio.max_tx_gain_db")
    receivers, transmitters = board.chain_controls(output=False), board.chain_controls(output=True)
    factory = board.context.attrs.get("ad9361-phy,xo_correction")
    reference = radio.xo_correction if own.reference == "shared" else factory and float(factory)
    for chip in board.chips:
        write(chip, calib_mode="manual_tx_quad")  # With `manual`, each change of rate or bandwidth sends a tone.
        write(chip, ensm_mode="fdd")  # The chip's own TDD mode would lose the phase.
        if reference:
            _set(chip, "xo_correction", round(reference), 0, "radio.xo_correction")
        write(chip.find_channel(_RECEIVE_LO, True), powerdown=0)
        for oscillator in (_RECEIVE_LO, _TRANSMIT_LO):
            _set(chip.find_channel(oscillator, True), "frequency", round(radio.carrier), 8, "radio.carrier")
    _reset_chips(board)
    _set_rate(board, own, round(radio.sample_rate))
    _reset_cores(board)
    for chain in (*receivers[::2], *transmitters[::2]):
        _set(chain, "rf_bandwidth", round(radio.bandwidth or radio.sample_rate), 1, "radio.bandwidth")
    for chip in board.chips:
        write(chip.find_channel(_TRANSMIT_LO, True), powerdown=0)
    if len(board.chips) > 1:
        _synchronise_chips(*board.chips)
    for chip in board.chips:
        write(chip, calib_mode="tx_quad")  # Or the image and the leak stay trimmed for an earlier carrier.
    for chain in receivers:  # The carrier has set the range of their gain.
        write(chain, gain_control_mode="manual")
        _set(chain, "hardwaregain", radio.rx_gain_db if own.rx_gain_db is None else own.rx_gain_db, 1, "rx_gain_db")
        write(chain, quadrature_tracking_en=0)  # It moves the phase.
    for chain, role in zip(transmitters, own.chains, strict=False):
        if role != "unused":
            _set(chain, "hardwaregain", gain // 0.25 * 0.25, 0.01, "tx_gain_db")


def _reset_chips(board: Connection) -> None:
    """Put back what a chip boots with."""
    for chip in board.chips:
        for test, off in (("loopback", "0"), ("bist_prbs", "0"), ("bist_tone", "0 0 0 0")):
            if test in chip.debug_attrs and chip.debug_attrs[test].value != "0":
                chip.debug_attrs[test].value = off
        _put_back(chip, trx_rate_governor="nominal")
    for chain in board.chain_controls(output=False):
        _put_back(chain, rf_port_select="A_BALANCED", rf_dc_offset_tracking_en="1", bb_dc_offset_tracking_en="1")
    for chain in board.chain_controls(output=True):
        _put_back(chain, rf_port_select="A")


def _reset_cores(board: Connection) -> None:
    """Turn off the FPGA's IQ correction, and its filters that divide the rate by 8."""
    for core in (board.adc, board.dac, *board.devices("cf-ad9361-B", "cf-ad9361-dds-core-B")):
        for lane in (channel for channel in core.channels if channel.id.startswith("voltage")):
            _put_back(lane, calibscale="1.000000", calibphase="0.000000", calibbias="0")
            if "sampling_frequency_available" in lane.attrs:
                rates = lane.attrs["sampling_frequency_available"].value.strip("[] ").split()
                _put_back(lane, sampling_frequency=max(rates, key=int))


def _put_back(holder: Any, **values: str) -> None:
    """Write those that the firmware has and that differ. A Pluto refuses some of them otherwise."""
    for name, value in values.items():
        if name in holder.attrs and holder.attrs[name].value != value:
            write(holder, **{name: value})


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
    board.pyadi().sample_rate = rate  # Even at this rate: its FIR filters may be off, or another program's.
    for chain in board.chain_controls(output=False)[::2]:
        if abs((held := read_number(chain, "sampling_frequency")) - rate) > _RATE_TOLERANCE:
            raise RadioError(f"radio.sample_rate is {rate:g}, but the board took {held:g}; ask for that")


def _synchronise_chips(first: Any, second: Any) -> None:
    """ADI's multichip sync, for two chips at one rate. pyadi-iio skips it silently if libad9361 is missing."""
    for register in _INTERFACE_TIMING:
        second.reg_write(register, first.reg_read(register))
    for chip in (first, second):
        write(chip, ensm_mode="alert")
    for step in range(6):
        for chip in (second, first):  # The first drives the sync pulse, so the second must be ready for it.
            (chip.attrs if "multichip_sync" in chip.attrs else chip.debug_attrs)["multichip_sync"].value = str(step)
        time.sleep(1e-3)
    for chip in (first, second):
        write(chip, ensm_mode="fdd")
