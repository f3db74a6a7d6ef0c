"""Arrays in memory, and the segment that all Python objects build on. Rows reach the tasks as payloads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

import numpy as np

from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch, csr, matrix_shape, row_ranges, slice_rows
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.matching import column_labels, column_order, first_schema, in_order, is_xarray
from lpclust_dask.sources.source import Source, assemble
from lpclust_dask.sources.source_ids import values_source_id
from lpclust_dask.store.access import one_line

if TYPE_CHECKING:
    from scipy.sparse import sparray

NAME = "the array"


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


Given = TypeVar("Given")
Data = TypeVar("Data", bound=Shaped)  # some rows of an array, a frame or a table


@dataclass(frozen=True)
class ArraySegment(Generic[Data]):
    """A run of rows. Its payload is the rows, or a pair of the rows and their weights."""

    number: int
    place: Place
    nbytes: int
    schema: Schema

    identity = None

    def read(self, payload: Data | tuple[Data, object]) -> Iterator[tuple[int, RawBatch]]:
        data, weights = _unpack(payload)
        n = data.shape[0]
        if n:
            batch = self.convert(data)
            if weights is not None:
                batch = batch._replace(weights=as_weights(weights, n))
            yield values_source_id(self.number, batch.rows.shape, batch.rows), batch

    def count(self, payload: Data | tuple[Data, object]) -> int:
        data, _ = _unpack(payload)
        return data.shape[0]

    def convert(self, data: Data) -> RawBatch:
        rows = as_rows(data, self.place.name)
        self.schema.require_width(rows.shape[1], self.place.name)
        return RawBatch(self.place, rows)


def plan_array(data: object, options: ReadOptions, row_weights: object) -> Source:
    rows = as_rows(data, NAME)
    names = tuple(map(str, column_labels(data))) if is_xarray(data) else None
    schema = replace(first_schema(rows.shape[1], names, options.fitted), sparse=is_sparse(rows))
    rows = in_order(rows, column_order(schema, rows.shape[1], names, NAME, allow_others=True))
    schema.check_width(NAME)
    # Values count as four bytes whatever their type, so that equal values get equal row ids.
    ranges = list(row_ranges(rows, options.piece_bytes // 4)) or [(0, 0)]
    slices = [slice_rows(rows, start, stop) for start, stop in ranges]
    segments: list[ArraySegment[Rows]] = [
        ArraySegment(number, Place(NAME, start), nbytes(slices[number]), schema)
        for number, (start, _) in enumerate(ranges)
    ]
    return assemble_slices(segments, slices, options, row_weights)


def assemble_slices(
    segments: Sequence[ArraySegment[Data]], slices: list[Data], options: ReadOptions, weights: object
) -> Source:
    """Make one piece of each slice of data in memory."""
    payloads: Sequence[object] = slices
    if weights is not None:
        lengths = [rows.shape[0] for rows in slices]
        payloads = list(zip(slices, split_weights(weights, lengths), strict=True))
    source = assemble(segments, segments[0].schema, options)
    pieces = [replace(source.pieces[0], segments=(segment,)) for segment in segments]
    return replace(source, pieces=pieces, payloads=payloads)


def is_lazy(data: object) -> bool:
    return hasattr(data, "to_delayed")


def speaks_arrow(data: object) -> bool:
    """Whether this is a table, a stream or a column of lists. A column of numbers is an array."""
    if hasattr(data, "iloc") or is_xarray(data):  # xarray's table would have a row for each value
        return False
    signs = "__arrow_c_stream__", "__arrow_c_array__", "iterchunks"  # pyarrow 15's columns have only the last
    if not any(hasattr(type(data), sign) for sign in signs):
        return False
    is_column = hasattr(type(data), "slice") and not hasattr(type(data), "columns")
    if is_column and hasattr(data, "__len__") and hasattr(data, "__getitem__") and len(data):
        return np.asarray(data[:1]).dtype.kind not in "biuf"
    return True


def as_rows(data: object, name: str) -> Rows:
    """Return a matrix of numbers, dense or CSR, without a copy where possible."""
    if is_sparse(data):
        return _as_csr(data, name)
    values = _as_numbers(data, name)
    return values.reshape(matrix_shape(values.shape, values.dtype, name))


def as_weights(weights: object, n: int) -> Array:
    values = _as_numbers(weights, "the array of weights")
    if values.shape != (n,) or values.dtype.kind not in "biuf":
        raise InputError(
            f"weights must be one number for each of {n:,} rows; got shape {values.shape} of {values.dtype}"
        )
    return values


def split_weights(weights: object, lengths: Sequence[int]) -> list[Array]:
    return np.split(as_weights(weights, sum(lengths)), np.cumsum(lengths)[:-1])


def unmasked(data: Given) -> Given | Array | list[object]:
    """Put NaN where a value is masked, in an array or in a list of rows. NumPy would drop the masks."""
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(data), np.nan, data.data)
    if isinstance(data, np.ndarray) and (data.dtype != object or data.ndim != 1):
        return data
    if not isinstance(data, list | tuple | np.ndarray):
        return data
    if any(isinstance(row, np.ma.MaskedArray) for row in data):
        return [unmasked(row) for row in data]
    return data


def _as_numbers(data: object, name: str) -> Array:
    try:
        values = np.asarray(unmasked(data))
        if values.dtype == object and not values.ndim:
            raise TypeError(
                f"it is a {type(data).__name__}; pass a path, an array, or a data frame that is computed"
            )
        return values.astype(np.float64) if values.dtype == object else values
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not a table of numbers: {one_line(error)}") from None


def is_sparse(data: object) -> bool:
    return hasattr(data, "nnz")


def _as_csr(data: sparray, name: str) -> Rows:
    """Accept SciPy's formats and those of the `sparse` package, which Dask arrays often hold."""
    shape = matrix_shape(data.shape, data.dtype, name)
    Schema(shape[1], sparse=True).check_width(name)
    try:
        data = data if data.ndim == 2 else data.reshape(shape)
        data = data.to_scipy_sparse() if hasattr(data, "to_scipy_sparse") else data
        if data.format in ("csc", "bsr"):  # SciPy's conversion trusts the indices
            data = data.copy()
            data.check_format(full_check=True)
        data = data.tocsr()
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {one_line(error)}") from None
    check_pointers(data.indptr, 0, min(len(data.data), len(data.indices)), name)
    return csr(data.data, data.indices, data.indptr, shape[1])


def check_pointers(indptr: Array, first: int, entries: int, name: str) -> None:
    if indptr[0] != first or indptr[-1] > entries or (indptr[1:] < indptr[:-1]).any():
        raise InputError(f"{name} is not a valid sparse matrix: its row pointers are out of order or range")


def _unpack(payload: Data | tuple[Data, object]) -> tuple[Data, object]:
    return payload if isinstance(payload, tuple) else (payload, None)
