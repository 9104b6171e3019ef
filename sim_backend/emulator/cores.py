"""The FPGA's cores, which stream a board's samples in and out."""

import errno
import itertools
from collections.abc import Callable

import numpy as np
import scipy.fft

from sim_backend.emulator.description import Device

_FACTOR = 8


class Core(Device):
    """A Pluto's has a filter that lowers its rate eightfold. That stays on until some program turns it off."""

    def __init__(self, name: str, output: bool, chains: int, rate: Callable[[], float], filtered: bool) -> None:
        lane = {"calibscale": "1.000000", "calibphase": "0.000000", "sampling_frequency": ""}
        lane |= {} if output else {"calibbias": "0"}
        lane |= {"sampling_frequency_available": ""} if filtered else {}
        lanes = {f"{'OUTPUT' if output else 'INPUT'} voltage{number}": dict(lane) for number in range(2 * chains)}
        super().__init__(name, lanes | {"DEBUG": {"direct_reg_access": ""}}, f"le:S{16 if output else 12}/16>>0")
        self._lanes, self._rate, self._factors = list(lanes.values()), rate, (1, _FACTOR)[: 1 + filtered]
        self.factor = 1
        """The chip's sample rate over that of the buffers."""

    def add_tones(self, chains: int, scale: float) -> None:
        """Give some chains two test tones on each lane."""
        for number, (chain, lane, tone) in enumerate(itertools.product(range(chains), "IQ", (1, 2))):
            holder = f"OUTPUT altvoltage{number}"
            phase = 90000 if lane == "I" else 0
            self.holders[holder] = {"raw": "1", "scale": str(scale), "frequency": "9279985", "phase": str(phase)}
            self.channel_names[holder] = f"TX{chain + 1}_{lane}_F{tone}"

    def read(self, holder: str, name: str) -> str:
        """One attribute."""
        value = super().read(holder, name)
        if name == "sampling_frequency_available":
            return "".join(f"{rate} " for rate in self._rates())
        return str(int(self._rate()) // self.factor) if name == "sampling_frequency" else value

    def write(self, holder: str, name: str, value: str) -> None:
        """Set one attribute."""
        if name == "sampling_frequency":
            if int(value) not in self._rates():
                raise OSError(errno.EINVAL, "no such rate")
            self.factor = self._factors[self._rates().index(int(value))]
        else:
            super().write(holder, name, f"{float(value):.6f}" if name in ("calibscale", "calibphase") else value)

    def scales(self) -> np.ndarray:
        """(lanes,) factors of its IQ correction."""
        return np.array([float(lane["calibscale"]) for lane in self._lanes], np.float32)

    def decimated(self, samples: np.ndarray) -> np.ndarray:
        """(chains, samples) at the chip's rate -> the same at that of the buffer."""
        if self.factor == 1:
            return samples
        count = samples.shape[1] // self.factor
        kept = np.rint(scipy.fft.fftfreq(count, 1 / count)).astype(int)
        return scipy.fft.ifft(scipy.fft.fft(samples)[:, kept]) / self.factor

    def _rates(self) -> list[int]:
        return [int(self._rate()) // factor for factor in self._factors]
