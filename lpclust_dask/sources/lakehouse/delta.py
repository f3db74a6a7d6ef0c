"""Delta tables, whose log `deltalake` reads."""

from __future__ import annotations

import os
import re
from types import ModuleType
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from lpclust_dask.errors import InputError
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.lakehouse.delta_udt import plain_copy
from lpclust_dask.sources.lakehouse.snapshot import LiveFile, Snapshot, TableColumn, pack_positions
from lpclust_dask.store.access import StorageOptions, filesystem, one_line, shown

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from deltalake.table import ProtocolVersions

READER_VERSION = 3
READER_FEATURES = {  # those that are honoured here, or change nothing about the live rows
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "typeWidening",
    "typeWidening-preview",
    "variantType",
    "variantType-preview",
}
_NAMES_UDT = re.compile(r"[ ']udt[ ']")  # the wording around it differs between releases
_OUTAGE = re.compile(r"after \d+ retries")  # deltalake tries again only what may pass, and says so


def snapshot(table: str | DeltaTable, settings: StorageOptions) -> Snapshot:
    """`table` is the table's folder, or a DeltaTable at the version that is wanted."""
    root = table if isinstance(table, str) else unquote(table.table_uri).removeprefix("file://").rstrip("/")
    deltalake = require("deltalake", "delta", f"reading the Delta table {shown(root)}")
    try:
        loaded = _loaded(deltalake, root, settings) if isinstance(table, str) else table
        if loaded is not None:
            return _snapshot(loaded, root, loaded.version())
        with plain_copy(root, settings) as (folder, version):
            return _snapshot(deltalake.DeltaTable(folder), root, version)
    except InputError:
        raise
    except Exception as error:  # its Rust core raises classes of its own, and plain Exception
        raise InputError(
            f"cannot read the Delta table {shown(root)}: {one_line(error, root, settings)}",
            may_pass=bool(_OUTAGE.search(str(error))),
        ) from None


def _loaded(deltalake: ModuleType, root: str, settings: StorageOptions) -> DeltaTable | None:
    """Return None if deltalake refuses the table for a user-defined type, such as Spark ML's vectors."""
    try:
        return deltalake.DeltaTable(root, storage_options=_delta_settings(root, settings))
    except Exception as error:
        if not _NAMES_UDT.search(str(error)):
            raise
        return None


def _snapshot(table: DeltaTable, root: str, version: int) -> Snapshot:
    _check_protocol(table.protocol(), root)
    description = f"version {version} of the Delta table {shown(root)}"
    return Snapshot(root, description, _columns(table), _files(table, root))


def _check_protocol(protocol: ProtocolVersions, root: str) -> None:
    unknown = sorted(set(protocol.reader_features or ()) - READER_FEATURES)
    if unknown or protocol.min_reader_version > READER_VERSION:
        needs = ", ".join(unknown) or f"reader version {protocol.min_reader_version}"
        raise InputError(
            f"the Delta table {shown(root)} needs {needs}, which is not supported; export it to Parquet"
        )


def _columns(table: DeltaTable) -> list[TableColumn]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    columns = []
    for field in pa.schema(table.schema().to_arrow()):
        facts = field.metadata or {}
        stored_as = field.name if mode == "none" else facts[b"delta.columnMapping.physicalName"].decode()
        number = int(facts[b"delta.columnMapping.id"]) if mode == "id" else None
        columns.append(TableColumn(field, number, (stored_as,)))
    return columns


def _files(table: DeltaTable, root: str) -> list[LiveFile]:
    actions = pa.table(table.get_add_actions(flatten=False))  # True fails if only some files have vectors
    keys = table.metadata().partition_columns
    if not actions.num_rows:
        return []
    wanted = [name for name in ("path", "partition", "deletion_vector") if name in actions.column_names]
    entries = actions.select(wanted).to_pylist()
    # Vectors stay in force after the table's setting for writing them is turned off.
    deleted = _deleted_rows(table) if "deletionVectors" in (table.protocol().reader_features or ()) else {}
    files = []
    folder = unquote(table.table_uri).rstrip("/")
    for entry in entries:
        path = unquote(entry["path"])
        is_absolute = "://" in path or path.startswith(("/", "file:/"))  # as in a shallow clone
        found, positions = deleted.pop(_place(path if is_absolute else f"{folder}/{path}"), (0, b""))
        vector = entry.get("deletion_vector")
        if "deletion_vector" in entry and found != (vector["cardinality"] if vector else 0):
            raise _lost_vector(path, root)
        partition = {key: entry["partition"][key] for key in keys}
        files.append(LiveFile(path if is_absolute else f"{root}/{path}", partition, positions))
    if deleted:
        raise _lost_vector(next(iter(deleted)), root)
    return files


def _lost_vector(path: str, root: str) -> InputError:
    return InputError(
        f"the deletion vector of {shown(path)} in the Delta table {shown(root)} does not match its log"
    )


def _deleted_rows(table: DeltaTable) -> dict[str, tuple[int, bytes]]:
    """Return the number and the positions of each file's deleted rows."""
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for url, is_live in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            positions = np.flatnonzero(~is_live.values.to_numpy(zero_copy_only=False))
            found[_place(unquote(url))] = len(positions), pack_positions(positions)
    return found


def _place(url: str) -> str:
    """Return a URL without its scheme, which is spelled in several ways."""
    return url.partition(":/")[2].lstrip("/") or url.lstrip("/")


def _delta_settings(root: str, settings: StorageOptions) -> dict[str, str] | None:
    """Say in deltalake's words what s3fs was told, so that both see the same store."""
    if not root.startswith(("s3://", "s3a://")):
        return None
    fs, _ = filesystem(root, settings)
    client = fs.client_kwargs
    environment = os.environ.get
    endpoint = (
        fs.endpoint_url
        or client.get("endpoint_url")
        or environment("AWS_ENDPOINT_URL_S3")
        or environment("AWS_ENDPOINT_URL")
    )
    known = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ALLOW_HTTP": "true" if str(endpoint).startswith("http://") else None,
        "AWS_REGION": client.get("region_name")
        or environment("AWS_REGION")
        or environment("AWS_DEFAULT_REGION"),
        "AWS_ACCESS_KEY_ID": fs.key or client.get("aws_access_key_id"),
        "AWS_SECRET_ACCESS_KEY": fs.secret or client.get("aws_secret_access_key"),
        "AWS_SESSION_TOKEN": fs.token or client.get("aws_session_token"),
        "AWS_PROFILE": fs.kwargs.get("profile"),
        "AWS_SKIP_SIGNATURE": "true" if fs.anon else None,
        "AWS_REQUEST_PAYER": "true" if fs.req_kw else None,
    }
    return {name: value for name, value in known.items() if value}
