"""Folders and globs, listed completely or not at all.

fsspec's walk and Python's glob both pass in silence over a folder that they cannot list.
"""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import (
    StorageOptions,
    attempt,
    bucket_and_prefix,
    filesystem,
    http_status,
    is_local,
    is_s3,
    is_transient,
    shown,
)
from lpclust_dask.store.files import Details
from lpclust_dask.store.urls import Url

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")
Item = TypeVar("Item")
Skip = Callable[[str], bool]  # given a path, says whether to leave it out, with all that is below it

_WILDCARD = re.compile(r"[*?\[]")
_FOLDER = {"type": "directory"}
_BROKEN = {"type": "broken link"}


class Entry(NamedTuple):
    path: str
    details: Details

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_folder(self) -> bool:
        return self.details["type"] == "directory"


def concurrently(action: Callable[[Item], T], items: Sequence[Item], remote: bool) -> list[T]:
    """Map in order, overlapping the round trips to a remote store."""
    if not remote or len(items) < 2:
        return list(map(action, items))
    pool = ThreadPoolExecutor(10)  # the size of botocore's connection pool
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)


def tree_of(url: str, storage_options: StorageOptions) -> Tree:
    fs, path = filesystem(url, storage_options)
    if is_local(url):
        return _Disk(url, fs, path, storage_options)
    if is_s3(fs):
        return _Bucket(url, fs, path, storage_options)
    return Tree(url, fs, path, storage_options)


def exists(url: str, storage_options: StorageOptions) -> bool:
    """Ask by a listing: to credentials for one prefix, S3 says "denied" of a key that is absent."""
    tree = tree_of(url, storage_options)
    folder, _, name = tree.path.rpartition("/")
    return bool(tree.children(folder, glob.escape(name)))


class Tree:
    """The store that a URL points into. `path` is that URL's place in it."""

    def __init__(self, url: str, fs: AbstractFileSystem, path: str, storage_options: StorageOptions) -> None:
        self.fs = fs
        self.path = path
        self.remote = not is_local(url)
        self._url = url
        self._options = storage_options

    def url(self, path: str) -> str:
        """Build on the URL as it was given, which keeps a host, a login or an archive that a path lacks."""
        if not self.remote:
            return path
        given = Url.of(self._url)
        url_head = given.place.rstrip("/").split("/")
        path_head = self.path.rstrip("/").split("/")
        while url_head and path_head and url_head[-1] == path_head[-1]:
            url_head.pop()
            path_head.pop()
        names = path.split("/")
        if names[: len(path_head)] != path_head:  # a web page may link to another host
            return self.fs.unstrip_protocol(path) + given.chain
        return given.at("/".join(url_head + names[len(path_head) :]))

    @property
    def base(self) -> str | None:
        """The folder in which the path's wildcards start, or None if it has none."""
        is_web = self.path.startswith(("http://", "https://"))
        wildcard = _WILDCARD.search(self.path.partition("?")[0] if is_web else self.path)
        if wildcard is None:
            return None
        return self.path[: wildcard.start()].rpartition("/")[0]

    def named(self) -> Entry | None:
        """Return what has this very name, since a real name may hold wildcard characters.

        None means that the path is a pattern.
        """

        def look() -> Entry | None:
            try:
                return Entry(self.path, self.fs.info(self.path))
            except FileNotFoundError as error:  # over HTTP, fsspec calls every failure that
                if self.base is None or http_status(error) not in (None, 404):
                    raise
                return None

        return attempt(look, self._url, self._options)

    def children(self, folder: str, pattern: str = "*") -> list[Entry]:
        """Return the entries of a folder whose names fit. An absent folder has none."""

        def entries() -> list[Entry]:
            try:
                found = self.fs.ls(folder, detail=True)
            except FileNotFoundError:
                return []
            return [Entry(details["name"].rstrip("/"), details) for details in found]

        return [x for x in self._ask(entries, folder) if x.path != folder and fnmatchcase(x.name, pattern)]

    def walk(self, folder: str, skip: Skip) -> list[Entry]:
        """Return all that is below a folder, but for the folders themselves."""
        found = []
        for entry in self.children(folder):
            if not skip(entry.path):
                found += self.walk(entry.path, skip) if entry.is_folder else [entry]
        return found

    def glob(self, skip: Skip, open_folders: bool) -> list[Entry]:
        """Return what the path's pattern matches; if `open_folders`, a folder's files stand for it."""
        base = self.base or ""
        found = [Entry(base, _FOLDER)]
        parts = [part for part in self.path[len(base) :].split("/") if part]
        if self.remote and any("**" in part and part != "**" for part in parts):
            raise InputError(f"{shown(self._url)}: ** must stand alone between slashes, as in **/*.parquet")
        while parts and parts[0] != "**":
            step = partial(self._step, parts.pop(0), skip)
            found = list(chain.from_iterable(concurrently(step, found, self.remote)))

        def below(entry: Entry) -> list[Entry]:
            if not entry.is_folder:
                return [entry] if not parts or entry.details is _BROKEN else []
            if not parts and not open_folders:
                return [entry]
            return [
                one
                for one in self.walk(entry.path, skip)
                if _fits(one.path[len(entry.path) + 1 :].split("/"), parts, open_folders)
                or one.details is _BROKEN
            ]

        return list(chain.from_iterable(concurrently(below, found, self.remote)))

    def _step(self, pattern: str, skip: Skip, entry: Entry) -> list[Entry]:
        if not entry.is_folder:
            return [entry] if entry.details is _BROKEN else []  # it may have led to a folder
        if pattern in (".", ".."):
            return [Entry(f"{entry.path}/{pattern}", _FOLDER)]
        return [child for child in self.children(entry.path, pattern) if not skip(child.path)]

    def _ask(self, request: Callable[[], T], folder: str) -> T:
        return attempt(request, self.url(folder), self._options, verb="list")


class _Disk(Tree):
    """Links are followed."""

    def children(self, folder: str, pattern: str = "*") -> list[Entry]:
        def entries() -> list[Entry]:
            try:
                names = os.listdir(folder + "/")
            except (FileNotFoundError, NotADirectoryError):
                return []
            return [self._entry(f"{folder}/{name}") for name in names if fnmatchcase(name, pattern)]

        return self._ask(entries, folder)

    def walk(self, folder: str, skip: Skip) -> list[Entry]:
        if os.path.islink(folder):
            target = os.path.realpath(folder)
            above = folder
            while above != posixpath.dirname(above):
                above = posixpath.dirname(above)
                if os.path.realpath(above) == target:
                    raise InputError(f"{folder} links to a folder above it, so its files never end")
        return super().walk(folder, skip)

    def _entry(self, path: str) -> Entry:
        try:
            os.stat(path)
            return Entry(path, self.fs.info(path))
        except FileNotFoundError:
            return Entry(path, _BROKEN)


class _Bucket(Tree):
    """S3 has keys and no folders. It is never asked of anything outside the prefix that it was given."""

    def named(self) -> Entry | None:
        def head() -> Entry | OSError:
            try:
                return Entry(self.path, self.fs.info(self.path))
            except (FileNotFoundError, PermissionError) as error:
                return error

        found = attempt(head, self._url, self._options)
        if isinstance(found, Entry):
            # Some tools mark a folder with an empty object of its name.
            doubtful = not found.is_folder and (not found.details["size"] or self._url.endswith("/"))
            return Entry(self.path, _FOLDER) if doubtful and self._has_keys() else found
        with suppress(InputError):  # credentials for team/* do not cover the key team
            if isinstance(found, PermissionError) and self._has_keys():
                return Entry(self.path, _FOLDER)
        if self.base is None or (isinstance(found, PermissionError) and exists(self._url, self._options)):
            return super().named()  # which says what is wrong
        return None

    def children(self, folder: str, pattern: str = "*") -> list[Entry]:
        found = list(self._entries(folder, _WILDCARD.split(pattern)[0], Delimiter="/"))
        folders = {entry.path for entry in found if entry.is_folder}
        return [entry for entry in _without_marks(found, folders) if fnmatchcase(entry.name, pattern)]

    def walk(self, folder: str, skip: Skip) -> list[Entry]:
        found = list(self._entries(folder))
        folders = {""}
        for entry in found:
            above = entry.path.rpartition("/")[0]
            while above not in folders:
                folders.add(above)
                above = above.rpartition("/")[0]
        return [entry for entry in _without_marks(found, folders) if not skip(entry.path)]

    def _has_keys(self) -> bool:
        return any(self._entries(self.path, Delimiter="/"))

    def _entries(self, folder: str, stem: str = "", **query: str) -> Iterator[Entry]:
        """List a folder. The `stem` of the wanted names only saves time, and other names may come too."""
        bucket, prefix = bucket_and_prefix(self.fs, folder)
        if not bucket:
            raise InputError(f"{shown(self._url)}: the name of a bucket cannot hold wildcards")
        query |= {"Bucket": bucket, "Prefix": prefix + stem, **self.fs.req_kw}

        def next_page() -> Details:
            try:
                return self.fs.call_s3("list_objects_v2", **query)
            except OSError as error:
                is_refused = http_status(error) == 400 and not is_transient(error)
                if not is_refused or query["Prefix"] == prefix:
                    raise
            query["Prefix"] = prefix  # a bucket of S3 Express lists only whole folders
            return next_page()

        while True:
            page = self._ask(next_page, folder)
            for one in page.get("CommonPrefixes", []):
                yield Entry(f"{bucket}/{one['Prefix'][:-1]}", _FOLDER)
            for one in page.get("Contents", []):
                yield Entry(f"{bucket}/{one['Key']}", {**one, "type": "file", "size": one["Size"]})
            if not page.get("IsTruncated"):
                return
            query["ContinuationToken"] = page["NextContinuationToken"]


def _without_marks(entries: list[Entry], folders: set[str]) -> list[Entry]:
    """Leave out the objects that only say that a folder is there."""

    def is_mark(entry: Entry) -> bool:
        return entry.path.endswith("/") or (entry.path in folders and not entry.details["size"])

    return [entry for entry in entries if entry.is_folder or not is_mark(entry)]


def _fits(names: list[str], pattern: list[str], or_above: bool) -> bool:
    """Does the pattern match this path or, if `or_above`, one of the folders that it is in?"""
    if not pattern:
        return or_above or not names
    if not names:
        return False
    first, *rest = pattern
    if first == "**":
        return not rest or _fits(names, rest, or_above) or _fits(names[1:], pattern, or_above)
    return fnmatchcase(names[0], first) and _fits(names[1:], rest, or_above)
