"""From paths, folders and globs to the list of data files."""

from __future__ import annotations

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, is_local, shown
from lpclust_dask.store.audience import Audience
from lpclust_dask.store.files import StoredFile, version_of
from lpclust_dask.store.results import without_results
from lpclust_dask.store.tree import Entry, Tree, concurrently, tree_of
from lpclust_dask.store.urls import Url

__all__ = ["audience_of", "concurrently", "file_in", "list_files", "matches"]


def list_files(url: str, storage_options: StorageOptions) -> tuple[list[StoredFile], bool]:
    """Return the files that `url` stands for, in natural order, and whether it names one outright."""
    if not url:
        raise InputError("the path of the data is empty")
    tree = tree_of(url, storage_options)
    named = tree.named()
    if named and not named.is_folder:
        return [_stored(tree, named)], True
    found = without_results(_visible(tree, named), tree, storage_options)
    if not found:
        raise InputError(f"{shown(url)} has no data files, and so no rows")
    return [_stored(tree, entry) for entry in sorted(found, key=_natural)], False


def _stored(tree: Tree, entry: Entry) -> StoredFile:
    url = tree.url(entry.path)
    if entry.details["type"] != "file" or entry.details.get("size") is None:
        raise InputError(f"{shown(url)} is not a regular file of known size; save it to one first")
    return StoredFile(url, entry.details["size"], version_of(entry.details))


def file_in(folder: str, name: str, storage_options: StorageOptions) -> StoredFile | None:
    """Return a folder's file of this name, which may be a hidden one. A glob has none."""
    tree = tree_of(folder, storage_options)
    if tree.base is not None:
        return None
    for entry in tree.children(tree.path.rstrip("/"), name):
        if not entry.is_folder:
            return StoredFile(tree.url(entry.path), entry.details["size"], version_of(entry.details))
    return None


def matches(url: str, storage_options: StorageOptions) -> list[str]:
    """Return the sorted URLs of all that a glob matches, hidden or not. Any other URL stands for itself."""
    tree = tree_of(url, storage_options)
    if tree.base is None or tree.named():
        return [url]
    return sorted(tree.url(entry.path) for entry in tree.glob(lambda _: False, open_folders=False))


def audience_of(urls: Iterable[str]) -> Audience:
    """Return who may read all of these files, folders and globs. Only a disk can tell."""
    paths = []
    for url in urls:
        outermost = Url.of(url).chain.rpartition("::")[2] or url  # an archive stands for its members
        if is_local(outermost):
            tree = tree_of(outermost, None)
            named = tree.named()
            found = [named] if named and not named.is_folder else _visible(tree, named)
            paths += [entry.path for entry in found]
    return Audience.of(paths)


def _visible(tree: Tree, folder: Entry | None) -> list[Entry]:
    root = folder.path.rstrip("/") if folder else (tree.base or "")

    def is_hidden(path: str) -> bool:
        return _is_hidden(path[len(root) :], tree.path[len(root) :])

    return tree.walk(root, is_hidden) if folder else tree.glob(is_hidden, open_folders=True)


def _is_hidden(relative: str, pattern: str) -> bool:
    """Apply Spark's rule for markers and scratch folders, unless the pattern spells such a name out."""
    spelled = [part for part in pattern.split("/") if part.startswith((".", "_"))]

    def hides(name: str) -> bool:
        is_marked = name.startswith(".") or (name.startswith("_") and "=" not in name)
        return is_marked and not any(fnmatchcase(name, wanted) for wanted in spelled)

    return relative.endswith("_$folder$") or any(map(hides, relative.split("/")))


def _natural(entry: Entry) -> tuple[list[int | str], str]:
    parts = re.split("([0-9]+)", entry.path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], entry.path
