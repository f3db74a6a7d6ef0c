"""Delta tables with Spark's user-defined types, such as ML vectors, which `deltalake` cannot open.

Such a column is stored as the type's `sqlType`. So deltalake is shown a copy of the log with one more commit,
which says so. The table itself is not touched.
"""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow.parquet as pq

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, attempt, filesystem, is_local, read_bytes, shown
from lpclust_dask.store.folders import names_in
from lpclust_dask.store.listing import concurrently

_LOG = "_delta_log"
_COMMIT_OR_CHECKPOINT = re.compile(r"\d{20}\.(json|checkpoint\..*(json|parquet))")


@contextmanager
def plain_copy(root: str, settings: StorageOptions) -> Iterator[tuple[str, int]]:
    """Yield a folder that has the table's log and deletion vectors, and the table's true version."""
    with tempfile.TemporaryDirectory() as folder:

        def copy(name: str) -> Path:
            target = Path(folder, name)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(read_bytes(f"{root}/{name}", settings))
            return target

        remote = not is_local(root)
        entries = concurrently(copy, _current_entries(root, settings), remote)
        concurrently(copy, _side_files(root, settings), remote)
        metadata = next(filter(None, map(_metadata_in, reversed(entries))), None)
        if metadata is None:
            raise InputError(f"the log of the Delta table {shown(root)} is incomplete; read it with Spark")
        schema = json.loads(str(metadata["schemaString"]), object_hook=_as_stored)
        metadata["schemaString"] = json.dumps(schema)
        version = int(entries[-1].name[:20])
        Path(folder, _LOG, f"{version + 1:020}.json").write_text(json.dumps({"metaData": metadata}))
        yield folder, version


def _current_entries(root: str, settings: StorageOptions) -> list[str]:
    """Return the last whole checkpoint and all that follows it, in order."""
    names = names_in(f"{root}/{_LOG}", settings)
    start = 0
    if "_last_checkpoint" in names:
        start = json.loads(read_bytes(f"{root}/{_LOG}/_last_checkpoint", settings))["version"]
    entries = sorted(filter(_COMMIT_OR_CHECKPOINT.fullmatch, names))
    return [f"{_LOG}/{name}" for name in entries if int(name[:20]) >= start]


def _side_files(root: str, settings: StorageOptions) -> list[str]:
    """Return the deletion vectors, and the files that checkpoints refer to."""
    fs, path = filesystem(root, settings)
    names = [
        found.removeprefix(f"{path}/") for found in attempt(lambda: fs.find(path), root, settings, "list")
    ]
    is_wanted = re.compile(rf"([^./]+/)?deletion_vector_[^/]+\.bin|{_LOG}/_sidecars/[^/]+\.parquet").fullmatch
    return list(filter(is_wanted, names))


def _metadata_in(entry: Path) -> dict[str, object] | None:
    if entry.suffix == ".json":
        actions = [json.loads(line) for line in entry.read_bytes().splitlines() if b'"metaData"' in line]
        return next((action["metaData"] for action in actions if action.get("metaData")), None)
    found = pq.read_table(entry, columns=["metaData"]).column(0).drop_null().to_pylist()
    if not found:
        return None
    settings = dict(found[0]["configuration"] or ())
    return found[0] | {"configuration": settings, "format": {"provider": "parquet", "options": {}}}


def _as_stored(kind: dict[str, object]) -> object:
    return kind["sqlType"] if kind.get("type") == "udt" and "sqlType" in kind else kind
