"""Notice files that belong to a table with a log, which alone knows the live rows."""

import re
from collections.abc import Sequence

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, shown
from lpclust_dask.store.files import StoredFile
from lpclust_dask.store.folders import find_subfolders, folders_above, names_in

_LOGS = {
    "_delta_log": "a Delta",
    "metadata": "an Iceberg",
    ".hoodie": "a Hudi",
    "_spark_metadata": "a Spark streaming",
}
_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-.+?)(\.gz)?\.metadata\.json(\.gz)?")


def refuse_managed_tables(files: Sequence[StoredFile], is_parquet: bool, settings: StorageOptions) -> None:
    """Stop if any folder above any of the files has a log. Only Spark's lists files of every format."""
    urls = [file.url for file in files if not file.url.startswith(("http://", "https://"))]
    for log in find_subfolders(folders_above(urls), _LOGS if is_parquet else ["_spark_metadata"], settings):
        root, _, name = log.rpartition("/")
        if name != "metadata" or any(map(_ICEBERG_METADATA.fullmatch, names_in(log, settings))):
            raise InputError(
                f"{shown(root)} is {_LOGS[name]} table, whose files may hold deleted or uncommitted rows; "
                "export it to plain Parquet first"
            )
