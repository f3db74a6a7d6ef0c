"""Objects that speak Arrow: pyarrow's tables and readers, Polars frames, DuckDB relations.

A table in memory is sliced among tasks. Anything else is a stream, which one task reads in order.
Both are cut at the rows where an array is, so equal values get equal row ids.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from lpclust_dask.compat import as_column, exported, table_bytes
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch, even_ranges
from lpclust_dask.schema.buffers import converted, without_views
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.objects.arrays import ArraySegment, assemble_slices
from lpclust_dask.sources.source import Source, assemble
from lpclust_dask.store.access import one_line

NAME = "the table"


class Slice:
    """Some rows of a table. Arrow's own slices pickle the whole of the buffers that they view."""

    def __init__(self, table: pa.Table | pa.Buffer) -> None:
        self.table = table if isinstance(table, pa.Table) else pa.ipc.open_stream(table).read_all()
        self.shape = self.table.shape

    def __reduce__(self) -> tuple[type[Slice], tuple[pa.Buffer]]:
        sink = pa.BufferOutputStream()
        batch = self.joined()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write(batch)
        return Slice, (sink.getvalue(),)

    def joined(self) -> pa.RecordBatch:
        columns = []
        for column in self.table.columns:
            kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
            kind = without_views(pa.large_string() if kind == pa.string() else kind)
            chunks = [chunk if chunk.type == kind else converted(chunk, kind) for chunk in column.chunks]
            columns.append(chunks[0] if len(chunks) == 1 else pa.chunked_array(chunks, kind).combine_chunks())
        return pa.RecordBatch.from_arrays(columns, self.table.column_names)


@dataclass(frozen=True)
class TableSegment(ArraySegment[Slice]):
    schema: TableSchema

    def convert(self, data: Slice) -> RawBatch:
        return self.schema.extract(data.joined(), self.place)


class ArrowStream:
    """Record batches from an object that may yield them only once."""

    def __init__(self, source: object) -> None:
        with _explained():
            reader = pa.RecordBatchReader.from_stream(source)
        self.schema = reader.schema
        self._source = source
        self._unread: Iterator[pa.RecordBatch] | None = iter(reader)
        self._peeked: list[pa.RecordBatch] = []
        self.needed: list[str] = self.schema.names
        self.source_ids: list[int] | None = None  # of the first pass

    def heads(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        """Look ahead, and keep what was seen for the first pass."""
        yield from (table.select(names) for table in list(self._peeked))
        with _explained():
            for table in self._unread or ():
                self._peeked.append(table)
                yield table.select(names)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        unread = self._unread
        peeked = self._peeked
        self._unread = None
        self._peeked = []
        with _explained():
            while peeked:
                yield peeked.pop(0)
            if unread is None:
                unread = pa.RecordBatchReader.from_stream(self._source)
            yield from unread

    def __reduce__(self) -> tuple[Callable[[list[Slice]], ArrowStream], tuple[list[Slice]]]:
        """A stream cannot leave its process, so for a cluster it is read into memory."""
        whole = self._in_memory()
        slices = [Slice(pa.table(table)) for table in whole.to_batches()]
        return _stream_of, (slices or [Slice(whole)],)

    def _in_memory(self) -> pa.Table:
        if not isinstance(self._source, pa.Table):
            schema = self.schema.empty_table().select(self.needed).schema
            self._source = pa.Table.from_batches([table.select(self.needed) for table in self], schema)
        return self._source


def _stream_of(slices: list[Slice]) -> ArrowStream:
    return ArrowStream(pa.concat_tables(rows.table for rows in slices))


@dataclass(frozen=True)
class StreamSegment:
    """All of a stream, which is its payload."""

    nbytes: int
    schema: TableSchema
    step: int  # rows that share a source id

    identity = None

    def read(self, payload: ArrowStream) -> Iterator[tuple[int, RawBatch]]:
        earlier = payload.source_ids
        source_ids: list[int] = []
        payload.source_ids = earlier if earlier is not None else source_ids
        for number, rows in enumerate(self._slices(payload)):
            place = Place(NAME, number * self.step)
            for source_id, batch in TableSegment(number, place, 0, self.schema).read(rows):
                source_ids.append(source_id)
                if earlier is not None and earlier[number : number + 1] != [source_id]:
                    raise _read_twice()
                yield source_id, batch
        if earlier is not None and earlier != source_ids:
            raise _read_twice()

    def count(self, payload: ArrowStream) -> int:
        return sum(batch.rows.shape[0] for _, batch in self.read(payload))

    def _slices(self, stream: ArrowStream) -> Iterator[Slice]:
        held: list[pa.RecordBatch] = []
        rows = 0
        for table in stream:
            held.append(table.select(self.schema.needed))
            rows += table.num_rows
            while rows >= self.step:
                joined = pa.Table.from_batches(held)
                yield Slice(joined.slice(0, self.step))
                held = joined.slice(self.step).to_batches()
                rows -= self.step
        if rows:
            yield Slice(pa.Table.from_batches(held))


def plan_arrow(data: object, options: ReadOptions, row_weights: object) -> Source:
    if hasattr(type(data), "slice"):
        return _plan_table(as_table(data), options, row_weights)
    if row_weights is not None:
        raise InputError("the weights of rows in a stream must be a column; name it with `weights`")
    stream = ArrowStream(data)
    has_rows = any(table.num_rows for table in stream.heads([]))
    schema = inspect(Table(NAME, stream.schema, stream.heads, has_rows=has_rows), options)
    stream.needed = schema.needed
    segment = StreamSegment(options.piece_bytes, schema, _step(schema.row_values, schema, options))
    return assemble([segment], schema, options, [stream])


def as_table(data: object) -> pa.Table:
    """Read all of the object. One column by itself is named `values`."""
    with _explained():
        if not hasattr(type(data), "slice"):
            return pa.RecordBatchReader.from_stream(data).read_all()
        data = exported(data)
        if isinstance(data, pa.Table | pa.RecordBatch):
            return pa.table(data)
        if hasattr(data, "columns"):
            return pa.RecordBatchReader.from_stream(data).read_all()
        return pa.table({"values": as_column(data)})


def _plan_table(table: pa.Table, options: ReadOptions, row_weights: object) -> Source:
    def heads(names: list[str]) -> Iterator[pa.RecordBatch]:
        return iter(table.select(names).to_reader())

    if len(set(table.column_names)) < table.num_columns:
        raise InputError(f"{NAME} has several columns of one name; rename them")
    schema = inspect(Table(NAME, table.schema, heads, has_rows=table.num_rows > 0), options)
    needed = table.select(schema.needed)
    ranges = list(even_ranges(0, table.num_rows, _step(schema.d, schema, options))) or [(0, 0)]
    slices = [Slice(needed.slice(start, stop - start)) for start, stop in ranges]
    segments = [
        TableSegment(number, Place(NAME, start), table_bytes(slices[number].table), schema)
        for number, (start, _) in enumerate(ranges)
    ]
    return assemble_slices(segments, slices, options, row_weights)


def _step(row_values: int, schema: TableSchema, options: ReadOptions) -> int:
    stored_values = min(row_values, 1024) if schema.sparse else row_values
    return max(options.piece_bytes // 4 // stored_values, 1)


def _read_twice() -> InputError:
    return InputError(
        "this needs a second pass, but the stream can be read only once, or gave other rows the second time; "
        "save it to Parquet, or read it into a table with pyarrow.table()"
    )


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{NAME} cannot be read as Arrow data: {one_line(error)}") from None
