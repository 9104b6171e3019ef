"""Paths between the array and the terminals, and what a channel model must give."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, Protocol, Self, TypeVar

import numpy as np

from dsp.modem.sync import phasor

if TYPE_CHECKING:
    from sim_backend.world import World

Draw = TypeVar("Draw")
BURST = 5e-4
"""Seconds for which rays hold, unless they are asked for another time."""


@dataclass(frozen=True)
class Rays:
    """Every path of some terminals, at one moment. The channel is the same in both directions.

    A user with several antennas has a row for each, and those of one user follow one another.

    `t` seconds later and `f` Hz from the carrier, a path adds `signature * exp(2j pi (doppler t - delay f))`.

    Attributes:
        signature: (terminals, paths, M) complex gain at each antenna. `sim.snr_db` holds at a summed power of 1.
        delay: (terminals, paths) seconds.
        doppler: (terminals, paths) Hz.
    """

    signature: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """(terminals, F, M) channel at (F,) frequencies, in Hz from the carrier."""
        cycles = -self.delay[:, None] * frequencies[:, None]
        single = self.signature.dtype == np.complex64
        return (phasor(cycles) if single else np.exp(2j * np.pi * cycles)) @ self.signature

    def after(self, seconds: float) -> Self:
        """The same paths, once Doppler has turned them for a while."""
        if not self.doppler.any():
            return self
        return replace(self, signature=self.signature * np.exp(2j * np.pi * self.doppler * seconds)[..., None])


def stacked(groups: Sequence[tuple[np.ndarray, Rays]]) -> Rays:
    """The rays of several groups of terminals, each on the rows given with it, filled up with silent rays."""
    if len(groups) == 1:
        return groups[0][1]
    shape = (sum(len(rows) for rows, _ in groups), max(rays.delay.shape[1] for _, rays in groups))
    first = groups[0][1].signature
    whole = Rays(np.zeros((*shape, first.shape[-1]), first.dtype), np.zeros(shape), np.zeros(shape))
    for rows, rays in groups:
        own = rows, slice(rays.delay.shape[1])
        whole.signature[own], whole.delay[own], whole.doppler[own] = rays.signature, rays.delay, rays.doppler
    return whole


class Channel(Protocol):
    """A model of the users' channels. It is made once in every process that needs it, and all must agree."""

    def rays(self, frame: int, time: float, lasting: float = BURST) -> Rays:
        """The users' paths at a time within a frame, in seconds from the start of the run.

        Their Doppler shifts hold for at least `lasting` seconds from then.
        """


class Drawn(ABC, Generic[Draw]):
    """A model that is drawn afresh every `sim.channel.redraw_every` frames."""

    def __init__(self, world: "World") -> None:
        self._world = world
        self._drawn: tuple[int, Draw] | None = None

    def rays(self, frame: int, time: float, lasting: float = BURST) -> Rays:
        """The users' paths at a time within a frame, in seconds from the start of the run."""
        every = self._world.settings.channel.redraw_every
        number = frame // every if every else 0
        if self._drawn is None or self._drawn[0] != number:
            self._drawn = number, self._draw(number)
        return self._at(self._drawn[1], time, lasting)

    @abstractmethod
    def _draw(self, number: int) -> Draw:
        """One draw, at time 0."""

    @abstractmethod
    def _at(self, drawn: Draw, time: float, lasting: float) -> Rays:
        """Its paths at a time."""


class DrawnChannel(Drawn[Rays]):
    """One whose draw is the rays themselves."""

    def _at(self, drawn: Rays, time: float, lasting: float) -> Rays:
        return drawn.after(time)
