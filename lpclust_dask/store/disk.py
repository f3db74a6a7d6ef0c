"""Put files on a disk in one step, and no more openly than their inputs or the files that they replace."""

import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lpclust_dask.store.audience import ACL, ANYONE, Audience, Group, group_of


@contextmanager
def replacing(
    path: str, audience: Audience, like: str | None = None, lasts: bool = True
) -> Iterator[BinaryIO]:
    """Yield a file that takes the path if the block ends well. Its folder must exist.

    It has the access of `like` or of the path, as far as that stays within the audience. A file that
    `lasts` is on the disk before it takes the path, so that it survives a crash.
    """
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    with _spare_beside(os.path.realpath(path)) as spare, _created(spare, audience, like or path) as file:
        yield file
        if lasts:
            file.flush()
            os.fsync(file.fileno())


@contextmanager
def folders_for(path: str) -> Iterator[None]:
    """Make the folders above a path, and afterwards remove those of them that have stayed empty."""
    parents = Path(os.path.realpath(path)).parents
    absent = [folder for folder in parents if not os.path.exists(folder)]
    try:
        os.makedirs(parents[0], exist_ok=True)
        yield
    finally:
        with suppress(OSError):
            for folder in absent:
                folder.rmdir()


def link(source: str, target: str) -> None:
    """Copy a file, without moving a byte where hard links exist."""
    with folders_for(target), _spare_beside(target) as spare:
        try:
            os.link(source, spare)
        except OSError:
            with open(source, "rb") as original, _created(spare, ANYONE, source) as copy:
                shutil.copyfileobj(original, copy)


def remove_folder(path: str) -> None:
    """It is renamed first, so that a task that is still running can add nothing to it."""
    doomed = f"{path}-removed"
    try:
        with suppress(FileNotFoundError):
            os.rename(path, doomed)
    finally:
        if os.path.exists(doomed):
            shutil.rmtree(doomed)


def most_private(paths: Iterable[str]) -> str | None:
    """Return the file that allows others least, and then its group."""

    def openness(path: str) -> tuple[int, int]:
        mode = os.stat(path).st_mode
        return mode & stat.S_IRWXO, mode & stat.S_IRWXG

    return min(filter(os.path.isfile, paths), key=openness, default=None)


@contextmanager
def _spare_beside(path: str) -> Iterator[str]:
    """Yield a hidden name, whose file is moved to the path if the block ends well."""
    spare = _spare_name(path)
    try:
        yield spare
        os.replace(spare, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(spare)


def _spare_name(path: str) -> str:
    return os.path.join(os.path.dirname(path), f".{os.urandom(8).hex()}.tmp")


@contextmanager
def _created(path: str, audience: Audience, like: str) -> Iterator[BinaryIO]:
    """The file starts private, because whoever opens it early can read all that is written later."""
    groups = audience.groups_at(path)
    inherits = os.path.isfile(like)
    mode = 0o600 if inherits or groups else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if inherits and os.name == "posix":
            _copy_access(like, file.fileno(), groups)
        elif groups:
            with _usual_file_beside(path, groups) as usual:
                _copy_access(usual, file.fileno(), groups)
        yield file


@contextmanager
def _usual_file_beside(path: str, groups: set[Group | None]) -> Iterator[str]:
    """Yield an empty file, to show what the umask and the folder allow. It joins the inputs' own group."""
    usual = _spare_name(path)
    try:
        Path(usual).touch()
        if len(groups) == 1 and (group := next(iter(groups))):
            with suppress(OSError):
                os.chown(usual, -1, group.gid)
        yield usual
    finally:
        Path(usual).unlink(missing_ok=True)


def _copy_access(source: str, file: int, groups: set[Group | None]) -> None:
    """Copy the owner, group, access list and mode. What the disk or our rights refuse stays private.

    `groups` are those that the inputs admit, if any is closed to others.
    """
    status = os.stat(source)
    group = group_of(Path(source))
    mode = stat.S_IMODE(status.st_mode)
    if groups:
        mode &= ~stat.S_IRWXO
    with suppress(OSError):
        os.chown(file, -1, status.st_gid)
        if not groups:
            os.chown(file, status.st_uid, -1)
    if os.stat(file).st_gid != status.st_gid or groups - {group}:
        mode &= ~stat.S_IRWXG  # these rights were meant for another group
    elif hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(file, ACL)  # the folder's default
        if group.acl:
            with suppress(OSError):
                os.setxattr(file, ACL, group.acl)
    with suppress(OSError):
        os.chmod(file, mode)
