"""One state of a table, and the reader of its files, for Delta and Iceberg alike."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.buffers import converted, without_views
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.kinds import FIRST_VECTORS
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.formats.parquet.file import (
    FOOTER_BYTES,
    LARGE_FILE,
    SAMPLED_AT_ONCE,
    ParquetFile,
    row_group_segments,
)
from lpclust_dask.sources.formats.reader import Reader, opened
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.sources.source_ids import stable_hash
from lpclust_dask.store.access import is_local, shown
from lpclust_dask.store.files import OpenFile, StoredFile
from lpclust_dask.store.listing import concurrently, list_files

MANY_FILES = 100  # from here on, one listing of the table beats a request for each file


class TableColumn(NamedTuple):
    """How to find one of the table's columns in a file, which may know it by an older name."""

    field: pa.Field
    id: int | None  # decides, where the file has ids
    stored_as: tuple[str, ...]  # otherwise these names do
    default: object = None  # for files from before the column was added


@dataclass(frozen=True)
class LiveFile:
    url: str
    partition: Mapping[str, object] = field(default_factory=dict)  # in the log; the file need not have them
    deleted: bytes = b""  # from `pack_positions`

    def deleted_rows(self) -> Array:
        return np.cumsum(np.frombuffer(zlib.decompress(self.deleted) if self.deleted else b"", "<i8"))


def pack_positions(positions: Array) -> bytes:
    """Make the positions of a file's deleted rows small enough to send to its tasks."""
    gaps = np.diff(np.unique(positions), prepend=0).astype("<i8")
    return zlib.compress(gaps.tobytes(), 1) if gaps.size else b""


@dataclass(frozen=True)
class Snapshot:
    root: str
    description: str
    columns: list[TableColumn]
    files: list[LiveFile]

    def readers(self, options: ReadOptions) -> tuple[Schema, list[StoredFile], list[SnapshotReader]]:
        """Return the table's schema, its files, and a reader for each."""
        files = sorted(self.files, key=lambda file: file.url)
        stored = self._stored(files, options)
        columns = {column.field.name: column for column in self.columns}

        def heads(names: list[str], rows: int = FIRST_VECTORS) -> Iterator[pa.RecordBatch]:
            for live, one in zip(files, stored, strict=True):
                with opened(one, options) as file:
                    parquet = ParquetFile(file)
                    view = View(live, [columns[name] for name in names], parquet.schema, file.name)
                    row = 0
                    for table in parquet.heads(view.stored_names, rows):
                        yield view.of(table, row)
                        row += table.num_rows

        schema = pa.schema([column.field.remove_metadata() for column in self.columns])
        is_large = any(one.size > LARGE_FILE for one in stored[:1])
        table = Table(
            shown(self.root),
            schema,
            heads,
            partial(heads, rows=SAMPLED_AT_ONCE),
            bool(files),
            is_large=is_large,
        )
        chosen = inspect(table, options)
        needed = [columns[name] for name in chosen.needed]
        readers = [SnapshotReader(options, chosen, needed, live) for live in files]
        return replace(chosen, notes=(f"Reading {self.description}.", *chosen.notes)), stored, readers

    def _stored(self, files: list[LiveFile], options: ReadOptions) -> list[StoredFile]:
        """Look up each file's size and version. One that is gone, as after a vacuum, is an error."""
        listed: dict[str, StoredFile] = {}
        if len(files) > MANY_FILES and not is_local(self.root):
            with suppress(InputError):  # each file is then asked for by itself
                listed = {file.url: file for file in list_files(self.root, options.storage_options)[0]}

        def look_up(live: LiveFile) -> StoredFile:
            return listed.get(live.url) or list_files(live.url, options.storage_options)[0][0]

        return concurrently(look_up, files, not is_local(self.root))


@dataclass(frozen=True)
class SnapshotReader(Reader):
    """Reads one live file."""

    schema: TableSchema
    columns: list[TableColumn]
    live: LiveFile

    footer_bytes = FOOTER_BYTES
    parts_are_called = "row groups"

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> None:
        """No file tells the schema: the table's log does."""

    @property
    def identity(self) -> str:
        return str(stable_hash(repr(self.columns), repr(self.live.partition), self.live.deleted))

    def parts(self, file: OpenFile) -> list[tuple[SegmentPosition, int]]:
        return row_group_segments(file)

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        deleted = self.live.deleted_rows()
        live = 0
        for group in ParquetFile(file, segment).groups:
            low, high = np.searchsorted(deleted, (group.first_row, group.first_row + group.rows))
            live += group.rows - int(high - low)
        return live

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        parquet = ParquetFile(file, segment)
        needed = set(self.schema.needed)
        columns = [column for column in self.columns if column.field.name in needed]
        view = View(self.live, columns, parquet.schema, file.name)
        name = f"the live rows of {file.name}" if self.live.deleted else file.name
        for row, table in parquet.tables(view.stored_names, self.schema):
            live = view.of(table, row)
            if live.num_rows:
                deleted_before = int(np.searchsorted(view.deleted, row))
                yield self.schema.extract(live, Place(name, row - deleted_before))


class View:
    """A file as the table sees it: with the table's columns, and without the deleted rows."""

    def __init__(self, live: LiveFile, columns: list[TableColumn], schema: pa.Schema, source: str) -> None:
        self._live = live
        self._columns = columns
        self.deleted = live.deleted_rows()
        by_id = {_field_id(stored): stored for stored in schema if _field_id(stored) is not None}
        by_name = {stored.name.lower(): stored for stored in schema}
        by_name |= {stored.name: stored for stored in schema}
        self._sources: dict[str, str] = {}
        for column in columns:
            if by_id and column.id is not None:
                stored = by_id.get(column.id)
            elif column.stored_as:
                spellings = (*column.stored_as, *map(str.lower, column.stored_as))
                stored = next((by_name[name] for name in spellings if name in by_name), None)
            else:
                raise InputError(
                    f"{source} has no field ids, and its table no name mapping; rewrite the file"
                )
            if stored is not None:
                _refuse_renamed_fields(column.field, stored, source)
                self._sources[column.field.name] = stored.name
        # Rows are counted in some column, even if none is wanted.
        self.stored_names = list(self._sources.values()) or schema.names[:1]

    def of(self, table: pa.RecordBatch, first_row: int) -> pa.RecordBatch:
        arrays = [self._column(column, table) for column in self._columns]
        table = pa.RecordBatch.from_arrays(arrays, [column.field.name for column in self._columns])
        low, high = np.searchsorted(self.deleted, (first_row, first_row + table.num_rows))
        if low == high:
            return table
        return table.take(np.delete(np.arange(table.num_rows), self.deleted[low:high] - first_row))

    def _column(self, column: TableColumn, table: pa.RecordBatch) -> pa.Array:
        name = column.field.name
        kind = column.field.type
        if name in self._sources:
            stored = table.column(self._sources[name])
            return converted(stored, without_views(stored.type)) if self._live.deleted else stored
        value = self._live.partition.get(name, column.default)
        return pa.repeat(pa.scalar(value, kind), table.num_rows)


def _field_id(stored: pa.Field) -> int | None:
    number = (stored.metadata or {}).get(b"PARQUET:field_id")
    return None if number is None else int(number)


def _refuse_renamed_fields(wanted: pa.Field, stored: pa.Field, source: str) -> None:
    """Arrow matches the fields of a struct by name, and fills in nulls for those that it misses."""

    def nested_names(kind: pa.DataType) -> set[str]:
        children = [kind.field(index) for index in range(kind.num_fields)]
        names = {child.name for child in children} if pa.types.is_struct(kind) else set()
        for child in children:
            names |= nested_names(child.type)
        return names

    if nested_names(stored.type) - nested_names(wanted.type):
        raise InputError(
            f"column {wanted.name!r} of {source} has nested fields that were renamed or mapped, which is not "
            "supported; leave it out"
        )
