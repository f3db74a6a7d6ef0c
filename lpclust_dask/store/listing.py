"""From paths, folders and globs to the list of data files."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from typing import Any, TypeVar

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, attempt, filesystem, is_local, shown
from lpclust_dask.store.files import StoredFile, version_of

T = TypeVar("T")

_WILDCARD = re.compile(r"[*?\[]")


def concurrently(action: Callable[[Any], T], items: Sequence[Any], remote: bool) -> list[T]:
    """Map in order, overlapping the round trips to a remote store."""
    if not remote or len(items) < 2:
        return list(map(action, items))
    pool = ThreadPoolExecutor(10)  # the size of botocore's connection pool
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)


def list_files(url: str, storage_options: StorageOptions) -> tuple[list[StoredFile], bool]:
    """Return the files that `url` stands for, in natural order, and whether it names one outright."""
    if not url:
        raise InputError("the path of the data is empty")
    fs, path = filesystem(url, storage_options)
    lister = _LocalDisk(fs) if is_local(url) else fs
    found, named = attempt(lambda: _find(lister, path), url, storage_options)
    if not found:
        raise InputError(f"{shown(url)} has no data files, and so no rows")
    # Building on the URL as given keeps a host and a login, which the path may lack.
    bare = url.rstrip("/")
    prefix = "" if is_local(url) else bare.removesuffix(path) if bare.endswith(path) else None
    files = []
    for name in sorted(found, key=_natural):
        file_url = fs.unstrip_protocol(name) if prefix is None else prefix + name
        if found[name]["type"] != "file" or found[name].get("size") is None:
            raise InputError(f"{shown(file_url)} is not a regular file of known size; save it to one first")
        files.append(StoredFile(file_url, found[name]["size"], version_of(found[name])))
    return files, named


def _find(fs: Any, path: str) -> tuple[dict[str, Mapping[str, Any]], bool]:
    def is_hidden(name: str) -> bool:
        return _is_hidden(name[len(root) :], path[len(root) :])

    try:
        info = fs.info(path)  # first, since a real name may hold wildcard characters
    except FileNotFoundError:
        if not (wildcard := _WILDCARD.search(path)):
            raise
        root, found = path[: path.rfind("/", 0, wildcard.start()) + 1], {}
        for name, match in fs.glob(path, detail=True).items():
            if match["type"] != "directory":
                found[name] = match
            elif not path.endswith("**") and not is_hidden(name):
                found.update(fs.find(name, detail=True))
    else:
        if info["type"] != "directory":
            return {path: info}, True
        root, found = path.rstrip("/") + "/", fs.find(path, detail=True)
    return {name: details for name, details in found.items() if not is_hidden(name)}, False


class _LocalDisk:
    """fsspec's listings pass silently over linked and unreadable folders. These do not."""

    def __init__(self, fs: Any) -> None:
        self.info = fs.info

    def glob(self, pattern: str, detail: bool) -> dict[str, Mapping[str, Any]]:
        return self._details(glob.glob(pattern, recursive=True, include_hidden=True))

    def find(self, root: str, detail: bool) -> dict[str, Mapping[str, Any]]:
        def stop(error: OSError) -> None:
            raise error

        paths = []
        for folder, folders, names in os.walk(root, onerror=stop, followlinks=True):
            folders[:] = [name for name in folders if not _is_hidden(name, "")]
            paths += [os.path.join(folder, name) for name in names]
        return self._details(paths)

    def _details(self, paths: list[str]) -> dict[str, Mapping[str, Any]]:
        broken_link = {"type": "other"}
        return {p.replace(os.sep, "/"): self.info(p) if os.path.exists(p) else broken_link for p in paths}


def _is_hidden(relative: str, pattern: str) -> bool:
    """Apply Spark's rule for markers and scratch folders, unless the pattern spells such a name out."""
    spelled = [part for part in pattern.split("/") if part.startswith((".", "_"))]
    return relative.endswith(("/", "_$folder$")) or any(
        (part.startswith(".") or (part.startswith("_") and "=" not in part))
        and not any(fnmatchcase(part, wanted) for wanted in spelled)
        for part in relative.split("/")
    )


def _natural(name: str) -> tuple[list[Any], str]:
    parts = re.split("([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
