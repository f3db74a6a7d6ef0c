"""The keys of Hive folders, such as day=1/, which are columns that the files themselves lack."""

import posixpath
import re
from collections.abc import Sequence
from typing import TypeAlias
from urllib.parse import unquote

from lpclust_dask.schema.schema import FolderKey
from lpclust_dask.store.access import shown
from lpclust_dask.store.files import StoredFile
from lpclust_dask.store.urls import Url

_Keys: TypeAlias = dict[str, str | None]

_NULLS = "__HIVE_DEFAULT_PARTITION__", "NULL"  # the second is DuckDB's
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


def folder_keys(files: Sequence[StoredFile]) -> dict[StoredFile, tuple[FolderKey, ...]]:
    """Give each file every key that any has. A key holds numbers if all its values are whole ones."""
    folders = [_folders(file) for file in files]
    start = _start_of_table(posixpath.commonprefix(folders))
    found = [_parsed(path[start:]) for path in folders]
    names = dict.fromkeys(name for keys in found for name in keys)
    are_whole = {name: all(_WHOLE.fullmatch(keys.get(name) or "0") for keys in found) for name in names}
    return {
        file: tuple(FolderKey(name, keys.get(name), are_whole[name]) for name in names)
        for file, keys in zip(files, found, strict=True)
    }


def _folders(file: StoredFile) -> list[str]:
    url = Url.of(file.url)
    return shown(url.start + url.place).split("/")[:-1]


def _start_of_table(shared: Sequence[str]) -> int:
    """A folder that is no key, and holds all the files, is the table. Keys above it tell of other things."""
    return max((depth + 1 for depth, name in enumerate(shared) if "=" not in name), default=0)


def _parsed(folders: Sequence[str]) -> _Keys:
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(name): None if value in _NULLS else unquote(value) or None
        for name, equals, value in pairs
        if name and equals
    }
