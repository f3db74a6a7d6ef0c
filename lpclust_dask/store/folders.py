"""Look for subfolders of given names, such as hidden ones, in many folders and few requests."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import TypeVar

from lpclust_dask.store.access import (
    StorageOptions,
    attempt,
    bucket_and_prefix,
    filesystem,
    is_local,
    is_transient,
)
from lpclust_dask.store.files import Details
from lpclust_dask.store.listing import concurrently
from lpclust_dask.store.urls import join, parent

T = TypeVar("T")

FOLDERS_A_PAGE = 16  # a page of a recursive listing takes about as long as asking this many folders
_DISK_REFUSALS = FileNotFoundError, NotADirectoryError, PermissionError


def folders_above(urls: Iterable[str]) -> list[str]:
    """Return every folder that holds one of the files, at any depth, each before those in it."""
    folders: set[str] = set()
    for url in urls:
        aliases = {url, os.path.realpath(url)} if is_local(url) else {url}
        for known_as in aliases:
            folder = parent(known_as)
            while folder and folder not in folders:
                folders.add(folder)
                folder = parent(folder)
    return sorted(folders)


def find_subfolders(folders: Sequence[str], names: Collection[str], settings: StorageOptions) -> list[str]:
    """Return the URL of each subfolder that has one of the names. `folders` are sorted.

    A folder that the store refuses to list is passed over. A store that keeps failing is an error.
    """
    found: dict[str, Collection[str]] = dict(_sweep(folders, names, settings))
    unknown = [folder for folder in folders if folder not in found]
    remote = not all(map(is_local, unknown))
    answers = concurrently(partial(_ask, names, settings), unknown, remote)
    found.update(zip(unknown, answers, strict=True))
    return [join(folder, name) for folder in folders for name in names if name in found[folder]]


def names_in(folder: str, settings: StorageOptions) -> list[str]:
    """Return the names in a folder; none if it is absent or the store refuses to list it."""

    def paths() -> list[str]:
        fs, path = filesystem(folder, settings)
        return fs.ls(path, detail=False)

    listed = _if_allowed(paths, folder, settings) or []
    return [posixpath.basename(path.rstrip("/")) for path in listed]


def _ask(names: Collection[str], settings: StorageOptions, folder: str) -> Collection[str]:
    if is_local(folder):
        return [name for name in names if _if_allowed(partial(os.stat, f"{folder}/{name}"), folder, settings)]
    if not _is_s3(folder):
        return names_in(folder, settings)
    page = next(_pages(folder, settings, Delimiter="/"), {})
    if page.get("IsTruncated"):
        return [name for name in names if _has_keys(f"{folder}/{name}", settings)]
    return [entry["Prefix"].split("/")[-2] for entry in page.get("CommonPrefixes", [])]


def _has_keys(folder: str, settings: StorageOptions) -> bool:
    """A page may be empty although more follow, as it is after many deleted versions."""
    return any(page.get("Contents") for page in _pages(folder, settings, MaxKeys=1))


def _sweep(folders: Sequence[str], names: Collection[str], settings: StorageOptions) -> dict[str, set[str]]:
    """Answer for many folders on S3 with one recursive listing, if that is short enough to pay."""
    pages = len(folders) // FOLDERS_A_PAGE
    if not pages or not _is_s3(folders[0]):
        return {}
    parents = set(map(parent, folders))
    leaves = [folder for folder in folders if folder not in parents]
    top = posixpath.commonpath(leaves).replace(":/", "://", 1)
    if top not in folders:  # they are in several buckets
        return {}
    found: dict[str, set[str]] = {folder: set() for folder in folders if f"{folder}/".startswith(f"{top}/")}
    _, prefix = bucket_and_prefix(*filesystem(top, settings))
    for page in islice(_pages(top, settings), pages):
        for entry in page.get("Contents", []):
            steps = [top, *entry["Key"].removeprefix(prefix).split("/")[:-1]]
            for depth, name in enumerate(steps):
                if name not in names:
                    continue
                holder = "/".join(steps[:depth])
                if holder in found:
                    found[holder].add(name)
        if not page.get("IsTruncated"):
            return found
    return {}


def _pages(folder: str, settings: StorageOptions, **request: str | int) -> Iterator[Details]:
    """List as far as is allowed. s3fs's own `ls` would list the whole parent of an absent folder."""
    fs, path = filesystem(folder, settings)
    bucket, prefix = bucket_and_prefix(fs, path)
    request |= {"Bucket": bucket, "Prefix": prefix, **fs.req_kw}
    while page := _if_allowed(partial(fs.call_s3, "list_objects_v2", **request), folder, settings):
        yield page
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]


def _if_allowed(action: Callable[[], T], folder: str, settings: StorageOptions) -> T | None:
    def tolerant() -> T | None:
        try:
            return action()
        except Exception as error:  # each back end refuses in its own way, as at hf://datasets
            is_refusal = isinstance(error, _DISK_REFUSALS) if is_local(folder) else not is_transient(error)
            if not is_refusal:
                raise
            return None

    return attempt(tolerant, folder, settings, verb="list")


def _is_s3(url: str) -> bool:
    return url.startswith(("s3://", "s3a://"))
