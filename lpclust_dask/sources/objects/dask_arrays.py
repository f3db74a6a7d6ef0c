"""Dask arrays. Their chunks reach the tasks as payloads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from dask.delayed import Delayed, delayed

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, matrix_shape
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.objects.arrays import (
    NAME,
    ArraySegment,
    Data,
    as_rows,
    is_lazy,
    is_sparse,
    split_weights,
)
from lpclust_dask.sources.source import Source, assemble

if TYPE_CHECKING:
    import dask.array as da
    import dask.dataframe as dd


def plan_dask_array(data: object, options: ReadOptions, row_weights: object) -> Source:
    if not _is_dask_array(data):
        raise InputError(
            f"cannot read a Dask {type(data).__name__}; convert it to a Dask array or data frame"
        )
    _, d = matrix_shape(data.shape, data.dtype, NAME)
    if math.isnan(d):
        raise InputError(
            "the Dask array's number of columns is unknown; call compute_chunk_sizes() on it first"
        )
    schema = Schema(int(d), sparse=is_sparse(data._meta))
    schema.check_width(NAME)
    grid = data.to_delayed().reshape(data.numblocks[0], -1)
    chunks = [row[0] if len(row) == 1 else delayed(_side_by_side, pure=True)(*row) for row in grid]
    row_bytes = data.dtype.itemsize * (min(schema.d, 1024) if schema.sparse else schema.d)  # sparse: a guess
    segments: list[ArraySegment[Rows]] = []
    start = 0
    for number, length in enumerate(data.chunks[0]):
        place = Place(f"chunk {number} of {NAME}") if math.isnan(start) else Place(NAME, int(start))
        size = options.piece_bytes if math.isnan(length) else int(length) * row_bytes
        segments.append(ArraySegment(number, place, size, schema))
        start += length
    return assemble_lazy(segments, chunks, data.chunks[0], options, row_weights)


def assemble_lazy(
    segments: Sequence[ArraySegment[Data]],
    chunks: list[Delayed],
    lengths: Sequence[float],
    options: ReadOptions,
    weights: object,
) -> Source:
    """Pack the delayed chunks of a Dask collection into pieces. A length that is not known is NaN."""
    if weights is not None:
        pair = delayed(_pair, pure=True)
        chunk_weights = _chunk_weights(weights, lengths)
        chunks = [pair(chunk, own) for chunk, own in zip(chunks, chunk_weights, strict=True)]
    return assemble(segments, segments[0].schema, options, chunks)


def _is_dask_array(data: object) -> TypeGuard[da.Array]:
    return is_lazy(data) and hasattr(data, "chunks")


def _is_dask_column(data: object) -> TypeGuard[da.Array | dd.Series]:
    return is_lazy(data) and getattr(data, "ndim", None) == 1


def _side_by_side(*chunks: object) -> Rows:
    matrices = [as_rows(chunk, NAME) for chunk in chunks]
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.hstack(matrices)
    from scipy import sparse  # slow to import, and dense data does without

    return sparse.hstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")


def _pair(data: Data, weights: object) -> tuple[Data, object]:
    return data, weights


def _chunk_weights(weights: object, lengths: Sequence[float]) -> Sequence[Array | Delayed]:
    if not math.isnan(sum(lengths)):
        known = [int(length) for length in lengths]
        if not is_lazy(weights):
            return split_weights(weights, known)
        if _is_dask_array(weights) and weights.shape == (sum(known),):
            weights = weights.rechunk((tuple(known),))
    if not _is_dask_column(weights) or weights.npartitions != len(lengths):
        raise InputError(
            "the weights must be a Dask array with one number for each row, chunked like the data"
        )
    return list(weights.to_delayed())
