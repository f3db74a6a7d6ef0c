"""Columns that hold a whole row in each cell: lists, Spark ML vectors, and vectors written as text."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.compat import LIST_VIEW_CLASSES, TEXT_VIEWS
from lpclust_dask.errors import InputError
from lpclust_dask.schema import written
from lpclust_dask.schema.batches import Place, csr, offsets
from lpclust_dask.schema.buffers import (
    floats,
    integers,
    is_number,
    list_lengths,
    null_mask,
    plain,
    plain_type,
    wrong_type,
)

_SPARK_FIELDS = {"type", "size", "indices", "values"}
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, *LIST_VIEW_CLASSES
_NOWHERE = Place("the data")


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), *TEXT_VIEWS)


def is_spark_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and {field.name for field in kind} == _SPARK_FIELDS


def depth(kind: pa.DataType) -> int:
    """Return how many lists lie around the numbers of this type, or 0 if it is no list of numbers."""
    levels = 0
    kind = plain_type(kind)
    while is_list(kind):
        kind = plain_type(kind.value_type)
        levels += 1
    return levels if is_number(kind) or pa.types.is_null(kind) else 0


def declared_width(kind: pa.DataType) -> int | None:
    return getattr(plain_type(kind), "list_size", None) if depth(kind) == 1 else None


def first_width(columns: Iterable[pa.Array], name: str = "", place: Place = _NOWHERE) -> int | None:
    """Return the length of the first vector that is neither null nor empty."""
    for column in columns:
        widths = _widths(_flat(column, name, place))
        if widths.any():
            return int(widths[np.flatnonzero(widths)[0]])
        place = place.after(len(column))
    return None


def to_rows(column: pa.Array, name: str, d: int, place: Place) -> Rows:
    """Return a row for each cell. That of a null cell has NaN."""
    if column.null_count == len(column) and not is_spark_vector(column.type):
        return np.broadcast_to(np.float32("nan"), (len(column), d))
    column = _flat(column, name, place)
    widths = _widths(column)
    nulls = null_mask(column)
    wrong = np.flatnonzero((widths != d) & ~nulls)
    if wrong.size:
        raise InputError(
            f"{place.after(wrong[0])}, column {name!r}: the vector has length {widths[wrong[0]]:,}, "
            f"but the first has {d:,}; all must be equally long"
        )
    if is_spark_vector(column.type):
        return _spark_rows(column, d, place)
    present = floats(column.flatten()).reshape(-1, d)
    if not column.null_count:
        return present
    rows = np.full((len(column), d), np.nan, present.dtype)
    rows[~nulls] = present
    return rows


def _flat(column: pa.Array, name: str, place: Place) -> pa.Array:
    """Return the column as flat lists of numbers, or as Spark's vectors."""
    column = plain(column)
    if pa.types.is_null(column.type):
        return pa.nulls(len(column), pa.list_(pa.float32()))
    if is_text(column.type):
        return written.parse_column(column, name, place)
    if not depth(column.type) and not is_spark_vector(column.type):
        raise wrong_type(name, column.type, "vectors", place)
    while depth(column.type) > 1:
        counts = list_lengths(column)
        several = np.flatnonzero(counts > 1)
        if several.size:
            raise InputError(
                f"{place.after(several[0])}, column {name!r}: nested lists hold {counts[several[0]]:,} "
                "vectors in one row; flatten or average them, or give each a row"
            )
        column = plain(column.flatten())
        if not counts.all():
            column = column.take(pa.array(np.cumsum(counts) - 1, mask=counts == 0))
    return column


def _widths(column: pa.Array) -> Array:
    if not is_spark_vector(column.type):
        return list_lengths(column)
    fields = _spark_fields(column)
    is_dense = integers(fields["type"], null=0) == 1
    return np.where(is_dense, list_lengths(fields["values"]), integers(fields["size"], null=0))


def _spark_fields(column: pa.StructArray) -> dict[str, pa.Array]:
    return {field.name: child for field, child in zip(column.type, column.flatten(), strict=True)}


def _spark_rows(column: pa.StructArray, d: int, place: Place) -> Rows:
    """Read Spark ML vectors, where each row is dense (type 1) or sparse (type 0)."""
    fields = _spark_fields(column)
    is_dense = integers(fields["type"], null=0) == 1
    values = floats(fields["values"].flatten())
    lengths = list_lengths(fields["values"])
    if is_dense.all():
        return values.reshape(-1, d)
    expected_indices = np.where(is_dense, 0, lengths)
    wrong = np.flatnonzero(list_lengths(fields["indices"]) != expected_indices)
    if wrong.size:
        raise InputError(f"{place.after(wrong[0])}: the vector's indices and values differ in number")
    indptr = offsets(lengths)
    indices = np.arange(len(values)) - np.repeat(indptr[:-1], lengths)  # right for the dense rows
    indices[np.repeat(~is_dense, lengths)] = integers(fields["indices"].flatten(), null=-1)
    if column.null_count:  # a null row gets one NaN, which marks it as missing
        nulls = null_mask(column)
        starts = indptr[:-1][nulls]
        indptr = offsets(lengths + nulls)
        values = np.insert(values, starts, np.nan)
        indices = np.insert(indices, starts, 0)
    return csr(values, indices, indptr, d)
