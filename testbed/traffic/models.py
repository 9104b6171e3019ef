"""When generated packets arrive."""

import math

import numpy as np


class ConstantRate:
    """One packet in each interval, from a random first moment, so that users do not all begin together."""

    def __init__(self, packets_per_second: float, rng: np.random.Generator) -> None:
        self._interval = 1 / packets_per_second
        self._next = rng.random() * self._interval

    def arrivals(self, until: float, most: int) -> tuple[list[float], int]:
        """The times of the next packets up to `until` seconds, `most` of them at most, and how many more there were."""
        count = max(math.floor((until - self._next) / self._interval) + 1, 0)
        times = [self._next + each * self._interval for each in range(min(count, most))]
        self._next += count * self._interval
        return times, count - len(times)


class PoissonBursts:
    """Bursts that arrive as a Poisson process. Their packets come together, and their number is geometric."""

    def __init__(self, packets_per_second: float, mean_burst: float, rng: np.random.Generator) -> None:
        self._interval, self._mean_burst, self._rng = mean_burst / packets_per_second, mean_burst, rng
        self._next = rng.exponential(self._interval)

    def arrivals(self, until: float, most: int) -> tuple[list[float], int]:
        """As `ConstantRate.arrivals`."""
        rng, times, more = self._rng, list[float](), 0
        while self._next <= until and len(times) < most:
            burst = int(rng.geometric(1 / self._mean_burst))
            more = max(len(times) + burst - most, 0)
            times += [self._next] * (burst - more)
            self._next += rng.exponential(self._interval)
        if self._next <= until:  # The rest are drawn as one number, so an overload costs no time.
            bursts = 1 + int(rng.poisson((until - self._next) / self._interval))
            more += bursts + int(rng.negative_binomial(bursts, 1 / self._mean_burst))
            self._next = until + rng.exponential(self._interval)
        return times, more
