"""The `[traffic]` table."""

import re
from ipaddress import IPv4Network
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.schema import Seconds, Section
from testbed.frame.slots import Direction

MAX_PACKET_BYTES = 65_535
_RATE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([kKmMgG]?)(?:[bB]its?(?:/s)?|bps|b/s)?")
_ADDRESS = re.compile(r"(?:(\[[\w:.%]+\]|[\w.-]*):)?([0-9]{1,5})")


def _bit_rate(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (match := _RATE.fullmatch(value.strip())):
        raise ValueError(f'cannot read {value!r:.60}; write bits a second, or text such as "5 Mbit/s"')
    return float(match[1]) * 1000 ** " kmg".index(match[2].casefold() or " ")


def _one_or_more(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else [value] if isinstance(value, int | float) else value


def _address(value: Any) -> str:
    match = _ADDRESS.fullmatch(str(value).strip())
    if not match or not 0 < int(match[2]) < 1 << 16:
        raise ValueError(f'cannot read {value!r:.60}; write "HOST:PORT", or a port from 1 to 65535 on this machine')
    return f"{match[1] or '127.0.0.1'}:{int(match[2])}"


def _subnet(value: str) -> str:
    try:
        network = IPv4Network(value.strip())
    except ValueError as error:
        raise ValueError(f'{error}; write an IPv4 network such as "10.77.0.0/23"') from None
    if network.is_loopback or network.is_multicast or network.is_reserved or network.network_address.packed[0] == 0:
        raise ValueError(f'{network} cannot be given to a device; write a network such as "10.77.0.0/23"')
    return str(network)


_Rate = Annotated[float, BeforeValidator(_bit_rate), Field(ge=0, le=1e11)]
_Rates = Annotated[tuple[_Rate, ...], BeforeValidator(_one_or_more), Field(min_length=1)]
_Address = Annotated[str, BeforeValidator(_address)]


class UdpSettings(Section):
    """A UDP port whose datagrams cross the link. Give a table for each."""

    user: int = Field(0, ge=0)
    """The user that sends them, or gets them."""
    direction: Literal["uplink", "downlink"] = "downlink"
    """Which way they go."""
    listen: _Address
    """Where they are taken in, as "HOST:PORT". A port alone is on loopback."""
    deliver: _Address
    """Where they are sent once they have crossed."""


class TrafficSettings(Section):
    """The packets that the link carries, beside any file."""

    model: Literal["full", "constant", "poisson", "none"] | None = None
    """Generated traffic. When left out: `none` beside UDP ports or TUN devices, and else `full` buffers."""
    rate: _Rates | None = None
    """The bit/s that `constant` and `poisson` offer each user in each direction; one value serves all."""
    uplink_rate: _Rates | None = None
    """The same for the uplink alone, if it differs."""
    packet_bytes: int = Field(1200, ge=1, le=MAX_PACKET_BYTES)
    """The size of those models' packets."""
    burst_packets: float = Field(1.0, ge=1, le=1e6)
    """The mean number of packets in one of `poisson`'s bursts."""
    clock: Literal["air", "wall"] | None = None
    """What times rates and delays. When left out: `wall` beside UDP ports or TUN devices, and else `air`."""
    queue_bytes: int = Field(1 << 18, ge=64, le=1 << 28)
    """A packet is dropped if its user's queue would then hold more than this."""
    max_delay: Seconds = Field(1.0, gt=0, le=1000)
    """A packet is dropped once it has waited so long in its queue."""
    tun: bool = False
    """Make a network device for the base station, and one for each user in a network namespace of its own."""
    tun_name: str = Field("asymimo", pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,14}$")
    """The name of those devices."""
    tun_subnet: Annotated[str, AfterValidator(_subnet)] = "10.77.0.0/23"
    """Their network. The base station has its address 1, and user 0 its address 10."""
    udp: tuple[UdpSettings, ...] = Field((), max_length=200)

    @model_validator(mode="after")
    def _every_key_counts(self) -> Self:
        generating = self.model in ("constant", "poisson")
        if generating and self.rate is None:
            raise ValueError(f'the model `{self.model}` needs a rate, such as traffic.rate = "5 Mbit/s"')
        needs = {
            'traffic.model = "constant" or "poisson"': (generating, ("rate", "uplink_rate", "packet_bytes")),
            'traffic.model = "poisson"': (self.model == "poisson", ("burst_packets",)),
            "traffic.tun = true": (self.tun, ("tun_name", "tun_subnet")),
            "packets: a model with a rate, a UDP port or traffic.tun": (
                generating or self.live,
                ("clock", "queue_bytes", "max_delay"),
            ),
        }
        for need, (met, keys) in needs.items():
            for key in () if met else keys:
                if getattr(self, key) != type(self).model_fields[key].default:
                    raise ValueError(f"{key} has no effect without {need}; set that, or leave {key} out")
        if generating and self.packet_bytes + 16 > self.queue_bytes:
            raise ValueError("no packet would fit in a queue; raise queue_bytes, or lower packet_bytes")
        return self

    @property
    def live(self) -> bool:
        """Whether packets come from other programs."""
        return self.tun or bool(self.udp)

    def offered(self, direction: Direction, user: int) -> float:
        """A model's bit/s."""
        rates = (direction == "uplink" and self.uplink_rate) or self.rate or (0.0,)
        return rates[user if len(rates) > 1 else 0]

    def check_users(self, count: int) -> None:
        """Raise `ValueError` unless the table fits so many users."""
        for key in ("rate", "uplink_rate"):
            if (listed := len(getattr(self, key) or ())) > 1 and listed != count:
                raise ValueError(f"traffic.{key} lists {listed} rates for {count} users; give one each, or one for all")
        for port in self.udp:
            if port.user >= count:
                raise ValueError(f"traffic.udp names user {port.user}; users count from 0 to {count - 1}")
