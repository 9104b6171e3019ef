"""A network device for the base station, and one for each user in a network namespace of its own.

The devices and the namespaces have no names in the file system, and only this process's descriptors hold them. The
kernel therefore removes them, with their addresses and routes, however the process ends.
"""

import ctypes
import errno
import fcntl
import os
import re
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError

from testbed.errors import InputError, RunError
from testbed.frame.slots import Direction
from testbed.settings.traffic import MAX_PACKET_BYTES, TrafficSettings

_STATION, _FIRST_USER = 1, 10
"""Their addresses, counted from the subnet's own."""
_KERNEL_QUEUE = 4096
"""Packets that a device holds while a frame is computed."""
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI, _IFF_TUN_EXCL = 0x400454CA, 0x0001, 0x1000, 0x8000
_CLONE_NEWNET = 0x40000000
_IPV4_HEADER = 20
_ALIAS = re.compile(r"asymimo process (\d+)")
_UDP_INSTEAD = "or use [[traffic.udp]], which needs no privilege"


def addresses(settings: TrafficSettings, users: list[int]) -> tuple[IPv4Address, dict[int, IPv4Address]]:
    """The base station's, and each user's."""
    subnet = IPv4Network(settings.tun_subnet)
    if _FIRST_USER + max(users) >= subnet.num_addresses - 1:
        raise InputError(f"traffic.tun_subnet {subnet} has no address for user {max(users)}; give a larger one")
    return subnet[_STATION], {user: subnet[_FIRST_USER + user] for user in users}


class _Device:
    """A TUN device in the calling thread's namespace."""

    def __init__(self, settings: TrafficSettings, address: IPv4Address, alias: str, stack: ExitStack) -> None:
        self._name, self._dropped = settings.tun_name, 0
        self.descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        stack.callback(os.close, self.descriptor)
        request = struct.pack("16sH22x", self._name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_TUN_EXCL)
        fcntl.ioctl(self.descriptor, _TUNSETIFF, request)
        self._counters = stack.enter_context(Path("/proc/thread-self/net/dev").open())  # noqa: SIM115
        with suppress(OSError):  # Or the kernel's own IPv6 chatter would count as packets for no user.
            Path(f"/proc/sys/net/ipv6/conf/{self._name}/disable_ipv6").write_text("1")
        with IPRoute() as kernel:
            (self.index,) = kernel.link_lookup(ifname=self._name)
            prefix = IPv4Network(settings.tun_subnet).prefixlen
            kernel.addr("add", index=self.index, address=str(address), prefixlen=prefix)
            kernel.link("set", index=self.index, txqlen=_KERNEL_QUEUE, ifalias=alias, state="up")

    def read(self, most: int) -> tuple[list[bytes], int]:
        """The packets that wait, and how many more it had no room for."""
        packets, before = list[bytes](), self._dropped
        try:
            while len(packets) < most:
                packets.append(os.read(self.descriptor, MAX_PACKET_BYTES))
        except BlockingIOError:
            pass
        except OSError as error:
            raise RunError(f"the device {self._name} of traffic.tun was removed; start again") from error
        if len(packets) >= min(most, _KERNEL_QUEUE):
            self._counters.seek(0)
            rows = (line.replace(":", " ").split() for line in self._counters)
            self._dropped = next((int(row[12]) for row in rows if row[0] == self._name), before)
        return packets, self._dropped - before


class TunPort:
    """All the devices of `traffic.tun`, which `stack` removes. They carry IPv4."""

    def __init__(self, settings: TrafficSettings, users: list[int], stack: ExitStack) -> None:
        station, own = addresses(settings, users)
        self._user_at = {address.packed: user for user, address in own.items()}
        try:
            _refuse_clash(settings)
            self._station = _Device(settings, station, f"asymimo process {os.getpid()}", stack)
            with ThreadPoolExecutor(1) as thread:  # A namespace belongs to a thread, and this one is thrown away.
                self._users = {
                    user: thread.submit(_user_device, settings, user, own[user], stack).result() for user in users
                }
        except (OSError, NetlinkError) as error:
            code = error.code if isinstance(error, NetlinkError) else error.errno
            if code in (errno.EPERM, errno.EACCES):
                problem = "needs the privilege to make network devices and namespaces. Run as root"
            else:
                problem = f"cannot make its devices ({error}). Make /dev/net/tun available"
            raise InputError(f"traffic.tun {problem}, {_UDP_INSTEAD}.") from error

    def read(self, most: int) -> tuple[list[tuple[Direction, int | None, bytes]], int]:
        """The packets that wait, each with its direction and its user if it has one, and how many more were lost."""
        downlink, dropped = self._station.read(most)
        packets: list[tuple[Direction, int | None, bytes]] = [
            ("downlink", self._user_at.get(packet[16:_IPV4_HEADER]) if _is_ipv4(packet) else None, packet)
            for packet in downlink
        ]
        for user, device in self._users.items():
            uplink, more = device.read(most)
            packets += [("uplink", user if _is_ipv4(packet) else None, packet) for packet in uplink]
            dropped += more
        return packets, dropped

    def write(self, direction: Direction, user: int, packet: bytes) -> None:
        """Hand a packet to the kernel at its far end."""
        os.write((self._station if direction == "uplink" else self._users[user]).descriptor, packet)


def enter(name: str, user: int) -> None:
    """Move this thread into a user's namespace, of the run whose base station has the device `name`."""
    with IPRoute() as kernel:
        aliases = [link.get("IFLA_IFALIAS") for link in kernel.get_links() if link.get("IFLA_IFNAME") == name]
    if not (owner := _ALIAS.fullmatch(aliases[0] or "") if aliases else None):
        raise RunError(f"no run has a device {name!r} here; start one with --set traffic.tun=true, or give --device")
    try:
        held = [path for path in Path(f"/proc/{owner[1]}/fd").iterdir() if _is_namespace(path)]
        for path in held:
            with path.open("rb") as namespace:
                _call("setns", namespace.fileno(), _CLONE_NEWNET)
            with IPRoute() as kernel:
                if any(link.get("IFLA_IFALIAS") == f"asymimo user {user}" for link in kernel.get_links()):
                    return
    except OSError as error:
        raise RunError(f"cannot enter the namespace of user {user} ({error.strerror}); run this as root") from error
    raise InputError(f"that run has no user {user} with data; it has {len(held)} users, which count from 0")


def _user_device(settings: TrafficSettings, user: int, address: IPv4Address, stack: ExitStack) -> _Device:
    _call("unshare", _CLONE_NEWNET)
    stack.callback(os.close, os.open("/proc/thread-self/ns/net", os.O_RDONLY))  # For `enter` to find.
    device = _Device(settings, address, f"asymimo user {user}", stack)
    with IPRoute() as kernel:
        kernel.link("set", index=1, state="up")  # Its loopback.
        kernel.route("add", dst="0.0.0.0/0", oif=device.index)
    return device


def _refuse_clash(settings: TrafficSettings) -> None:
    subnet = IPv4Network(settings.tun_subnet)
    with IPRoute() as kernel:
        if kernel.link_lookup(ifname=settings.tun_name):
            raise InputError(f"a device {settings.tun_name} exists already; stop its run, or set traffic.tun_name")
        taken = [(route.get("RTA_DST"), route["dst_len"]) for route in kernel.get_routes(family=2)]
        taken += [(address.get("IFA_ADDRESS"), address["prefixlen"]) for address in kernel.get_addr(family=2)]
    for start, prefix in taken:
        # A default route reaches everything, and so do the two halves that a VPN puts in its place.
        if prefix > 1 and subnet.overlaps(other := IPv4Network((start, prefix), strict=False)):
            raise InputError(f"traffic.tun_subnet {subnet} overlaps this machine's route to {other}; choose another")


def _is_ipv4(packet: bytes) -> bool:
    return len(packet) >= _IPV4_HEADER and packet[0] >> 4 == 4


def _is_namespace(descriptor: Path) -> bool:
    with suppress(FileNotFoundError):  # The run opens and closes other files meanwhile.
        return str(descriptor.readlink()).startswith("net:")
    return False


def _call(function: str, *arguments: int) -> None:
    """One of the C library's. Python has `os.unshare` and `os.setns` only from 3.12 on."""
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
