"""Parquet. A part of a file is the row groups whose midpoints fall in its range of bytes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.sources.batches import BLOCK_VALUES, WHOLE, Batch, Layout, Part, Place
from lpclust_dask.sources.dataset import pack
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.reader import Reader, damaged
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.tables import MIN_BATCH_ROWS, SAMPLE_VALUES, Extractor, describe
from lpclust_dask.store.files import OpenFile

HELD_BYTES = 64 << 20  # the most stored bytes in memory at once


class RowGroup(NamedTuple):
    number: int
    first_row: int
    rows: int


@dataclass(frozen=True)
class ParquetReader(Reader):
    extractor: Extractor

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

    def count(self, file: OpenFile, part: Part) -> int:
        return sum(group.rows for group in ParquetFile(file, part).groups)

    def batches(self, file: OpenFile, part: Part) -> Iterator[Batch]:
        parquet, selection = ParquetFile(file, part), self.extractor.selection
        if parquet.groups:
            selection.check(describe(parquet.schema), self.options, file.name)
            for row, table in parquet.tables(selection.needed, self.layout):
                yield self.extractor.extract(table, Place(file.name, row))


class ParquetFile:
    """The row groups of one part. They are trusted over the footer's total, which some writers leave at 0."""

    def __init__(self, file: OpenFile, part: Part = WHOLE) -> None:
        parquet = _open(file)
        self._file, self._metadata = file, parquet.metadata
        self.schema, self.groups = parquet.schema_arrow, _row_groups(parquet.metadata, part)

    def heads(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        """Yield the rows a few at a time, for a reader that will stop early."""
        parquet = _open(self._file, self._metadata, buffer_size=1 << 16)
        return parquet.iter_batches(SAMPLE_VALUES, columns=names, use_threads=False)

    def tables(self, names: list[str], layout: Layout) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield the columns in runs of about a block, each with the number of its first row."""
        file, metadata, groups = self._file, self._metadata, self.groups
        roots = {name.partition(".")[0] for name in names}
        paths = (metadata.schema.column(index).path for index in range(metadata.num_columns))
        leaves = [index for index, path in enumerate(paths) if path.partition(".")[0] in roots]
        chunks = [[metadata.row_group(group.number).column(leaf) for leaf in leaves] for group in groups]
        sizes = [sum(chunk.total_compressed_size for chunk in group) for group in chunks]

        for run in pack(sizes, HELD_BYTES, len(groups)):
            run_chunks = [chunk for group in chunks[run] for chunk in group]
            held = file.remote and sum(sizes[run]) <= HELD_BYTES  # one request, not one for each column
            file.hold(map(_byte_range, run_chunks) if held else [])
            buffer_size = 0 if held else _buffer_size(run_chunks, max(len(leaves), 1), file.remote)
            values = sum(chunk.num_values for chunk in run_chunks)
            yield from self._decode(_open(file, metadata, buffer_size), groups[run], names, values, layout)

    def _decode(
        self, parquet: pq.ParquetFile, groups: list[RowGroup], names: list[str], values: int, layout: Layout
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        rows, row = sum(group.rows for group in groups), groups[0].first_row
        values = max(values, rows if layout.sparse else rows * layout.d)  # nulls take room too
        size = max(BLOCK_VALUES * rows // values, 1 if layout.vector else MIN_BATCH_ROWS)
        for table in parquet.iter_batches(size, [group.number for group in groups], names, use_threads=False):
            yield row, table
            row += table.num_rows
        if row != groups[0].first_row + rows:
            raise damaged(self._file.name, "it has fewer rows than its footer says")


def _open(file: OpenFile, metadata: pq.FileMetaData | None = None, buffer_size: int = 0) -> pq.ParquetFile:
    # Arrow's own pre-buffering would call back into Python from its threads.
    return pq.ParquetFile(
        file.arrow_stream(),
        metadata=metadata,
        buffer_size=buffer_size,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def _row_groups(metadata: pq.FileMetaData, part: Part) -> list[RowGroup]:
    """Deal out the row groups by their sizes, since some writers record their offsets wrongly."""
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    sizes = [max(group.total_byte_size, group.num_rows, 1) for group in groups]
    start, stop = part.of(sum(sizes))
    chosen, offset, row = [], 0, 0
    for number, (group, size) in enumerate(zip(groups, sizes, strict=True)):
        if group.num_rows > 0 and start <= offset + size // 2 < stop:
            chosen.append(RowGroup(number, row, group.num_rows))
        offset, row = offset + size, row + group.num_rows
    return chosen


def _buffer_size(chunks: list[pq.ColumnChunkMetaData], columns: int, remote: bool) -> int:
    """Return how much of a column to read at a time. 0 means all of its chunk, which saves a copy."""
    size = max(min(HELD_BYTES // columns, 8 << 20 if remote else 1 << 20), 1 << 12)
    return size if any(chunk.total_compressed_size > size for chunk in chunks) else 0


def _byte_range(chunk: pq.ColumnChunkMetaData) -> tuple[int, int]:
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size
