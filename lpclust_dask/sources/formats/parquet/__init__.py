"""Parquet. A segment is the row groups whose midpoints fall in its range of bytes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.parquet.file import (
    FOOTER_BYTES,
    LARGE_FILE,
    ParquetFile,
    row_group_segments,
)
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.files import OpenFile


@dataclass(frozen=True)
class ParquetReader(Reader):
    schema: TableSchema

    footer_bytes = FOOTER_BYTES
    parts_are_called = "row groups"

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return head.startswith(BINARY_STARTS["parquet"])

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        parquet = ParquetFile(file)
        if not parquet.groups and not or_empty:
            return None
        table = Table(
            file.name,
            parquet.schema,
            parquet.heads,
            parquet.first_rows,
            bool(parquet.groups),
            is_large=file.size > LARGE_FILE,
        )
        schema = inspect(table, options)
        return cls(options, schema)

    def parts(self, file: OpenFile) -> list[tuple[SegmentPosition, int]]:
        return row_group_segments(file)

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return sum(group.rows for group in ParquetFile(file, segment).groups)

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        parquet = ParquetFile(file, segment)
        if parquet.groups:
            self.schema.check(parquet.schema, file.name)
            for row, table in parquet.tables(self.schema.needed, self.schema):
                yield self.schema.extract(table, Place(file.name, row))
