"""Stream the columns of a Parquet file in bounded memory, fetching each byte once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.schema.batches import BATCH_VALUES
from lpclust_dask.schema.kinds import FIRST_VECTORS
from lpclust_dask.schema.schema import Schema
from lpclust_dask.schema.table import MIN_BATCH_ROWS
from lpclust_dask.sources.formats.parquet.pages import Unusual, byte_range
from lpclust_dask.sources.formats.parquet.vectors import VectorColumn, VectorStream
from lpclust_dask.sources.formats.reader import damaged
from lpclust_dask.sources.source import WHOLE_FILE, SegmentPosition, pack
from lpclust_dask.store.ahead import KEPT_BYTES, Range
from lpclust_dask.store.files import OpenFile

FOOTER_BYTES = 64 << 10  # what pyarrow reads first
LARGE_FILE = 8 << 20  # bytes, beyond which the first page of each column takes a while to decode
SAMPLED_AT_ONCE = 1 << 12  # rows of scalar columns
_FIRST_PAGES = 5 << 18  # bytes of a column: a dictionary and the start of its values
_TEXT_BYTES = 16 << 20  # in a batch
_TEXT_ROWS = 1 << 14  # since the stored size of repeated text says little of its size in memory


class RowGroup(NamedTuple):
    number: int
    first_row: int
    rows: int


class ParquetFile:
    """A segment's row groups. They are trusted over the footer's total, which some writers leave at 0."""

    def __init__(self, file: OpenFile, segment: SegmentPosition = WHOLE_FILE) -> None:
        parquet = _open(file)
        self._file = file
        self._metadata = parquet.metadata
        self.schema = parquet.schema_arrow
        self.groups = _row_groups(parquet.metadata, segment)

    def heads(self, names: list[str], rows: int = FIRST_VECTORS) -> Iterator[pa.RecordBatch]:
        """Yield the rows a few at a time, for a reader that will stop early."""
        parquet = _open(self._file, self._metadata, buffer_size=1 << 16)
        return parquet.iter_batches(rows, columns=names, use_threads=False)

    def first_rows(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        """A store is asked for the first pages of all the columns at once."""
        ranges = (byte_range(chunk) for group in self._chunks(self.groups[:1], names) for chunk in group)
        self._file.expect((start, min(stop, start + _FIRST_PAGES)) for start, stop in ranges)
        return self.heads(names, SAMPLED_AT_ONCE)

    def tables(self, names: list[str], schema: Schema) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield the columns about a batch at a time, each with the number of its first row."""
        chunks = self._chunks(self.groups, names)
        vectors = self._vectors(names, schema)
        sizes = [sum(chunk.total_compressed_size for chunk in group) for group in chunks]
        self._file.expect(one for group in chunks for one in _read_in_order(group))
        for run in pack(sizes, KEPT_BYTES, len(self.groups)):
            yield from self._numbered(self.groups[run], names, schema, vectors)

    def _numbered(
        self, groups: list[RowGroup], names: list[str], schema: Schema, vectors: VectorColumn | None
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Wherever the shortcut meets something unusual, pyarrow takes over. So every error is pyarrow's."""
        row = groups[0].first_row
        size = self._batch_rows(groups, names, schema)
        if vectors and all(vectors.fits(self._metadata.row_group(group.number)) for group in groups):
            with suppress(Unusual):
                for table in self._by_shortcut(groups, names, size, vectors):
                    yield row, table
                    row += table.num_rows
                return
        seen = groups[0].first_row
        for table in self._by_arrow(groups, names, size):
            seen += table.num_rows
            if seen > row:
                yield row, table.slice(table.num_rows - (seen - row))
                row = seen
        if seen != groups[0].first_row + sum(group.rows for group in groups):
            raise damaged(self._file.name, "it has fewer rows than its footer says")

    def _batch_rows(self, groups: list[RowGroup], names: list[str], schema: Schema) -> int:
        rows = sum(group.rows for group in groups)
        chunks = [chunk for group in self._chunks(groups, names) for chunk in group]
        values = sum(chunk.num_values for chunk in chunks)
        values = max(values, rows * (1 if schema.sparse else schema.d))  # nulls take room too
        size = max(BATCH_VALUES * rows // values, 1 if schema.vector else MIN_BATCH_ROWS)
        text = sum(chunk.total_uncompressed_size for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type)
        return min(size, _TEXT_ROWS, max(_TEXT_BYTES * rows // text, 1)) if text else size

    def _by_arrow(self, groups: list[RowGroup], names: list[str], size: int) -> Iterator[pa.RecordBatch]:
        buffer_size = _buffer_size(self._chunks(groups, names), self._file.remote)
        parquet = _open(self._file, self._metadata, buffer_size)
        return parquet.iter_batches(size, [group.number for group in groups], names, use_threads=False)

    def _by_shortcut(
        self, groups: list[RowGroup], names: list[str], size: int, vectors: VectorColumn
    ) -> Iterator[pa.RecordBatch]:
        """The other columns, such as weights and ids, still come from pyarrow."""
        stream = VectorStream(self._file, vectors, [self._metadata.row_group(x.number) for x in groups])
        others = [name for name in names if name != vectors.field.name]
        tables = self._by_arrow(groups, others, size) if others else None
        left = sum(x.rows for x in groups)
        while left:
            if tables is None:
                table = pa.record_batch([stream.take(min(size, left))], schema=pa.schema([vectors.field]))
            elif table := next(tables, None):
                columns = [*table.columns, stream.take(table.num_rows)]
                table = pa.record_batch(columns, schema=table.schema.append(vectors.field))
            else:
                raise Unusual
            yield table
            left -= table.num_rows

    def _vectors(self, names: list[str], schema: Schema) -> VectorColumn | None:
        if not schema.vector or not self.groups:
            return None
        first = self._metadata.row_group(self.groups[0].number)
        found = (VectorColumn.find(self._metadata, x, schema.d) for x in self.schema if x.name in names)
        return next((column for column in found if column and column.fits(first)), None)

    def _chunks(self, groups: list[RowGroup], names: list[str]) -> list[list[pq.ColumnChunkMetaData]]:
        metadata = self._metadata
        roots = {name.partition(".")[0] for name in names}
        paths = (metadata.schema.column(index).path for index in range(metadata.num_columns))
        leaves = [index for index, path in enumerate(paths) if path.partition(".")[0] in roots]
        return [list(map(metadata.row_group(group.number).column, leaves)) for group in groups]


def _open(file: OpenFile, metadata: pq.FileMetaData | None = None, buffer_size: int = 0) -> pq.ParquetFile:
    # Arrow's own pre-buffering would call back into Python from its threads.
    return pq.ParquetFile(
        file.arrow_stream(),
        metadata=metadata,
        buffer_size=buffer_size,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def row_group_segments(file: OpenFile) -> list[tuple[SegmentPosition, int]]:
    """Return a segment that holds each row group alone, and about how many of the file's bytes that takes."""
    metadata = _open(file).metadata
    sizes = _sizes(metadata)
    total = sum(sizes)
    return [
        (SegmentPosition(middle, total), file.size * size // total)
        for number, (middle, size) in enumerate(zip(_middles(sizes), sizes, strict=True))
        if metadata.row_group(number).num_rows > 0
    ]


def _row_groups(metadata: pq.FileMetaData, segment: SegmentPosition) -> list[RowGroup]:
    """Deal out the row groups by their sizes, since some writers record their offsets wrongly."""
    sizes = _sizes(metadata)
    start, stop = segment.bounds(sum(sizes))
    chosen = []
    row = 0
    for number, middle in enumerate(_middles(sizes)):
        rows = metadata.row_group(number).num_rows
        if rows > 0 and start <= middle < stop:
            chosen.append(RowGroup(number, row, rows))
        row += rows
    return chosen


def _sizes(metadata: pq.FileMetaData) -> list[int]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [max(group.total_byte_size, group.num_rows, 1) for group in groups]


def _middles(sizes: list[int]) -> list[int]:
    return [end - size + size // 2 for end, size in zip(accumulate(sizes), sizes, strict=True)]


def _read_in_order(group: list[pq.ColumnChunkMetaData]) -> list[Range]:
    """Return what can be fetched ahead. A huge row group's columns are read in turns, a little of each."""
    sizes = [chunk.total_compressed_size for chunk in group]
    if sum(sizes) <= KEPT_BYTES:
        return list(map(byte_range, group))
    return [byte_range(chunk) for chunk, size in zip(group, sizes, strict=True) if 2 * size > sum(sizes)]


def _buffer_size(groups: list[list[pq.ColumnChunkMetaData]], remote: bool) -> int:
    """Return how much of a column to read at a time. 0 means all of its chunk, which saves a copy."""
    sizes = [chunk.total_compressed_size for group in groups for chunk in group]
    per_column = KEPT_BYTES // max(len(groups[0]), 1)
    largest = 8 << 20 if remote else 1 << 20
    size = max(min(per_column, largest), 1 << 12)
    return size if max(sizes, default=0) > size else 0
