"""A shortcut for a column in which every row is a list of d floats.

Most of pyarrow's time there goes into expanding two levels for each value, and building lists from them.
Here the levels are only checked. Whatever fails a check raises `Unusual`, and is left to pyarrow.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.arrays import Array
from lpclust_dask.schema.buffers import plain_type
from lpclust_dask.sources.formats.parquet.pages import AS_FLOATS, CODECS, Unusual, pages
from lpclust_dask.sources.formats.parquet.values import values_of
from lpclust_dask.store.files import OpenFile

_TYPES = {"FLOAT": pa.float32(), "DOUBLE": pa.float64()}
FEWEST_VALUES = 1 << 14  # to a page, on average; pyarrow is faster on smaller ones


class VectorColumn(NamedTuple):
    """A column that holds d floats in every row, if its counts of values are to be believed."""

    field: pa.Field
    leaf: int
    d: int
    defined: int  # the definition level of a value

    @classmethod
    def find(cls, metadata: pq.FileMetaData, field: pa.Field, d: int) -> VectorColumn | None:
        kind = plain_type(field.type)
        if not isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
            return None
        columns = list(map(metadata.schema.column, range(metadata.num_columns)))
        leaves = [at for at, column in enumerate(columns) if column.path.startswith(f"{field.name}.")]
        if len(leaves) != 1 or getattr(kind, "list_size", d) != d:
            return None
        stored = columns[leaves[0]]
        defined = 1 + field.nullable + kind.value_field.nullable
        is_flat = (stored.max_repetition_level, stored.max_definition_level) == (1, defined)
        is_as_stored = kind.value_type == _TYPES.get(stored.physical_type)
        return cls(field, leaves[0], d, defined) if is_flat and is_as_stored else None

    def fits(self, group: pq.RowGroupMetaData) -> bool:
        chunk = group.column(self.leaf)
        return chunk.compression in CODECS and chunk.num_values == group.num_rows * self.d >= FEWEST_VALUES


class VectorStream:
    """The rows of some row groups, in order, as pyarrow would give them."""

    def __init__(self, file: OpenFile, column: VectorColumn, groups: Iterable[pq.RowGroupMetaData]) -> None:
        self._file = file
        self._column = column
        self._kind = plain_type(column.field.type)
        self._width = self._kind.value_type.bit_width // 8
        self._pages = (page for group in groups for page in self._values(group.column(column.leaf)))
        self._left: Array = np.empty(0)

    def take(self, rows: int) -> pa.Array:
        count = rows * self._column.d
        buffer = pa.allocate_buffer(count * self._width)
        unfilled = np.frombuffer(buffer, f"f{self._width}")
        while len(unfilled):
            values = self._left if len(self._left) else next(self._pages, None)
            if values is None:
                raise Unusual
            size = min(len(values), len(unfilled))
            unfilled[:size] = values[:size]
            unfilled = unfilled[size:]
            self._left = values[size:]
        flat = pa.Array.from_buffers(self._kind.value_type, count, [None, buffer])
        lists = pa.FixedSizeListArray.from_arrays(flat, self._column.d)
        if lists.type != self._kind:  # even an idle cast lets another thread take the GIL
            lists = lists.cast(self._kind)
        stored = self._column.field.type
        return lists if stored == self._kind else stored.wrap_array(lists)  # such as a tensor

    def _values(self, chunk: pq.ColumnChunkMetaData) -> Iterator[Array]:
        from lpclust_dask.sources.formats.parquet.levels import are_regular  # which imports Numba

        dictionary = None
        start = 0
        for number, page in enumerate(pages(self._file, chunk)):
            if page.levels is None:
                if number or len(page.values) != page.size * self._width or page.encoding not in AS_FLOATS:
                    raise Unusual
                dictionary = page
                continue
            stop = start + page.size
            if stop > chunk.num_values or number > 3 + stop // FEWEST_VALUES:
                raise Unusual
            if not are_regular(page.levels, start, stop, self._column.d, self._column.defined):
                raise Unusual
            yield values_of(page, dictionary, self._width)
            if stop == chunk.num_values:
                return
            start = stop
        raise Unusual
