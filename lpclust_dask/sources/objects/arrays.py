"""Arrays that are in memory or on Dask. Their chunks reach the tasks as payloads."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import (
    Layout,
    Place,
    RawBatch,
    csr,
    matrix_shape,
    row_ranges,
    slice_rows,
)
from lpclust_dask.sources.dataset import Dataset, assemble
from lpclust_dask.sources.matching import column_labels, column_order, first_layout, in_order, is_xarray
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.source_ids import values_source_id
from lpclust_dask.store.access import one_line

NAME = "the array"


@dataclass(frozen=True)
class ArraySegment:
    """A run of rows. Its payload is the rows, or a pair of the rows and their weights."""

    number: int
    place: Place
    nbytes: int
    layout: Layout

    identity = None

    def read(self, payload: Any) -> Iterator[tuple[int, RawBatch]]:
        data, weights = _unpack(payload)
        n = data.shape[0]
        if n:
            batch = self.convert(data)
            if weights is not None:
                batch = batch._replace(weights=as_weights(weights, n))
            yield values_source_id(self.number, batch.rows.shape, batch.rows), batch

    def count(self, payload: Any) -> int:
        return _unpack(payload)[0].shape[0]

    def convert(self, data: Any) -> RawBatch:
        rows = as_rows(data, self.place.name)
        self.layout.require_width(rows.shape[1], self.place.name)
        return RawBatch(self.place, rows)


def plan_array(data: Any, options: ReadOptions, row_weights: Any) -> Dataset:
    options.refuse_column_names("an array")
    if is_lazy(data):
        return _plan_dask_array(data, options, row_weights)
    rows = as_rows(data, NAME)
    names = tuple(map(str, column_labels(data))) if is_xarray(data) else None
    layout = replace(first_layout(rows.shape[1], names, options.fitted), sparse=_is_sparse(rows))
    rows = in_order(rows, column_order(layout, rows.shape[1], names, NAME, allow_others=True))
    layout.check_width(NAME)
    # Values count as four bytes whatever their type, so that equal values get equal row ids.
    ranges = list(row_ranges(rows, options.piece_bytes // 4)) or [(0, 0)]
    slices = [slice_rows(rows, start, stop) for start, stop in ranges]
    chunks = [
        ArraySegment(number, Place(NAME, start), nbytes(part), layout)
        for number, ((start, _), part) in enumerate(zip(ranges, slices, strict=True))
    ]
    return assemble_slices(chunks, slices, options, row_weights)


def assemble_slices(
    chunks: Sequence[ArraySegment], slices: list[Any], options: ReadOptions, weights: Any
) -> Dataset:
    """Make one piece of each slice of data in memory."""
    if weights is not None:
        slices = list(zip(slices, _split_weights(weights, [part.shape[0] for part in slices]), strict=True))
    dataset = assemble(chunks, chunks[0].layout, options)
    pieces = [replace(dataset.pieces[0], segments=(chunk,)) for chunk in chunks]
    return replace(dataset, pieces=pieces, payloads=slices)


def assemble_lazy(
    chunks: Sequence[ArraySegment],
    parts: list[Any],
    lengths: Sequence[float],
    options: ReadOptions,
    weights: Any,
) -> Dataset:
    """Pack the delayed chunks of a Dask collection into pieces. A length that is not known is NaN."""
    from dask import delayed

    if weights is not None:
        pair = delayed(_pair, pure=True)
        parts = [pair(*both) for both in zip(parts, _lazy_weights(weights, lengths), strict=True)]
    return assemble(chunks, chunks[0].layout, options, parts)


def is_lazy(data: Any) -> bool:
    return hasattr(data, "to_delayed")


def speaks_arrow(data: Any) -> bool:
    """Whether this is a table, a stream or a column of lists. A column of numbers is an array."""
    if hasattr(data, "iloc") or is_xarray(data):  # xarray's table would have a row for each value
        return False
    if not any(hasattr(type(data), f"__arrow_c_{form}__") for form in ("stream", "array")):
        return False
    is_column = hasattr(type(data), "slice") and not hasattr(type(data), "columns")
    return not is_column or not len(data) or np.asarray(data[:1]).dtype.kind not in "biuf"


def as_rows(data: Any, name: str) -> Rows:
    """Return a matrix of numbers, dense or CSR, without a copy where possible."""
    if _is_sparse(data):
        return _as_csr(data, name)
    values = _as_numbers(data, name)
    return values.reshape(matrix_shape(values.shape, values.dtype, name))


def as_weights(weights: Any, n: int) -> Array:
    values = _as_numbers(weights, "the array of weights")
    if values.shape != (n,) or values.dtype.kind not in "biuf":
        raise InputError(
            f"weights must be one number for each of {n:,} rows; got shape {values.shape} of {values.dtype}"
        )
    return values


def unmasked(data: Any) -> Any:
    """Put NaN where a value is masked, in an array or in a list of rows. NumPy would drop the masks."""
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(data), np.nan, data.data)
    is_list = isinstance(data, list | tuple) or (
        isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    )
    if is_list and any(isinstance(row, np.ma.MaskedArray) for row in data):
        return [unmasked(row) for row in data]
    return data


def _as_numbers(data: Any, name: str) -> Array:
    try:
        values = np.asarray(unmasked(data))
        if values.dtype == object and not values.ndim:
            raise TypeError(
                f"it is a {type(data).__name__}; pass a path, an array, or a data frame that is computed"
            )
        return values.astype(np.float64) if values.dtype == object else values
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not a table of numbers: {one_line(error)}") from None


def _is_sparse(data: Any) -> bool:
    return hasattr(data, "nnz")


def _as_csr(data: Any, name: str) -> Rows:
    """Accept SciPy's formats and those of the `sparse` package, which Dask arrays often hold."""
    shape = matrix_shape(data.shape, data.dtype, name)
    Layout(shape[1], sparse=True).check_width(name)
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


def _plan_dask_array(data: Any, options: ReadOptions, row_weights: Any) -> Dataset:
    from dask import delayed

    if not hasattr(data, "chunks"):
        raise InputError(
            f"cannot read a Dask {type(data).__name__}; convert it to a Dask array or data frame"
        )
    _, d = matrix_shape(data.shape, data.dtype, NAME)
    if math.isnan(d):
        raise InputError(
            "the Dask array's number of columns is unknown; call compute_chunk_sizes() on it first"
        )
    layout = Layout(int(d), sparse=_is_sparse(data._meta))
    layout.check_width(NAME)
    grid = data.to_delayed().reshape(data.numblocks[0], -1)
    parts = [row[0] if len(row) == 1 else delayed(_side_by_side, pure=True)(*row) for row in grid]
    row_bytes = data.dtype.itemsize * (min(layout.d, 1024) if layout.sparse else layout.d)  # sparse: a guess
    chunks, start = [], 0
    for number, length in enumerate(data.chunks[0]):
        place = Place(f"chunk {number} of {NAME}") if math.isnan(start) else Place(NAME, int(start))
        size = options.piece_bytes if math.isnan(length) else int(length) * row_bytes
        chunks.append(ArraySegment(number, place, size, layout))
        start += length
    return assemble_lazy(chunks, parts, data.chunks[0], options, row_weights)


def _side_by_side(*blocks: Any) -> Rows:
    parts = [as_rows(block, NAME) for block in blocks]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    from scipy import sparse

    return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")


def _pair(data: Any, weights: Any) -> tuple[Any, Any]:
    return data, weights


def _unpack(payload: Any) -> tuple[Any, Any]:
    return payload if isinstance(payload, tuple) else (payload, None)


def _split_weights(weights: Any, lengths: Sequence[int]) -> list[Array]:
    return np.split(as_weights(weights, sum(lengths)), np.cumsum(lengths)[:-1])


def _lazy_weights(weights: Any, lengths: Sequence[Any]) -> list[Any]:
    """Return the weights of each chunk."""
    known = not math.isnan(sum(lengths))
    if known and not is_lazy(weights):
        return _split_weights(weights, lengths)
    if known and getattr(weights, "chunks", None) and weights.shape == (sum(lengths),):
        weights = weights.rechunk((tuple(lengths),))
    if not is_lazy(weights) or weights.ndim != 1 or weights.npartitions != len(lengths):
        raise InputError(
            "the weights must be a Dask array with one number for each row, chunked like the data"
        )
    return list(weights.to_delayed())
