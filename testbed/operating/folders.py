"""Where a job may record. The controller writes for a client only where the client could write itself.

A path can be made to lead elsewhere at any time. So it is checked again when the job starts, one open folder after
another, and the recording then goes through the last of those and not through the path.
"""

import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from testbed.config import Config
from testbed.errors import InputError
from testbed.nodes.accounts import Account
from testbed.operating.permissions import may, may_read
from testbed.recording.layout import HEADER, INDEX

_ENTER = os.O_DIRECTORY | os.O_NOFOLLOW
_ROOM_BYTES = 1 << 20


def book_folder(record: Path, config: Config, account: Account | None, booked: Iterable[Path]) -> Path:
    """The real path of a new recording, unless it is forbidden or taken. `account` is None for another host."""
    folder = _allowed(record, config, account)
    if account and not account.privileged:
        with _blamed_on(record), ExitStack() as opened, suppress(FileNotFoundError):
            _open_parent(folder, account, opened, create=False)
    others = (Path(os.path.realpath(other)) for other in booked)
    if os.path.lexists(folder) or any(folder.is_relative_to(other) or other.is_relative_to(folder) for other in others):
        raise InputError(f"{record} is taken, and nothing is overwritten. Name a new folder.")
    return folder


@contextmanager
def open_folder(record: Path, config: Config, account: Account | None, create: bool = True) -> Iterator[int]:
    """Find a job's folder again, or with `create` make it, and yield its descriptor."""
    folder, client = _allowed(record, config, account), account if account and not account.privileged else None
    with ExitStack() as opened:
        with _blamed_on(record):
            parent = _open_parent(folder, client, opened, create)
            if create:
                with suppress(FileExistsError):
                    os.mkdir(folder.name, 0o755 if client else 0o777, dir_fd=parent)
            opened.callback(os.close, descriptor := os.open(folder.name, _ENTER, dir_fd=parent))
        # In a folder that the client can write, it could put a link where a frame is about to go.
        if client and (os.fstat(descriptor).st_uid != os.geteuid() or may(client, through(descriptor), os.W_OK)):
            raise InputError(f"{record} was not made by the controller. Name a new folder.")
        yield descriptor


def _allowed(record: Path, config: Config, account: Account | None) -> Path:
    folder, under = Path(os.path.realpath(record)), config.control.record_under
    if under and under.resolve() not in folder.parents:
        raise InputError(f"{record} is outside control.record_under. Name a new folder in {under}.")
    copied = (config.payload.file, *config.sim.channel.files, config.calibration.file)
    for path in filter(None, copied) if account and not account.privileged else ():
        if account and path.exists() and not may_read(account, path):
            raise InputError(
                f"{account.name} may not read {path}, whose contents a recording holds. "
                "Leave the recording out, or ask its owner for access."
            )
    return folder


@contextmanager
def _blamed_on(record: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot record in {record}: {error.strerror}. Name another folder.") from error


def _open_parent(folder: Path, client: Account | None, opened: ExitStack, create: bool) -> int:
    """Go down to a folder's parent, following no link; with `create`, make the folders on the way."""

    def require(descriptor: int, wanted: int) -> None:
        if client and not may(client, through(descriptor), wanted):
            raise PermissionError(0, f"{client.name} has no permission to write there")

    opened.callback(os.close, parent := os.open("/", os.O_PATH))
    for name in folder.parts[1:-1]:
        require(parent, os.X_OK)
        if not os.path.lexists(through(parent) / name):
            require(parent, os.W_OK | os.X_OK)
            if not create:
                raise FileNotFoundError(0, "it is gone")
            _make_like_parent(parent, name, client)
        opened.callback(os.close, parent := os.open(name, os.O_PATH | _ENTER, dir_fd=parent))
    require(parent, os.W_OK | os.X_OK)
    return parent


def _make_like_parent(parent: int, name: str, client: Account | None) -> None:
    """A folder on the way to a recording stays open to its client, whose next job may go beside this one."""
    os.mkdir(name, dir_fd=parent)
    if client is None:
        return
    above, made = os.fstat(parent), os.open(name, _ENTER, dir_fd=parent)
    try:
        if os.fstat(made).st_uid == os.geteuid() and not any(through(made).iterdir()):
            with suppress(PermissionError):  # Only root can give a folder away.
                os.fchown(made, client.uid if os.geteuid() == 0 else -1, above.st_gid)
            os.fchmod(made, stat.S_IMODE(above.st_mode))
    finally:
        os.close(made)


def folder_state(record: Path) -> tuple[object, ...] | None:
    """What changes when a recording is put back, or its disk has room again. None while it is not there."""
    try:
        files = [(record / name).stat() for name in (HEADER, INDEX)]
        return *((each.st_ino, each.st_size) for each in files), shutil.disk_usage(record).free > _ROOM_BYTES
    except OSError:
        return None


def through(descriptor: int) -> Path:
    """The path that leads to an open folder, wherever that is by now."""
    return Path(f"/proc/self/fd/{descriptor}")
