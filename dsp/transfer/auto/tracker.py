"""Following one user's paths from frame to frame, to predict the channel at the time of the downlink."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dsp.array.geometry import ArrayGeometry, as_geometry
from dsp.checks import finite_array, receive_indices
from dsp.transfer.auto.lattice import antenna_lattice
from dsp.transfer.auto.paths.doppler import Turning
from dsp.transfer.auto.reuse import FitCache
from dsp.transfer.auto.wideband import transfer_bands
from dsp.transfer.result import Transfer


class Tracker:
    """Wideband transfer for one user over time.

    Each frame may bring a new common gain, phase and timing offset. What remains is how the paths turn relative to one
    another, and that alone decides the beam. A channel that is new is transferred as `explain_wideband` would.

    Path p's rate of turning w_p is filtered from the change in its phase between frames (Kalman, "A new approach to
    linear filtering and prediction problems", 1960), and its gain is then predicted as

        g_p(t + lead) = g_p(t) exp(j w_p lead).

    Example:
        >>> waves = ArrayGeometry(32).steering([-0.5, 0.3])
        >>> def channel(time):
        ...     return np.tile(np.exp([0, 100j * time]) @ waves, (8, 1))
        >>> receive = [0, 1, 4, 9, 15, 22, 29, 31]
        >>> tracker = Tracker(receive, 32)
        >>> for time in (0.0, 0.01, 0.02):
        ...     found = tracker.update(channel(time)[:, receive], 1e-4, time, lead=0.005)
        >>> bool(abs(np.vdot(found.channel, channel(0.025))) > 0.99 * np.linalg.norm(channel(0.025)) ** 2)
        True
    """

    def __init__(self, receive: ArrayLike, antennas: int | ArrayGeometry) -> None:
        self._geometry = as_geometry(antennas)
        receive = receive_indices(receive, self._geometry.antennas)
        self._array, self._receivers = antenna_lattice(receive, self._geometry), self._geometry.indices[receive, :2]
        self._cache = FitCache()
        self._last: Turning | None = None
        self._ahead: Callable[[float], Transfer] | None = None

    def update(
        self,
        uplink: ArrayLike,
        noise_var: float,
        time: float,
        lead: float,
        *,
        subcarriers: ArrayLike | None = None,
        wanted: ArrayLike | None = None,
        defer: bool = False,
    ) -> Transfer:
        """The channel `lead` seconds after (S, N) estimates taken at `time`, up to a common phase.

        The other arguments are those of `transfer_wideband`. A time no later than the last starts afresh.

        With `defer`, a channel that has changed little is found from the last frame's angles, delays and filters, in
        a fraction of the time. Call `learn` once the result has been used; otherwise the next update does.
        """
        uplink = finite_array("uplink", uplink, "subcarriers, receivers")
        if not (math.isfinite(time) and math.isfinite(lead)):
            raise ValueError(f"time and lead must be finite, in seconds; got {time} and {lead}")
        if self._last and time <= self._last.time:
            self._cache, self._last = FitCache(), None
        now = transfer_bands(uplink, self._array, noise_var, subcarriers, wanted, partial(self._cache.fit, defer=defer))
        self._ahead, used = None, uplink.any(axis=1)
        if used.any():
            rows = np.arange(len(uplink)) if subcarriers is None else np.asarray(subcarriers, np.int64)
            last, self._last = self._last, Turning(now, time, self._receivers, rows[used])
            if last and not self._cache.is_still and self._last.follow(last):
                wanted = rows if wanted is None else np.asarray(wanted)
                self._ahead = partial(self._last.after, wanted=wanted, geometry=self._geometry)
        return self.predict(lead) or now

    def predict(self, horizon: float) -> Transfer | None:
        """The channel `horizon` seconds after the last update, or before it if that is negative.

        None if there is nothing to predict: the horizon is 0, or the paths' rates of turning are not yet known.
        """
        return self._ahead(horizon) if self._ahead and horizon else None

    def learn(self) -> None:
        """Do the slow work that `update` deferred, for the next frame's sake."""
        self._cache.learn()
