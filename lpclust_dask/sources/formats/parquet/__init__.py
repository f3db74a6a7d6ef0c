"""Parquet. A segment is the row groups whose midpoints fall in its range of bytes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from lpclust_dask.sources.batches import Place, RawBatch, SegmentPosition
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.parquet.file import FOOTER_BYTES, ParquetFile, row_group_segments
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.tables import Extractor, describe
from lpclust_dask.store.files import OpenFile


@dataclass(frozen=True)
class ParquetReader(Reader):
    extractor: Extractor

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
        extractor = Extractor.inspect(parquet.schema, parquet.heads, options, file.name, bool(parquet.groups))
        return cls(options, extractor.layout, extractor)

    def parts(self, file: OpenFile) -> list[tuple[SegmentPosition, int]]:
        return row_group_segments(file)

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return sum(group.rows for group in ParquetFile(file, segment).groups)

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        parquet = ParquetFile(file, segment)
        selection = self.extractor.selection
        if parquet.groups:
            selection.check(describe(parquet.schema), self.options, file.name)
            for row, table in parquet.tables(selection.needed, self.layout):
                yield self.extractor.extract(table, Place(file.name, row))
