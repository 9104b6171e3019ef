"""Applies the config's precoder, and shares out the array's power."""

import numpy as np

from dsp.checks import complex64_array
from dsp.csi import ChannelEstimate
from dsp.mimo.power import allocate_power
from testbed import plugins
from testbed.settings.power import PowerSettings

_ROUNDING = 1e-3


class Precoder:
    """A precoder by name."""

    def __init__(self, name: str, power: PowerSettings) -> None:
        self._policy = power.downlink
        self._antenna_limit = None if power.antenna_limit_db is None else 10 ** (power.antenna_limit_db / 10)
        self._name, self._precoder = name, plugins.find("precoder", name)
        self._built_in = plugins.is_built_in("precoder", name)

    def weights(self, csi: ChannelEstimate) -> np.ndarray:
        """(K, F, M) weights. Every precoder has the same budget, a mean power of 1 for each stream."""
        weights = self._precoder(csi) if self._built_in else self._checked(csi)
        if self._policy == "equal" and self._antenna_limit is None:
            return weights
        shares = allocate_power(csi, weights, self._policy, self._antenna_limit)
        return weights * np.sqrt(shares, dtype=np.float32)[:, None, None]

    def _checked(self, csi: ChannelEstimate) -> np.ndarray:
        shape = csi.channel.shape
        with plugins.blamed_on("precoder", self._name):
            weights = complex64_array("its result", self._precoder(csi.of(range(shape[0]))), "...")
            if weights.shape != shape:
                raise ValueError(f"it returned the shape {weights.shape}, not {shape}")
        power = float(np.vecdot(weights, weights).real.mean(dtype=float))
        return weights / np.float32(power**0.5) if power > 1 + _ROUNDING else weights
