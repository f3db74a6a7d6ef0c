"""Who may read a job's input on a disk, so that nobody else can read the rows in its outputs."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

ACL = "system.posix_acl_access"

_PlainBarrier = tuple[tuple[int, int] | None, tuple[int, bytes] | None]


class Group(NamedTuple):
    """Those whom a file's group bits apply to."""

    gid: int
    acl: bytes


class Barrier(NamedTuple):
    """A file that not everyone may read, or a folder that not everyone may enter."""

    inode: tuple[int, int] | None  # of a folder
    admits: Group | None  # beside its owner


@dataclass(frozen=True)
class Audience:
    """Those who can pass all the barriers. It names no path, and so reveals nothing when it is sent."""

    barriers: frozenset[Barrier] = frozenset()

    @classmethod
    def of(cls, files: Iterable[str]) -> Audience:
        if os.name != "posix":
            return cls()
        paths = {Path(file).resolve() for file in files}
        folders = {above for folder in {path.parent for path in paths} for above in (folder, *folder.parents)}
        return cls(frozenset(filter(None, map(_barrier, paths | folders))))

    def as_tuples(self) -> list[_PlainBarrier]:
        """Return the barriers without the names of their classes, for a pickle."""
        return [(inode, admits and (admits.gid, admits.acl)) for inode, admits in self.barriers]

    @classmethod
    def of_tuples(cls, barriers: Iterable[_PlainBarrier]) -> Audience:
        return cls(frozenset(Barrier(inode, admits and Group(*admits)) for inode, admits in barriers))

    def __and__(self, other: Audience) -> Audience:
        return Audience(self.barriers | other.barriers)

    def groups_at(self, path: str) -> set[Group | None]:
        """Return whom each barrier admits, but for the folders that guard this path as well."""
        if not self.barriers:
            return set()
        shared = {_inode(folder.stat()) for folder in Path(path).resolve().parents}
        return {barrier.admits for barrier in self.barriers if barrier.inode not in shared}


ANYONE = Audience()


def group_of(file: Path | int) -> Group:
    acl = b""
    with suppress(AttributeError, OSError):  # only Linux has such lists, and most files have none
        acl = os.getxattr(file, ACL)
    return Group(os.stat(file).st_gid, acl)


def _barrier(path: Path) -> Barrier | None:
    try:
        status = path.stat()
        group = group_of(path)
    except OSError:  # it has gone since it was read
        return Barrier(None, None)
    is_folder = stat.S_ISDIR(status.st_mode)
    admits_group = status.st_mode & (stat.S_IXGRP if is_folder else stat.S_IRGRP)
    admits_others = status.st_mode & (stat.S_IXOTH if is_folder else stat.S_IROTH)
    if admits_group and admits_others and not group.acl:
        return None
    return Barrier(_inode(status) if is_folder else None, group if admits_group else None)


def _inode(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
