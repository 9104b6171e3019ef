"""The `[users]` table."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from drivers.schema import OwnPart, Section
from dsp.streams.rows import StreamMap
from testbed.frame.slots import Direction
from testbed.settings.lists import Indices


class UserSettings(Section):
    """The users, and who is served."""

    count: int = Field(10, ge=1, le=256)
    """K."""
    antennas: int = Field(1, ge=1, le=4)
    """Of each user. They share one oscillator, and the user receives with all of them together."""
    streams: Literal["auto"] | int = 1
    """That each user is sent on the downlink. `auto` gives a user two if that raises the predicted sum rate."""
    uplink: Indices | None = None
    """The users that send uplink data; all when left out."""
    downlink: Indices | None = None
    """The users served on the downlink; all when left out."""
    at_once: int | None = Field(None, ge=1)
    """Serve at most this many in each direction of a frame; all when left out."""
    scheduler: Literal["round-robin", "proportional-fair", "semi-orthogonal"] | OwnPart = "round-robin"
    """How those are chosen; or name a scheduler of your own."""
    max_frequency_offset_ppm: float = Field(50.0, ge=0, le=400)
    """How far from the carrier a user looks for the beacon."""
    track_clock: bool = True
    """A user takes its sample clock to be off by as many ppm as its carrier, and resamples what it sends and hears."""

    @field_validator("streams", mode="before")
    @classmethod
    def _one_two_or_auto(cls, value: Any) -> Any:
        if (text := str(value).strip().casefold()) not in ("1", "2", "auto"):
            raise ValueError(f'takes 1, 2 or "auto"; got {value!r:.40}')
        return text if text == "auto" else int(text)

    @model_validator(mode="after")
    def _known_users(self) -> Self:
        for key, users in (("uplink", self.uplink), ("downlink", self.downlink)):
            if users and users[-1] >= self.count:
                raise ValueError(f"{key} names user {users[-1]}; users count from 0 to {self.count - 1}")
        if not self.active:
            raise ValueError("uplink and downlink are both empty; name a user in one of them")
        if self.streams != 1 and self.antennas == 1:
            raise ValueError("a user with one antenna can take one stream; set antennas = 2, or leave streams at 1")
        return self

    @property
    def rows(self) -> StreamMap:
        """Whose each port and each stream is."""
        return StreamMap(self.count, self.antennas, 1 if self.streams == 1 else 2)

    def wanting(self, direction: Direction) -> tuple[int, ...]:
        """The users with data in one direction."""
        listed = self.uplink if direction == "uplink" else self.downlink
        return tuple(range(self.count)) if listed is None else listed

    @property
    def active(self) -> list[int]:
        """The users with data in either direction. The others take no part."""
        return sorted({*self.wanting("uplink"), *self.wanting("downlink")})

    @property
    def turns(self) -> int:
        """How many frames it takes to serve every active user once."""
        return -(-len(self.active) // (self.at_once or self.count))

    def together(self, direction: Direction) -> int:
        """The most that are served together in one direction."""
        return min(len(self.wanting(direction)), self.at_once or self.count)
