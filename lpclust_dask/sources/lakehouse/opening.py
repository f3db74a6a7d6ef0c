"""Tell whether the data is a table with a log, and pin its snapshot."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lpclust_dask.sources.lakehouse.logs import table_at
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.urls import for_workers

if TYPE_CHECKING:
    from lpclust_dask.sources.lakehouse.snapshot import Snapshot


def is_table_object(data: Any) -> bool:
    return hasattr(type(data), "get_add_actions") or hasattr(type(data), "current_snapshot")


def snapshot_of(table: Any, options: ReadOptions) -> tuple[Snapshot, ReadOptions]:
    """Pin a DeltaTable or a pyiceberg table. The latter may bring storage options from its catalog."""
    from lpclust_dask.sources.lakehouse import delta, iceberg

    if hasattr(table, "get_add_actions"):
        return delta.snapshot(table, options.storage_options), options
    options = replace(options, storage_options=options.storage_options or iceberg.settings_of(table))
    return iceberg.snapshot(table, options.storage_options), options


def snapshot_at(url: str, options: ReadOptions) -> Snapshot | None:
    """Pin the table if the URL is its folder or its metadata file."""
    settings, is_metadata = options.storage_options, url.endswith((".metadata.json", ".metadata.json.gz"))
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
