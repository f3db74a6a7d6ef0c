"""Notice files that belong to a table with a log."""

import posixpath
import re
from collections.abc import Sequence
from contextlib import suppress

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, attempt, filesystem, is_local, shown
from lpclust_dask.store.files import StoredFile
from lpclust_dask.store.listing import concurrently

_TABLE_LOGS = {  # a folder, and how a name in it ends
    "a Delta": ("_delta_log", ""),
    "an Iceberg": ("metadata", ".metadata.json"),
    "a Hudi": (".hoodie", ""),
}
_FOLDERS_CHECKED = 16


def refuse_managed_tables(files: Sequence[StoredFile], storage_options: StorageOptions) -> None:
    """Stop at Parquet files that belong to a table with a log, which alone knows the live rows.

    Each folder costs a few requests, so of very many folders only an even sample is checked.
    """
    partitions = re.compile(r"(/[^/]*=[^/]*)+$")
    folders = {partitions.sub("", posixpath.dirname(file.url)) for file in files}
    roots = sorted(folders | {folder.removesuffix("/data") for folder in folders})
    roots = [root for root in roots if not root.startswith(("http://", "https://"))]

    def names_in(folder: str) -> list[str]:
        fs, path = filesystem(folder, storage_options)
        with suppress(InputError):  # it is absent, or above what the user may list
            return attempt(lambda: fs.ls(path, detail=False), folder, storage_options)
        return []

    def check(root: str) -> None:
        for kind, (folder, suffix) in _TABLE_LOGS.items():
            if any(name.endswith(suffix) for name in names_in(f"{root}/{folder}")):
                raise InputError(
                    f"{shown(root)} is {kind} table, whose files may hold deleted rows; "
                    "export it to plain Parquet first"
                )

    concurrently(check, roots[:: len(roots) // _FOLDERS_CHECKED + 1], not is_local(files[0].url))
