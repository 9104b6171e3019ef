"""Opens a USRP and tunes it. UHD changes a value that it cannot take without an error, so each is read back."""

import math
from ctypes import byref, c_char_p, c_double, c_size_t

from drivers.driver import DriverSettings
from drivers.radio import RadioError
from drivers.settings import BoardSettings
from drivers.usrp import library
from drivers.usrp.library import Handle, TuneRequest, call, text, value
from drivers.usrp_address import device_args, is_b200

_WAYS = ("rx", "tx")
_HOST_BUFFERS = 128
_BUFFER_SAMPLES = 2040
_MASTER_CLOCK = 30.72e6
"""The most that a B210 takes with two chains. One chain keeps to it too, so that all boards delay a signal alike."""
_AUTOMATIC = ord("A")
_RECALIBRATING_MOVE = 150e6
_GAIN_STEP = 0.25


class Device:
    """An open board, with no streamers yet."""

    def __init__(self, board: BoardSettings, sample_rate: float | None = None) -> None:
        """A B200 fixes its master clock for `sample_rate`, since a later change would disturb its time."""
        try:
            self._args = args = device_args(board.uri)
        except ValueError as error:
            raise RadioError(str(error)) from None
        self._board, self._version = board, library.version()
        if is_b200(args) and sample_rate:
            doublings = min(max(math.floor(math.log2(_MASTER_CLOCK / sample_rate)), 0), 8)
            args.setdefault("master_clock_rate", repr(sample_rate * 2**doublings))
        buffers = [args.setdefault(f"num_{way}_frames", str(_HOST_BUFFERS)) for way in ("recv", "send")]
        if not all(each.isdecimal() for each in buffers):
            raise RadioError("num_recv_frames and num_send_frames in its uri must be whole numbers")
        self.chains = len(board.chains)
        self.capacity = min(map(int, buffers)) * _BUFFER_SAMPLES // self.chains
        """Samples on each chain that the host's buffers hold."""
        try:
            self.handle = Handle("usrp", ",".join(f"{key}={each}" for key, each in args.items()))
        except RadioError as error:
            fix = "Check its cable, its power and its uri, and that no other program holds it."
            raise RadioError(f"it did not open at {board.uri}. {fix} {error}") from error

    def silence(self) -> None:
        """Turn every transmitter down to its weakest."""
        for chain in range(self._count("tx")):
            self._set("tx", "gain", chain, 0.0, 0.0, "the weakest transmit gain")

    def identify(self) -> tuple[str, dict[str, str]]:
        """Its serial number and details, once it is known to be the board that the config means."""
        info = (c_char_p * 8)()
        call("usrp_get_rx_info", self.handle, 0, info)
        model, _, serial = ((each or b"").decode(errors="replace") for each in info[:3])
        call("usrp_rx_info_free", info)
        if self._board.serial not in (None, serial):
            raise RadioError(f"its serial is {serial}, not {self._board.serial}; correct its uri or its serial")
        if self.chains > (present := min(map(self._count, _WAYS))):
            raise RadioError(f"{self.chains} chains are wired, but this {model} has {present}; shorten its chains")
        master_clock = value(c_double, "usrp_get_master_clock_rate", self.handle, 0)
        sizes = {"master_clock": f"{master_clock:g}", "buffer_samples": str(self.capacity)}
        return serial, {"hw_model": model, "uhd": self._version} | sizes

    def set_clocks(self, sample_rate: float) -> None:
        """Choose the reference, the PPS and the sample rate."""
        wired = {"clock": self._board.reference == "shared", "time": self._board.trigger == "pps"}
        for kind, external in wired.items():
            call(f"usrp_set_{kind}_source", self.handle, source := "external" if external else "internal", 0)
            if (held := text(f"usrp_get_{kind}_source", self.handle, 0)) != source:
                raise RadioError(f"its {kind} source stays {held}, and cannot be made {source}")
        for way in _WAYS:
            for chain in range(self.chains):
                self._set(way, "rate", chain, sample_rate, 1e-6 * sample_rate, "radio.sample_rate")

    def tune(self, settings: DriverSettings, carrier: float) -> None:
        """Tune a board whose streamers are open, and raise its transmit gain last."""
        radio, b200, chains = settings.radio, is_b200(self._args), range(self.chains)
        if b200:  # It calibrated before it streamed, which can leave a large DC offset. A long move calibrates again.
            self._tune("rx", 0, carrier + math.copysign(_RECALIBRATING_MOVE, 1e9 - carrier))
        for way in _WAYS:  # The receiver first, as tuning it can move the transmitter by a hertz.
            for chain in chains:
                if abs((held := self._tune(way, chain, carrier)) - carrier) > 1:
                    raise RadioError(f"radio.carrier is {carrier:g}, but the board silently took {held:g}")
                if b200 or radio.bandwidth:
                    self._set(way, "bandwidth", chain, radio.bandwidth or radio.sample_rate, 1, "radio.bandwidth")
                call(f"usrp_set_{way}_antenna", self.handle, "TX/RX", chain)
                if (port := text(f"usrp_get_{way}_antenna", self.handle, chain)) != "TX/RX":
                    raise RadioError(f"chain {chain} stays on the port {port}; its antenna must be on TX/RX")
        for chain in chains:
            if b200:  # Both move the phase.
                call("usrp_set_rx_agc", self.handle, False, chain)
                call("usrp_set_rx_iq_balance_enabled", self.handle, False, chain)
            self._set("rx", "gain", chain, settings.rx_gain_db, 0.5, "rx_gain_db")
        gain = settings.usrp_tx_gain_db // _GAIN_STEP * _GAIN_STEP
        for chain, role in enumerate(self._board.chains):
            if role != "unused":
                self._set("tx", "gain", chain, gain, 0.01, "usrp_tx_gain_db")

    def now(self) -> float:
        """Seconds on its clock."""
        return library.seconds("usrp_get_time_now", self.handle, 0)

    def locked(self) -> bool:
        """Whether it runs from the reference that its config names."""
        return self._board.reference == "own" or self._sensor("mboard", "ref_locked") == "true"

    def temperature(self) -> float | None:
        """Of the AD9361, in degrees Celsius; None for a board that has none."""
        return float(self._sensor("rx", "temp")) if is_b200(self._args) else None

    def _count(self, way: str) -> int:
        return value(c_size_t, f"usrp_get_{way}_num_channels", self.handle)

    def _sensor(self, holder: str, name: str) -> str:
        with Handle("sensor_value") as sensor:
            call(f"usrp_get_{holder}_sensor", self.handle, name, 0, byref(sensor))
            return text("sensor_value_value", sensor)

    def _tune(self, way: str, chain: int, hertz: float) -> float:
        request = TuneRequest(hertz, _AUTOMATIC, 0, _AUTOMATIC, 0, b"")
        call(f"usrp_set_{way}_freq", self.handle, byref(request), chain, (c_double * 5)())
        return value(c_double, f"usrp_get_{way}_freq", self.handle, chain)

    def _set(self, way: str, name: str, chain: int, wanted: float, tolerance: float, key: str) -> None:
        stage = ("",) * (name == "gain")  # No name stands for all the stages of gain together.
        call(f"usrp_set_{way}_{name}", self.handle, wanted, chain, *stage)
        if abs((held := value(c_double, f"usrp_get_{way}_{name}", self.handle, chain, *stage)) - wanted) > tolerance:
            raise RadioError(f"{key} is {wanted:g}, but the board silently took {held:.9g}; ask for that")
