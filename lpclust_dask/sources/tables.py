"""From Arrow tables to rows. Parquet, CSV and data frames all arrive this way.

Arrow's `to_numpy` imports pandas, which takes longer than a small job, so buffers are viewed directly.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import Batch, Place, csr, offsets
from lpclust_dask.sources.features import Column, Kind, Selection

UNKNOWN_WIDTH = 1  # of a vector column that holds no vector

_SPARK_FIELDS = {"type", "size", "indices", "values"}
_FIT_FLOAT32 = {pa.bool_(), pa.int8(), pa.uint8(), pa.int16(), pa.uint16(), pa.float16(), pa.float32()}


def describe(schema: pa.Schema, index_names: Collection[str] = ()) -> list[Column]:
    columns = (Column(field.name, _kind(field.type)) for field in schema)
    return [
        Column(name, Kind.INDEX if kind is Kind.NUMBER and name in index_names else kind)
        for name, kind in columns
    ]


def kept_schema(schema: pa.Schema, selection: Selection) -> pa.Schema | None:
    """Return the types that kept columns have in every block, whatever the later files use."""
    fields = []
    for name in selection.keep:
        kind = schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        fields.append((name, pa.string() if pa.types.is_null(kind) else _without_views(kind)))
    return pa.schema(fields) if fields else None


def declared_width(kind: pa.DataType) -> int | None:
    return getattr(_plain_type(kind), "list_size", None)


def first_width(columns: Iterable[pa.Array]) -> int | None:
    """Return the length of the first vector that is neither null nor empty."""
    for column in map(_plain, columns):
        widths = _spark_widths(column) if is_spark_vector(column.type) else _lengths(column)
        if widths.any():
            return int(widths[np.flatnonzero(widths)[0]])
    return None


def is_spark_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and {field.name for field in kind} == _SPARK_FIELDS


def to_batch(
    table: pa.RecordBatch, selection: Selection, d: int, kept: pa.Schema | None, place: Place
) -> Batch:
    if selection.is_vector:
        rows = _vectors(table, selection.features[0], d, place)
    else:
        rows = scalars(table.select(selection.features), place)
    weights = scalars(table.select([selection.weights]), place)[:, 0] if selection.weights else None
    return Batch(place, rows, weights, None if kept is None else _kept(table, kept, place))


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Arrow cannot pick rows out of views of text or bytes, which Polars makes, however deep they lie."""
    if kind in (pa.string_view(), pa.binary_view()):
        return pa.large_string() if kind == pa.string_view() else pa.large_binary()
    if pa.types.is_dictionary(kind):
        return _without_views(kind.value_type) if "_view" in str(kind) else kind
    if (storage := _plain_type(kind)) != kind:
        return kind if _without_views(storage) == storage else _without_views(storage)
    fields = [kind.field(i).with_type(_without_views(kind.field(i).type)) for i in range(kind.num_fields)]
    if all(field == kind.field(i) for i, field in enumerate(fields)):
        return kind
    if pa.types.is_map(kind):
        return pa.map_(*fields[0].type)
    return pa.struct(fields) if pa.types.is_struct(kind) else pa.large_list(fields[0])


def _plain_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)


def _plain(column: pa.Array) -> pa.Array:
    return getattr(column, "storage", column)


def _is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def _kind(kind: pa.DataType) -> Kind:
    if _is_number(kind.value_type if pa.types.is_dictionary(kind) else kind):
        return Kind.NUMBER
    kind = _plain_type(kind)
    is_list = isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    if is_spark_vector(kind) or (is_list and (_is_number(kind.value_type) or kind.value_type == pa.null())):
        return Kind.VECTOR
    return Kind.EMPTY if pa.types.is_null(kind) else Kind.OTHER


def _float_type(kinds: Iterable[pa.DataType]) -> pa.DataType:
    return pa.float32() if all(_plain_type(kind) in _FIT_FLOAT32 for kind in kinds) else pa.float64()


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    return column if column.type == kind else column.cast(kind, safe=False)  # rounds integers above 2^53


def _view(column: pa.Array, dtype: str) -> Array:
    """View the values of a primitive array. Those of null slots are arbitrary."""
    if not len(column):
        return np.empty(0, dtype)
    return np.frombuffer(column.buffers()[1], dtype, len(column), column.offset * np.dtype(dtype).itemsize)


def _nulls(column: pa.Array) -> Array:
    if column.null_count in (0, len(column)):
        return np.full(len(column), column.null_count > 0)
    bits = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)] == 0


def _floats(column: pa.Array) -> Array:
    kind = _float_type([column.type])
    column = _cast(column, kind)
    values = _view(column, f"f{kind.byte_width}")
    return np.where(_nulls(column), np.nan, values) if column.null_count else values


def _integers(column: pa.Array, null: int) -> Array:
    column = _cast(column, pa.int64())
    return np.where(_nulls(column), null, _view(column, "i8"))


def _lengths(column: pa.Array) -> Array:
    return _integers(column.value_lengths(), null=0)


def scalars(table: pa.RecordBatch, place: Place) -> Array:
    kinds = set(table.schema.types)
    for kind in kinds:
        if _kind(kind) not in (Kind.NUMBER, Kind.EMPTY):
            raise _wrong_type(table.schema.names[table.schema.types.index(kind)], kind, "numbers", place)
    kind = _float_type(kinds)
    if kinds != {kind}:
        table = pa.RecordBatch.from_arrays(
            [_cast(column, kind) for column in table.columns], table.schema.names
        )
    return np.asarray(table.to_tensor(null_to_nan=True, row_major=True))


def _vectors(table: pa.RecordBatch, name: str, d: int, place: Place) -> Rows:
    column = _plain(table.column(name))
    if pa.types.is_null(column.type):
        return _missing_rows(len(column), d)
    if _kind(column.type) is not Kind.VECTOR:
        raise _wrong_type(name, column.type, "vectors", place)
    spark, nulls = is_spark_vector(column.type), _nulls(column)
    widths = _spark_widths(column) if spark else _lengths(column)
    if (wrong := np.flatnonzero((widths != d) & ~nulls)).size:
        raise InputError(
            f"{place.after(wrong[0])}, column {name!r}: the vector has length {widths[wrong[0]]:,}, "
            f"but the first has {d:,}; all must be equally long"
        )
    if spark:
        return _spark_rows(column, d, place)
    present = _floats(column.flatten()).reshape(-1, d)
    if not column.null_count:
        return present
    rows = np.full((len(column), d), np.nan, present.dtype)
    rows[~nulls] = present
    return rows


def _missing_rows(n: int, d: int) -> Array:
    return np.broadcast_to(np.float32("nan"), (n, d))


def _spark_fields(column: pa.StructArray) -> dict[str, pa.Array]:
    return {field.name: child for field, child in zip(column.type, column.flatten(), strict=True)}


def _spark_widths(column: pa.StructArray) -> Array:
    fields = _spark_fields(column)
    is_dense = _integers(fields["type"], null=0) == 1
    return np.where(is_dense, _lengths(fields["values"]), _integers(fields["size"], null=0))


def _spark_rows(column: pa.StructArray, d: int, place: Place) -> Rows:
    """Read Spark ML vectors, where each row is dense (type 1) or sparse (type 0)."""
    fields = _spark_fields(column)
    is_dense = _integers(fields["type"], null=0) == 1
    values, lengths = _floats(fields["values"].flatten()), _lengths(fields["values"])
    if is_dense.all():
        return values.reshape(-1, d)
    if (wrong := np.flatnonzero(_lengths(fields["indices"]) != np.where(is_dense, 0, lengths))).size:
        raise InputError(f"{place.after(wrong[0])}: the vector's indices and values differ in number")
    indptr = offsets(lengths)
    indices = np.arange(len(values)) - np.repeat(indptr[:-1], lengths)  # right for the dense rows
    indices[np.repeat(~is_dense, lengths)] = _integers(fields["indices"].flatten(), null=-1)
    if column.null_count:  # a null row gets one NaN, which marks it as missing
        nulls = _nulls(column)
        starts, indptr = indptr[:-1][nulls], offsets(lengths + nulls)
        values, indices = np.insert(values, starts, np.nan), np.insert(indices, starts, 0)
    return csr(values, indices, indptr, d)


def _kept(table: pa.RecordBatch, schema: pa.Schema, place: Place) -> pa.Table:
    columns = []
    for field in schema:
        column = table.column(field.name)
        try:
            columns.append(column if column.type == field.type else _converted(column, field.type))
        except pa.ArrowException:
            raise _wrong_type(field.name, column.type, str(field.type), place) from None
    return pa.Table.from_arrays(columns, schema=schema)


def _converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_dictionary(column.type):  # decoding picks rows, so the values are converted first
        return _converted(column.dictionary, kind).take(column.indices)
    return column.cast(kind)


def _wrong_type(name: str, kind: pa.DataType, expected: str, place: Place) -> InputError:
    return InputError(f"column {name!r} of {place.name} holds {kind}, but the data before it has {expected}")
