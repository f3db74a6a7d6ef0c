"""NumPy's .npy, read by byte range. Only the header is parsed, so nothing is ever unpickled."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import BATCH_VALUES, Place, RawBatch, even_ranges, matrix_shape
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.reader import Reader, damaged
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.access import shown
from lpclust_dask.store.files import OpenFile, StoredFile

COLUMN_MAJOR_VALUES = 16 * BATCH_VALUES  # each column of a slab is a separate read, so slabs are larger
_WIDEST_EMBEDDING = 1 << 14


class Header(NamedTuple):
    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype
    start: int  # of the values, in bytes


def read_header(stream: IO[bytes], size: int, name: str) -> Header:
    """Read the header of an array that takes `size` bytes in all, and check that the two agree."""
    major, _ = npy_format.read_magic(stream)
    read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    try:
        shape, column_major, dtype = read(stream)
    except (SyntaxError, TokenError, TypeError, IndexError, RecursionError):
        raise damaged(name, "its header cannot be read") from None
    start = stream.tell()
    expected = start + math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or (expected != size and not dtype.hasobject):
        raise damaged(name, f"shape {shape} takes {expected:,} bytes, but there are {size:,}")
    return Header(shape, column_major and len(shape) > 1, dtype, start)


@dataclass(frozen=True)
class NpyReader(Reader):
    has_one_axis: bool
    is_unit_vector: bool  # as an embedding is, and a column hardly ever

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return head.startswith(BINARY_STARTS["npy"])

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        options.refuse_column_names(file.name)
        header, n, d = _describe(file)
        if not n and not or_empty:
            return None
        has_one_axis = len(header.shape) == 1 and n > 1
        if has_one_axis and not options.format and options.fitted and options.fitted.d == n:
            return NpyRowReader(options, Schema(n))
        is_unit_vector = has_one_axis and n <= _WIDEST_EMBEDDING and _has_length_one(_row(file))
        return cls(options, Schema(d), has_one_axis, is_unit_vector)

    def refuse_misreading(self, files: Sequence[StoredFile]) -> None:
        are_equally_long = len({file.size for file in files}) == 1
        if self.has_one_axis and are_equally_long and (len(files) > 1 or self.is_unit_vector):
            raise InputError(
                f"{shown(files[0].url)} has one axis, so each file could be one row, such as an embedding, "
                'or a part of one column; pass `format="npy-rows"` for rows, or `format="npy"` for a column',
                options={"format": "npy-rows"},
            )

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        start, stop = segment.bounds(_describe(file)[1])
        return stop - start

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        header, n, d = _describe(file)
        if n:
            self.schema.require_width(d, file.name)

        def values(start: int, stop: int) -> np.ndarray:
            size = header.dtype.itemsize
            return np.frombuffer(
                file.read(header.start + start * size, header.start + stop * size), header.dtype
            )

        first, last = segment.bounds(n)
        if not header.column_major:
            row_bytes = d * header.dtype.itemsize
            file.expect([(header.start + first * row_bytes, header.start + last * row_bytes)])
        slab = COLUMN_MAJOR_VALUES if header.column_major else BATCH_VALUES
        for start, stop in even_ranges(first, last, slab // self.schema.d):
            if not header.column_major:
                rows = values(start * d, stop * d).reshape(-1, d)
            elif stop - start == n:
                rows = values(0, n * d).reshape(d, n).T
            else:
                rows = np.array([values(column * n + start, column * n + stop) for column in range(d)]).T
            yield RawBatch(Place(file.name, start), rows)


@dataclass(frozen=True)
class NpyRowReader(Reader):
    """Files that each hold one row. The column `file` has their names."""

    splits = False

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        others = replace(options, keep=(), id=None) if options.keep == ("file",) else options
        others.refuse_column_names(file.name)
        kept = tuple((name, "string") for name in options.keep)
        return cls(options, Schema(_row(file).shape[1], kept=kept, shown=options.keep))

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return 1

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        import pyarrow as pa  # slow to import, and other arrays do without

        row = _row(file)
        self.schema.require_width(row.shape[1], file.name)
        kept = pa.table({"file": [file.name]}) if self.options.keep else None
        yield RawBatch(Place(file.name), row, kept=kept)


def _row(file: OpenFile) -> np.ndarray:
    header, n, d = _describe(file)
    if len(header.shape) > 1 and n > 1 and d > 1:
        raise InputError(
            f"{file.name} has shape {header.shape}, which is not one row; "
            'use `format="npy"` for files of many rows'
        )
    return np.frombuffer(file.read(header.start, file.size), header.dtype).reshape(1, -1)


def _has_length_one(row: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.count_nonzero(row) > 2 and abs(np.linalg.norm(row.astype(float)) - 1) < 1e-3)


def _describe(file: OpenFile) -> tuple[Header, int, int]:
    header = read_header(file.stream(), file.size, file.name)
    n, d = matrix_shape(header.shape, header.dtype, file.name)
    return header, n, d
