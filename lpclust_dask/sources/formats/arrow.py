"""Arrow IPC files, which Feather files are, and Arrow streams, which Hugging Face saves.

Tasks share a file by record batch. A stream has no index, so one task reads it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.source import WHOLE_FILE, SegmentPosition
from lpclust_dask.store.files import OpenFile


@dataclass(frozen=True)
class ArrowReader(Reader):
    schema: TableSchema

    parts_are_called = "record batches"

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return head.startswith(BINARY_STARTS["arrow"])

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        ipc = IpcFile(file)
        has_rows = any(table.num_rows for table in ipc.tables(ipc.schema.names[:1]))
        if not has_rows and not or_empty:
            return None
        schema = inspect(Table(file.name, ipc.schema, ipc.tables, has_rows=has_rows), options)
        return cls(options, schema)

    def can_share(self, file: OpenFile) -> bool:
        return IpcFile(file).has_index

    def parts(self, file: OpenFile) -> list[tuple[SegmentPosition, int]] | None:
        count = IpcFile(file).count_batches()
        return [(SegmentPosition(index, count), file.size // count) for index in range(count)] or None

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        ipc = IpcFile(file)
        place = Place(f"part {segment.index + 1} of {file.name}" if segment.index else file.name)
        for table in ipc.tables(self.schema.needed, segment):
            if table.num_rows and not place.row:  # a file without rows may have any columns
                self.schema.check(ipc.schema, file.name)
            yield from self.schema.batches(table, place)
            place = place.after(table.num_rows)


class IpcFile:
    def __init__(self, file: OpenFile) -> None:
        self._file = file
        self.has_index = file.read(0, 6) == b"ARROW1"
        self.schema = self._open([]).schema

    def count_batches(self) -> int:
        """Return 0 for a stream, which does not say."""
        return self._open([]).num_record_batches if self.has_index else 0

    def tables(self, names: list[str], segment: SegmentPosition = WHOLE_FILE) -> Iterator[pa.RecordBatch]:
        wanted = set(names)
        reader = self._open([index for index, name in enumerate(self.schema.names) if name in wanted])
        tables: Iterable[pa.RecordBatch]
        if self.has_index:
            start, stop = segment.bounds(reader.num_record_batches)
            tables = (reader.get_batch(index) for index in range(start, stop))
        else:
            tables = () if segment.index else reader
        for table in tables:
            table.validate(full=True)  # Arrow trusts the offsets in a file, and would read beyond its buffers
            yield table

    def _open(self, fields: list[int]) -> pa.RecordBatchFileReader | pa.RecordBatchStreamReader:
        settings = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        start = pa.ipc.open_file if self.has_index else pa.ipc.open_stream
        return start(self._file.arrow_stream(), options=settings)
