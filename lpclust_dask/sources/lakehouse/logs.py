"""Notice tables with a log, which alone knows the live rows."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, shown
from lpclust_dask.store.files import StoredFile
from lpclust_dask.store.folders import find_subfolders, folders_above, names_in
from lpclust_dask.store.urls import base_name, parent

ICEBERG_METADATA = re.compile(r"(?:v(\d+)|(\d+)-.+?)(?:\.gz)?\.metadata\.json(?:\.gz)?")

_LOGS = {  # those that cannot be read come first, since a table may have a second log that lags
    ".hoodie": "Hudi",
    "_spark_metadata": "Spark streaming",
    "_delta_log": "Delta",
    "metadata": "Iceberg",
}


class LoggedTable(NamedTuple):
    root: str
    kind: str

    def refusal(self) -> InputError:
        remedy = {
            "Delta": "name the table's own folder, and nothing else",
            "Iceberg": "name the table's current .metadata.json file, and nothing else",
            "Spark streaming": "pass a Spark frame of it, or export it to plain Parquet first",
        }.get(self.kind, "export it to plain Parquet first")
        article = "an" if self.kind == "Iceberg" else "a"
        return InputError(
            f"{shown(self.root)} is {article} {self.kind} table, whose files "
            f"may hold deleted or uncommitted rows; {remedy}"
        )


def table_at(folder: str, settings: StorageOptions) -> LoggedTable | None:
    return next(_tables([folder], _LOGS, settings), None)


def refuse_table_files(files: Sequence[StoredFile], is_parquet: bool, settings: StorageOptions) -> None:
    """Stop if any folder above any of the files has a log. Only Spark's lists files of every format."""
    folders = folders_above(file.url for file in files)
    logs = list(_LOGS) if is_parquet else ["_spark_metadata"]
    table = next(_tables(folders, logs, settings), None)
    if table:
        raise table.refusal()


def _tables(folders: list[str], logs: Collection[str], settings: StorageOptions) -> Iterator[LoggedTable]:
    listable = [folder for folder in folders if not folder.startswith(("http://", "https://"))]
    for log in find_subfolders(listable, logs, settings):
        root = parent(log)
        name = base_name(log)
        if name != "metadata" or any(map(ICEBERG_METADATA.fullmatch, names_in(log, settings))):
            yield LoggedTable(root, _LOGS[name])
