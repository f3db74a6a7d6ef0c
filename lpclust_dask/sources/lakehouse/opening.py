"""Tell whether the data is a table with a log, and pin its snapshot."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.lakehouse.logs import table_at
from lpclust_dask.store.urls import for_workers

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from pyiceberg.table import Table as IcebergTable

    from lpclust_dask.sources.lakehouse.snapshot import Snapshot


def is_table_object(data: object) -> TypeGuard[DeltaTable | IcebergTable]:
    return _is_delta(data) or _is_iceberg(data)


def _is_delta(data: object) -> TypeGuard[DeltaTable]:
    return hasattr(type(data), "get_add_actions")


def _is_iceberg(data: object) -> TypeGuard[IcebergTable]:
    return hasattr(type(data), "current_snapshot")


def snapshot_of(table: DeltaTable | IcebergTable, options: ReadOptions) -> tuple[Snapshot, ReadOptions]:
    """Pin a DeltaTable or a pyiceberg table. The latter may bring storage options from its catalog."""
    from lpclust_dask.sources.lakehouse import delta, iceberg  # slow to import, and other data does without

    if _is_delta(table):
        return delta.snapshot(table, options.storage_options), options
    assert _is_iceberg(table)
    options = replace(options, storage_options=options.storage_options or iceberg.settings_of(table))
    return iceberg.snapshot(table, options.storage_options), options


def snapshot_at(url: str, options: ReadOptions) -> Snapshot | None:
    """Pin the table if the URL is its folder or its metadata file."""
    settings = options.storage_options
    is_metadata = url.endswith((".metadata.json", ".metadata.json.gz"))
    if not url or options.format not in (None, "parquet"):
        return None
    table = None if is_metadata else table_at(for_workers(url), settings)
    if table is None and not is_metadata:
        return None
    from lpclust_dask.sources.lakehouse import delta, iceberg

    if table is None:
        return iceberg.snapshot(url, settings)
    if table.kind == "Iceberg":
        return iceberg.snapshot(iceberg.current_metadata(table.root, settings), settings)
    if table.kind == "Delta":
        return delta.snapshot(table.root, settings)
    raise table.refusal()
