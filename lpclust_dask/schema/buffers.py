"""Arrow columns as NumPy arrays.

Arrow's `to_numpy` imports pandas, which takes longer than a small job, so buffers are viewed directly.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.compat import BYTE_VIEWS, TEXT_VIEWS, by_columns, castable
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, offsets
from lpclust_dask.schema.transposing import by_rows

_FIT_FLOAT32 = {pa.bool_(), pa.int8(), pa.uint8(), pa.int16(), pa.uint16(), pa.float16(), pa.float32()}


def plain_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)


def plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return converted(column, without_views(column.type.value_type))
    return getattr(column, "storage", column)


def without_views(kind: pa.DataType) -> pa.DataType:
    """Arrow cannot pick rows out of views of text or bytes, which Polars makes, however deep they lie."""
    if kind in TEXT_VIEWS:
        return pa.large_string()
    if kind in BYTE_VIEWS:
        return pa.large_binary()
    if pa.types.is_dictionary(kind):
        return without_views(kind.value_type) if "_view" in str(kind) else kind
    storage = plain_type(kind)
    if storage != kind:
        return kind if without_views(storage) == storage else without_views(storage)
    fields = [kind.field(i).with_type(without_views(kind.field(i).type)) for i in range(kind.num_fields)]
    if all(field == kind.field(i) for i, field in enumerate(fields)):
        return kind
    if pa.types.is_map(kind):
        key, item = fields[0].type
        return pa.map_(key, item)
    return pa.struct(fields) if pa.types.is_struct(kind) else pa.large_list(fields[0])


def converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_dictionary(column.type):  # decoding picks rows, so the values are converted first
        return converted(column.dictionary, kind).take(column.indices)
    return column.cast(kind)


def is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def float_type(kinds: Iterable[pa.DataType]) -> pa.DataType:
    return pa.float32() if all(plain_type(kind) in _FIT_FLOAT32 for kind in kinds) else pa.float64()


def cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == kind:
        return column
    return castable(column).cast(kind, safe=False)  # rounds integers above 2^53


def null_mask(column: pa.Array) -> Array:
    if column.null_count in (0, len(column)):
        return np.full(len(column), column.null_count > 0)
    bits = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)] == 0


def floats(column: pa.Array) -> Array:
    kind = float_type([column.type])
    column = cast(column, kind)
    values = _view(column, f"f{kind.bit_width // 8}")
    return np.where(null_mask(column), np.nan, values) if column.null_count else values


def scalars(table: pa.RecordBatch, place: Place) -> Array:
    """Return the rows of columns that hold numbers."""
    if not table.num_columns:
        return np.empty((table.num_rows, 0))
    kinds = set(table.schema.types)
    for kind in kinds:
        if not (
            is_number(kind.value_type if pa.types.is_dictionary(kind) else kind) or pa.types.is_null(kind)
        ):
            raise wrong_type(table.schema.names[table.schema.types.index(kind)], kind, "numbers", place)
    kind = float_type(kinds)
    if kinds != {kind}:
        table = pa.RecordBatch.from_arrays(
            [cast(column, kind) for column in table.columns], table.schema.names
        )
    return by_rows(by_columns(table, floats))


def text_column(cells: Sequence[bytes]) -> pa.Array:
    """Return cells of UTF-8 as a column. `pyarrow.array` too would import pandas."""
    starts = offsets(list(map(len, cells))).astype(np.int32)
    return pa.Array.from_buffers(
        pa.string(), len(cells), [None, pa.py_buffer(starts), pa.py_buffer(b"".join(cells))]
    )


def number_column(values: Array) -> pa.Array:
    """Return numbers as a column, with null for NaN."""
    values = np.ascontiguousarray(values)
    is_gap = np.isnan(values)
    validity = pa.py_buffer(np.packbits(~is_gap, bitorder="little")) if is_gap.any() else None
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [validity, pa.py_buffer(values)]
    )


def integers(column: pa.Array, null: int) -> Array:
    column = cast(column, pa.int64())
    return np.where(null_mask(column), null, _view(column, "i8"))


def list_lengths(column: pa.Array) -> Array:
    if pa.types.is_fixed_size_list(column.type) and not column.null_count:
        return np.full(len(column), column.type.list_size)
    return integers(column.value_lengths(), null=0)


def wrong_type(name: str, kind: pa.DataType, expected: str, place: Place) -> InputError:
    return InputError(
        f"column {name!r} of {place.name} holds {kind}, but the data before it has {expected}; "
        "save it with one type throughout"
    )


def _view(column: pa.Array, dtype: str) -> Array:
    """View the values of a primitive array. Those of null cells are arbitrary."""
    if not len(column):
        return np.empty(0, dtype)
    return np.frombuffer(column.buffers()[1], dtype, len(column), column.offset * np.dtype(dtype).itemsize)
