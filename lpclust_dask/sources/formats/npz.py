"""Archives from numpy.savez and scipy.sparse.save_npz. They are compressed, so one task streams each."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from zipfile import ZipFile

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import (
    BATCH_VALUES,
    Place,
    RawBatch,
    csr,
    even_ranges,
    listed,
    matrix_shape,
    sparse_ranges,
)
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.formats.npy import read_header
from lpclust_dask.sources.formats.reader import Reader, damaged
from lpclust_dask.sources.formats.text import open_member
from lpclust_dask.sources.objects.arrays import as_rows, check_pointers
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.files import OpenFile

MAX_LOADED_BYTES = 1 << 30  # for arrays that are not stored row by row, and so cannot be streamed


@dataclass(frozen=True)
class NpzReader(Reader):
    splits = False

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return re.match(rb"(?s)PK\x03\x04.{26}[^\0]+\.npy", head) is not None

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        replace(options, columns=()).refuse_column_names(file.name)
        archive = Archive(file, options)
        return cls(options, Schema(archive.d, sparse=archive.sparse)) if archive.n or or_empty else None

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return Archive(file, self.options).n

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        archive = Archive(file, self.options)
        place = Place(file.name)
        if not archive.n:
            return
        self.schema.require_width(archive.d, file.name)
        if archive.sparse and not self.schema.sparse:
            raise InputError(f"{file.name} is sparse, but the first file is dense; save them all alike")
        for rows in archive.sparse_rows() if archive.sparse else archive.dense_rows():
            yield RawBatch(place, rows)
            place = place.after(rows.shape[0])


class Member:
    """One array of an archive, read from front to back."""

    def __init__(self, archive: ZipFile, key: str, name: str) -> None:
        if f"{key}.npy" not in archive.namelist():
            raise InputError(f"{name} has no array {key!r}")
        info = archive.getinfo(f"{key}.npy")
        self._stream = open_member(archive, info)
        self._name = name
        self.shape, self.column_major, self.dtype, _ = read_header(self._stream, info.file_size, name)
        self.size = math.prod(self.shape)

    def take(self, count: int) -> Array:
        if count * self.dtype.itemsize > MAX_LOADED_BYTES:
            raise InputError(f"{self._name} is too large to load whole; save it in row order (C or CSR)")
        return np.frombuffer(self._stream.read(count * self.dtype.itemsize), self.dtype, count)

    def take_all(self) -> Array:
        return self.take(self.size)


class Archive:
    """The matrix in an archive: a sparse one, the only array, or the array named by `columns`."""

    def __init__(self, file: OpenFile, options: ReadOptions) -> None:
        self._zip = ZipFile(file.stream())
        self._name = file.name
        keys = [name.removesuffix(".npy") for name in self._zip.namelist()]
        self.sparse = {"format", "shape", "data"} <= set(keys)
        if self.sparse:
            options.refuse_column_names(file.name)
            self._values = self._member("data")
            shape = self._integers("shape").take_all().tolist()
        else:
            chosen = options.columns or keys
            if len(chosen) != 1:
                raise InputError(f"{file.name} holds the arrays {listed(keys)}; name one with `columns`")
            self._values = self._member(chosen[0])
            shape = self._values.shape
        self.n, self.d = matrix_shape(shape, self._values.dtype, file.name)
        if self.n < 0:
            raise damaged(file.name, "its shape is negative")

    def dense_rows(self) -> Iterator[Rows]:
        if self._values.column_major:
            yield self._values.take_all().reshape(self.d, self.n).T
            return
        for start, stop in even_ranges(0, self.n, BATCH_VALUES // self.d):
            yield self._values.take((stop - start) * self.d).reshape(-1, self.d)

    def sparse_rows(self) -> Iterator[Rows]:
        form = self._member("format").take(1).astype(str)[0]
        if form != "csr":
            yield self._load(form)
            return
        indptr = self._integers("indptr")
        indices = self._integers("indices")
        if indptr.size != self.n + 1 or indices.size != self._values.size:
            raise damaged(self._name, "its arrays do not fit its shape")
        pointers = indptr.take(1).astype(np.int64)
        check_pointers(pointers, 0, indices.size, self._name)
        for first, last in even_ranges(0, self.n, BATCH_VALUES):
            pointers = np.concatenate([pointers[-1:], indptr.take(last - first).astype(np.int64)])
            check_pointers(pointers, pointers[0], indices.size, self._name)
            for start, stop in sparse_ranges(pointers, BATCH_VALUES):
                local = pointers[start : stop + 1] - pointers[start]
                yield csr(self._values.take(int(local[-1])), indices.take(int(local[-1])), local, self.d)

    def _load(self, form: str) -> Rows:
        from scipy import sparse  # slow to import, and dense data does without

        if form not in ("csc", "coo") or 8 * self.n > MAX_LOADED_BYTES:
            raise InputError(f"{self._name} holds a {form!s} matrix that cannot be streamed; save it as CSR")
        values = self._values.take_all()
        shape = (self.n, self.d)
        if form == "csc":
            indices = self._integers("indices").take_all()
            indptr = self._integers("indptr").take_all()
            return as_rows(sparse.csc_array((values, indices, indptr), shape), self._name)
        coordinates = tuple(self._integers(key).take_all() for key in ("row", "col"))
        return as_rows(sparse.coo_array((values, coordinates), shape), self._name)

    def _member(self, key: str) -> Member:
        return Member(self._zip, key, self._name)

    def _integers(self, key: str) -> Member:
        member = self._member(key)
        if member.dtype.kind not in "iu":
            raise damaged(self._name, f"its array {key!r} does not hold integers")
        return member
