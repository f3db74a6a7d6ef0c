"""Parquet. A part of a file is the row groups whose midpoints fall in its range of bytes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.sources import tables
from lpclust_dask.sources.batches import BLOCK_VALUES, Batch, Part, Place
from lpclust_dask.sources.dataset import pack
from lpclust_dask.sources.features import Column, Selection, select
from lpclust_dask.sources.formats import Reader, damaged
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.files import OpenFile

HELD_BYTES = 64 << 20  # the most stored bytes in memory at once
MIN_BATCH_ROWS = 256  # for tables of very many columns, where each column of a batch has a fixed cost


class RowGroup(NamedTuple):
    number: int
    first_row: int
    rows: int


@dataclass(frozen=True)
class ParquetReader(Reader):
    selection: Selection
    kept: pa.Schema | None

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        parquet = _open(file, buffer_size=1 << 16)
        has_rows = bool(_row_groups(parquet.metadata, Part()))  # some writers leave the total at 0
        if not has_rows and not or_empty:
            return None
        schema = parquet.schema_arrow
        selection = select(_columns(schema), options, file.name, has_rows)
        layout = selection.layout()
        if selection.is_vector:
            (name,) = selection.features
            kind = schema.field(name).type
            heads = parquet.iter_batches(16, columns=[name], use_threads=False)
            width = tables.declared_width(kind) or tables.first_width(head.column(name) for head in heads)
            if width is None and not or_empty:
                return None
            layout = selection.layout(width or tables.UNKNOWN_WIDTH, tables.is_spark_vector(kind))
        return cls(options, layout, selection, tables.kept_schema(schema, selection))

    def count(self, file: OpenFile, part: Part) -> int:
        return sum(group.rows for group in _row_groups(_open(file).metadata, part))

    def batches(self, file: OpenFile, part: Part) -> Iterator[Batch]:
        parquet = _open(file)
        metadata = parquet.metadata
        groups = _row_groups(metadata, part)
        if not groups:
            return
        self.selection.check(_columns(parquet.schema_arrow), self.options, file.name)
        names = self.selection.needed
        roots = {name.partition(".")[0] for name in names}
        paths = (metadata.schema.column(index).path for index in range(metadata.num_columns))
        leaves = [index for index, path in enumerate(paths) if path.partition(".")[0] in roots]
        chunks = [[metadata.row_group(group.number).column(leaf) for leaf in leaves] for group in groups]
        sizes = [sum(chunk.total_compressed_size for chunk in group) for group in chunks]

        for run in pack(sizes, HELD_BYTES, len(groups)):
            run_chunks = [chunk for group in chunks[run] for chunk in group]
            held = file.remote and sum(sizes[run]) <= HELD_BYTES  # one request, not one for each column
            file.hold(map(_byte_range, run_chunks) if held else [])
            buffer_size = 0 if held else _buffer_size(run_chunks, len(leaves), file.remote)
            values = sum(chunk.num_values for chunk in run_chunks)
            yield from self._decode(_open(file, metadata, buffer_size), groups[run], values, file.name)

    def _decode(
        self, parquet: pq.ParquetFile, groups: list[RowGroup], values: int, name: str
    ) -> Iterator[Batch]:
        rows, place = sum(group.rows for group in groups), Place(name, groups[0].first_row)
        fewest = 1 if self.selection.is_vector else MIN_BATCH_ROWS
        values = max(values, rows if self.layout.sparse else rows * self.layout.d)  # nulls take room too
        size = max(BLOCK_VALUES * rows // values, fewest)
        numbers = [group.number for group in groups]
        for table in parquet.iter_batches(size, numbers, self.selection.needed, use_threads=False):
            yield tables.to_batch(table, self.selection, self.layout.d, self.kept, place)
            place = place.after(table.num_rows)
        if place.row != groups[0].first_row + rows:
            raise damaged(name, "it has fewer rows than its footer says")


def _open(file: OpenFile, metadata: pq.FileMetaData | None = None, buffer_size: int = 0) -> pq.ParquetFile:
    # Arrow's own pre-buffering would call back into Python from its threads.
    return pq.ParquetFile(
        file.arrow_stream(),
        metadata=metadata,
        buffer_size=buffer_size,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def _columns(schema: pa.Schema) -> list[Column]:
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    unnamed = [
        name for name in schema.names if name.startswith("__index_level_") or name == "__null_dask_index__"
    ]
    return tables.describe(schema, [*index, *unnamed])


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
