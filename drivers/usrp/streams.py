"""Timed bursts through a USRP's two streamers. Times are in seconds on the board's clock.

Both carry every wired chain, since a B210 refuses two transmitters beside one receiver.
"""

import threading
from contextlib import ExitStack
from ctypes import byref, c_bool, c_int, c_size_t, c_void_p

import numpy as np

from drivers.radio import BurstLost, Cause, RadioError
from drivers.usrp.device import Device
from drivers.usrp.library import Handle, StreamArgs, StreamCommand, call, seconds, split, value

_COUNTED = ord("d")
_TIMEOUT, _OVERFLOW = 1, 8
_RECEIVE_FAULTS: dict[int, Cause] = {_TIMEOUT: "silent", 2: "late", _OVERFLOW: "overflow"}
_ACKNOWLEDGED = 1
_SEND_FAULTS: dict[int, Cause] = {2: "underflow", 16: "underflow", 8: "late"}
_WHOLE_BURSTS = b"underflow_policy=next_burst"
"""By default the board would go on with the rest of a burst that began late, or ran dry."""
_QUIET = 0.02
"""After so long with no packet and no message, a streamer holds nothing more."""
_TIMESTAMP_SAMPLES = 8
_MOST_DRAINED = 10_000


def _open(device: Device, way: str, args: bytes, stack: ExitStack) -> Handle:
    streamer = stack.enter_context(Handle(f"{way}_streamer"))
    wanted = StreamArgs(b"fc32", b"sc16", args, (c_size_t * device.chains)(*range(device.chains)), device.chains)
    call(f"usrp_get_{way}_stream", device.handle, byref(wanted), streamer)
    return streamer


def _rows(samples: np.ndarray) -> object:
    """A pointer to each row of (chains, count) complex64."""
    return (c_void_p * len(samples))(*(row.ctypes.data for row in samples))


class Receiver:
    """Captures, which come back in the order in which they were asked for."""

    def __init__(self, device: Device, sample_rate: float, stack: ExitStack) -> None:
        self._chains, self._rate = device.chains, sample_rate
        self._streamer, self._metadata = _open(device, "rx", b"", stack), stack.enter_context(Handle("rx_metadata"))

    def ask(self, start: float, count: int) -> None:
        """Order a capture."""
        call(
            "rx_streamer_issue_stream_cmd", self._streamer, byref(StreamCommand(_COUNTED, count, False, *split(start)))
        )

    def read(self, start: float, count: int, timeout: float) -> np.ndarray:
        """(chains, count) samples, each of whose timestamps follows from `start`; or raise `BurstLost`."""
        samples, filled = np.empty((self._chains, count), np.complex64), 0
        while filled < count:
            received, error = self._receive(samples[:, filled:], timeout)
            if error or not received:
                dropped = error == _OVERFLOW and value(c_bool, "rx_metadata_out_of_sequence", self._metadata)
                raise BurstLost("gap" if dropped else _RECEIVE_FAULTS.get(error, "gap"))
            place = (seconds("rx_metadata_time_spec", self._metadata) - start) * self._rate
            if abs(place - filled) > _TIMESTAMP_SAMPLES:
                raise BurstLost("gap" if filled else "stale")
            filled += received
        return samples

    def drain(self) -> None:
        """Read all that is left. A late capture leaves an error for each chain, and one unread spoils the next."""
        spare = np.empty((self._chains, 1 << 14), np.complex64)
        for _ in range(_MOST_DRAINED):
            if self._receive(spare, _QUIET)[1] == _TIMEOUT:
                return
        raise RadioError("it keeps sending samples that nobody asked for; switch it off and on")

    def _receive(self, samples: np.ndarray, timeout: float) -> tuple[int, int]:
        where = (self._streamer, _rows(samples), samples.shape[1], byref(self._metadata))
        received = value(c_size_t, "rx_streamer_recv", *where, timeout, False)
        return received, value(c_int, "rx_metadata_error_code", self._metadata)


class Transmitter:
    """Bursts. UHD takes even a late one without an error, and tells each chain's outcome afterwards."""

    def __init__(self, device: Device, stack: ExitStack) -> None:
        self._chains = device.chains
        self._streamer = _open(device, "tx", _WHOLE_BURSTS, stack)
        self._message = stack.enter_context(Handle("async_metadata"))
        self._repeating: threading.Thread | None = None
        self._enough = threading.Event()

    def send(self, samples: np.ndarray, start: float) -> None:
        """Hand over a whole burst of (chains, count) samples."""
        if self._send(samples, start, ends=True) < samples.shape[1]:
            raise RadioError("it takes no samples, though its buffers should be empty; switch it off and on")

    def repeat(self, first: np.ndarray, samples: np.ndarray, start: float) -> None:
        """Send `first`, and then `samples` over and over until `stop`. The board cannot repeat, so a thread does."""
        self._send(first, start, ends=False)
        self._enough.clear()
        self._repeating = threading.Thread(target=self._keep_sending, args=(samples,), daemon=True)
        self._repeating.start()

    def stop(self) -> None:
        """End a burst that repeats."""
        if thread := self._repeating:
            self._enough.set()
            thread.join()
            self._repeating = None
            self._send(np.zeros((self._chains, 0), np.complex64), None, ends=True)

    def confirm(self, start: float, timeout: float) -> None:
        """Wait until every chain has sent the burst that began at `start`; or raise `BurstLost`."""
        for _ in range(self._chains):
            if (event := self._event(timeout)) != _ACKNOWLEDGED:
                raise BurstLost("silent" if event is None else _SEND_FAULTS.get(event, "gap"))
            if seconds("async_metadata_time_spec", self._message) < start:
                raise BurstLost("stale")

    def expect_nothing(self, wait: float) -> None:
        """Wait for so long, and raise `BurstLost` if the board complains meanwhile."""
        if (event := self._event(max(wait, 0))) is not None:
            raise BurstLost(_SEND_FAULTS.get(event, "gap"))

    def drain(self, wait: float = _QUIET) -> None:
        """Read all the messages that are left. This is also the way to wait for so long on the board's own clock."""
        for _ in range(_MOST_DRAINED):
            if self._event(wait) is None:
                return

    def _event(self, timeout: float) -> int | None:
        if value(c_bool, "tx_streamer_recv_async_msg", self._streamer, byref(self._message), timeout):
            return value(c_int, "async_metadata_event_code", self._message)
        return None

    def _send(self, samples: np.ndarray, start: float | None, ends: bool) -> int:
        with Handle("tx_metadata", start is not None, *split(start or 0.0), start is not None, ends) as metadata:
            where = (self._streamer, _rows(samples), samples.shape[1], byref(metadata))
            return value(c_size_t, "tx_streamer_send", *where, _QUIET if start is None else 1.0)

    def _keep_sending(self, samples: np.ndarray) -> None:
        place = 0
        try:
            while not self._enough.is_set():
                place = (place + self._send(samples[:, place:], None, ends=False)) % samples.shape[1]
        except RadioError:  # The caller's next step meets the same fault, and reports it.
            return
