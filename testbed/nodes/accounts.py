"""Which account of this host is at the other end of a connection, as the kernel has it."""

import os
import pwd
import socket
import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Self

import zmq

from testbed.errors import InputError
from testbed.settings.control import ControlSettings

_ESTABLISHED = "01"
_Address = tuple[str, int]


@dataclass(frozen=True)
class Account:
    """An account of this host. A `uid` of -1 stands for one that the kernel did not name."""

    uid: int

    @property
    def name(self) -> str:
        """Its login name, or else its number."""
        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return f"uid {self.uid}" if self.uid >= 0 else "an unknown account"

    @property
    def groups(self) -> list[int]:
        """As the system's user database lists them."""
        try:
            entry = pwd.getpwuid(self.uid)
        except KeyError:
            return []
        return os.getgrouplist(entry.pw_name, entry.pw_gid)

    @property
    def privileged(self) -> bool:
        """Whether it can already do all that this process can."""
        return self.uid in (0, os.geteuid())


@dataclass(frozen=True)
class Connection:
    """The two ends of the TCP connection that a message came by."""

    near: _Address
    far: _Address

    @classmethod
    def of(cls, frame: zmq.Frame) -> Self | None:
        """None if the connection has closed."""
        try:
            with socket.socket(fileno=os.dup(int(frame.get(zmq.SRCFD)))) as own:
                return cls(own.getsockname(), own.getpeername()) if own.family == socket.AF_INET else None
        except (OSError, zmq.ZMQError):
            return None

    @property
    def loopback(self) -> bool:
        """Whether the far end is at a loopback address."""
        return IPv4Address(self.far[0]).is_loopback

    def account(self) -> Account | None:
        """The owner of the far end; None if that is on another host."""
        for _ in range(3):  # A table that changes while it is read can skip a line.
            for table, prefix in (("tcp", ""), ("tcp6", "::ffff:")):
                if (uid := _owner(table, _as_listed(self.far, prefix), _as_listed(self.near, prefix))) is not None:
                    return Account(uid)
        return Account(-1) if self.loopback or self.far[0] == self.near[0] else None


def allowed_uids(control: ControlSettings) -> set[int] | None:
    """Those of `control.local_users`; None if everyone may operate."""
    if control.local_users is None:
        return None
    uids = set()
    for user in map(str, control.local_users):
        try:
            uids.add(int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid)
        except (KeyError, ValueError):
            raise InputError(f"control.local_users: this host has no account {user!r}; give a name or a uid") from None
    return uids


def refusal(connection: Connection, account: Account | None, allowed: set[int] | None) -> str | None:
    """Why the far end may not work the radios, if it may not. Beyond loopback, its key has decided that."""
    if allowed is None or account is None or not connection.loopback or account.privileged or account.uid in allowed:
        return None
    return f"{account.name} is not in control.local_users"


def _as_listed(address: _Address, prefix: str) -> str:
    """As /proc/net/tcp writes it: words in the host's byte order, then the port."""
    packed = (IPv6Address if prefix else IPv4Address)(prefix + address[0]).packed
    return "".join(f"{word:08X}" for (word,) in struct.iter_unpack("=I", packed)) + f":{address[1]:04X}"


def _owner(table: str, local: str, remote: str) -> int | None:
    try:
        with Path("/proc/net", table).open() as lines:
            for line in lines:
                # A socket that was closed lingers in other states, where its uid reads as 0.
                if f" {local} {remote} {_ESTABLISHED} " in line:
                    return int(line.split()[7])
    except OSError:
        pass
    return None
