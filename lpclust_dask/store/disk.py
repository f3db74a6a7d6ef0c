"""Put files on a disk in one step for their readers, and no more openly than the files that they replace."""

import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

_ACL = "system.posix_acl_access"


@contextmanager
def replacing(path: str, like: str | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the path if the block ends well. It has the access of `like` or the path."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    with _spare_beside(os.path.realpath(path)) as spare, _created(spare, like or path) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def link(source: str, target: str) -> None:
    """Copy a file, without moving a byte where hard links exist."""
    with _spare_beside(target) as spare:
        try:
            os.link(source, spare)
        except OSError:
            with open(source, "rb") as original, _created(spare, source) as copy:
                shutil.copyfileobj(original, copy)


def most_private(paths: Iterable[str]) -> str | None:
    """Return the file that allows others least, and then its group."""

    def openness(path: str) -> tuple[int, int]:
        mode = os.stat(path).st_mode
        return mode & stat.S_IRWXO, mode & stat.S_IRWXG

    return min(filter(os.path.isfile, paths), key=openness, default=None)


@contextmanager
def _spare_beside(path: str) -> Iterator[str]:
    """Yield a hidden name, whose file is moved to the path if the block ends well."""
    folder = os.path.dirname(path)
    os.makedirs(folder, exist_ok=True)
    spare = os.path.join(folder, f".{os.urandom(8).hex()}.tmp")
    try:
        yield spare
        os.replace(spare, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(spare)


@contextmanager
def _created(path: str, like: str) -> Iterator[BinaryIO]:
    """The file starts private, because whoever opens it early can read all that is written later."""
    inherits = os.path.isfile(like)
    mode = 0o600 if inherits else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if inherits and os.name == "posix":
            _copy_access(like, file.fileno())
        yield file


def _copy_access(source: str, file: int) -> None:
    """Copy the owner, group, access list and mode. What the disk or our rights refuse stays private."""
    status = os.stat(source)
    mode = stat.S_IMODE(status.st_mode)
    with suppress(OSError):
        os.chown(file, -1, status.st_gid)
        os.chown(file, status.st_uid, -1)
    if os.stat(file).st_gid != status.st_gid:
        mode &= ~stat.S_IRWXG  # these rights were meant for another group
    elif hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(file, _ACL)  # the folder's default
        with suppress(OSError):
            os.setxattr(file, _ACL, os.getxattr(source, _ACL))
    with suppress(OSError):
        os.chmod(file, mode)
