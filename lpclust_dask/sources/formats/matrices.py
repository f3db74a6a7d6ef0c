"""A matrix in a hierarchy of arrays and groups, which is what HDF5 and Zarr both are."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import BATCH_VALUES, csr, even_ranges, matrix_shape, sparse_ranges
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.formats.npz import MAX_LOADED_BYTES
from lpclust_dask.sources.formats.packing import Packing
from lpclust_dask.sources.formats.reader import damaged
from lpclust_dask.sources.matching import Names, column_order
from lpclust_dask.sources.objects.arrays import as_rows, check_pointers

MAX_SLAB_BYTES = 256 << 20
EVERYTHING = slice(None)

Node: TypeAlias = Any  # an array or a group of h5py or zarr; only the file tells which, by way of `form_of`


class Hierarchy(Protocol):
    def node(self, path: str) -> Node | None:
        """Return what is at the path, if it is safe to read."""

    def read(self, array: Node, rows: slice) -> Array: ...

    def attributes(self, array: Node) -> Mapping[str, object]: ...

    def coordinate(self, path: str, array: Node) -> Node | None:
        """Return the array that labels the second axis, as xarray and NetCDF store it."""


def form_of(node: Node | None) -> str | None:
    """Return "dense", "csr" or "csc", or None for what is no matrix."""
    if node is None:
        return None
    if hasattr(node, "shape"):
        return "dense"
    stated = as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
    return stated[:3] if stated.removesuffix("_matrix") in ("csr", "csc") else None


def is_anndata(group: Node) -> bool:
    return "anndata" in as_text(group.attrs.get("encoding-type")) or "obs" in group


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Matrix:
    """An array, or a group that holds the three arrays of a sparse matrix."""

    def __init__(self, hierarchy: Hierarchy, path: str, node: Node, name: str) -> None:
        self._hierarchy = hierarchy
        self._path = path
        self._name = name
        self.form = form_of(node)
        self._values = node if self.form == "dense" else self._member("data")
        if self.form == "dense":
            shape = node.shape or ()
        else:
            shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape", ()))
        self.shape = tuple(map(int, shape))
        self.n, self.d = matrix_shape(self.shape, self._values.dtype, name)
        if self.n < 0:
            raise damaged(name, "its shape is negative")
        self._refuse_part_of_sparse()
        self._packing = Packing.of(hierarchy.attributes(self._values), name)

    @property
    def row_bytes(self) -> int:
        """On average, once decompressed."""
        if self.form == "dense":
            return max(self.d, 1) * self._values.dtype.itemsize
        return self._values.size * (self._values.dtype.itemsize + 4) // max(self.n, 1) + 8

    @property
    def height(self) -> int:
        """The rows that are read together: whole chunks, unless a row of them would not fit in memory."""
        if self.form == "csc":
            return max(self.n, 1)
        in_chunk = self._values.chunks[0] if self.form == "dense" and self._values.chunks else 1
        return max(min(in_chunk, MAX_SLAB_BYTES // self.row_bytes), 1)

    def stored_rows(self, start: int, stop: int) -> Iterator[Rows]:
        if self.form == "dense":
            step = self.height * max(BATCH_VALUES // (self.height * self.d), 1)
            slabs = (slice(low, high) for low, high in even_ranges(start, stop, step))
            return (self._hierarchy.read(self._values, slab).reshape(-1, self.d) for slab in slabs)
        indices = self._member("indices")
        indptr = self._member("indptr")
        pointers = (self.n if self.form == "csr" else self.d) + 1
        fits = indptr.shape == (pointers,) and indices.shape == self._values.shape
        if not fits or indices.ndim != 1 or indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise damaged(self._name, "its arrays do not fit its shape")
        return self._csr(indices, indptr, start, stop) if self.form == "csr" else self._csc(indices, indptr)

    def unpacked(self, stored: Rows) -> Rows:
        if isinstance(stored, np.ndarray):
            return self._packing.unpacked(stored)
        return csr(self._packing.unpacked(stored.data), stored.indices, stored.indptr, self.d)

    @cached_property
    def column_names(self) -> Names:
        """AnnData's variables or xarray's coordinates, if there is one for each column."""
        labels = self._variables() if len(self.shape) == 2 else None
        if labels is None and len(self.shape) == 2 and self.form == "dense":
            labels = self._coordinates()
        if labels is None or labels.shape != (self.d,):
            return None
        return tuple(map(as_text, labels.tolist()))

    def column_order(self, schema: Schema, options: ReadOptions) -> Array | None:
        """Check that the matrix fits the data before it. A fit may have used only some of its columns."""
        if self.form != "dense" and not schema.sparse:
            raise InputError(f"{self._name} is sparse, but the first file is dense; save them all alike")
        allow_others = options.fitted is not None
        return column_order(schema, self.d, self.column_names, self._name, allow_others)

    def _variables(self) -> Array | None:
        folder, name = posixpath.split(self._path)
        if posixpath.basename(folder) == "layers":
            folder = posixpath.dirname(folder)
        elif name != "X":
            return None
        table = self._hierarchy.node(posixpath.join(folder, "var"))
        if table is None:
            return None
        if form_of(table) == "dense":  # before AnnData 0.7, an array of records
            has_index = "index" in (table.dtype.names or ())
            return self._hierarchy.read(table, EVERYTHING)["index"] if has_index else None
        if "_index" not in table.attrs:
            return None
        return self._column(posixpath.join(folder, "var", as_text(table.attrs["_index"])))

    def _column(self, path: str) -> Array | None:
        """Read a column of an AnnData table, which is plain, nullable or categorical."""
        node = self._hierarchy.node(path)
        if node is None:
            return None
        if form_of(node) == "dense":
            return self._hierarchy.read(node, EVERYTHING)
        categories = self._column(f"{path}/categories")
        codes = self._column(f"{path}/codes")
        if categories is None or codes is None:
            return self._column(f"{path}/values")
        return categories.take(codes, mode="clip")

    def _coordinates(self) -> Array | None:
        array = self._hierarchy.coordinate(self._path, self._values)
        if array is None or form_of(array) != "dense" or array.shape != (self.d,):
            return None
        is_time = " since " in as_text(array.attrs.get("units"))  # counted from each file's own start
        return None if is_time else self._hierarchy.read(array, EVERYTHING)

    def _csr(self, indices: Node, indptr: Node, start: int, stop: int) -> Iterator[Rows]:
        read = self._hierarchy.read
        for first, last in even_ranges(start, stop, BATCH_VALUES):
            pointers = read(indptr, slice(first, last + 1)).astype(np.int64)
            check_pointers(pointers, max(pointers[0], 0) if first else 0, indices.size, self._name)
            for low, high in sparse_ranges(pointers, BATCH_VALUES):
                entries = slice(pointers[low], pointers[high])
                starts = pointers[low : high + 1] - pointers[low]
                yield csr(read(self._values, entries), read(indices, entries), starts, self.d)

    def _csc(self, indices: Node, indptr: Node) -> Iterator[Rows]:
        from scipy import sparse  # slow to import, and dense data does without

        if max(self._values.nbytes, indices.nbytes, 8 * self.n) > MAX_LOADED_BYTES:
            raise InputError(f"{self._name} is stored by column, and too large to load whole; save it as CSR")
        arrays = tuple(self._hierarchy.read(array, EVERYTHING) for array in (self._values, indices, indptr))
        try:
            matrix = sparse.csc_array(arrays, (self.n, self.d))
        except ValueError as error:
            raise damaged(self._name, str(error)) from None
        yield as_rows(matrix, self._name)

    def _member(self, name: str) -> Node:
        node = self._hierarchy.node(f"{self._path}/{name}")
        if form_of(node) != "dense":
            raise damaged(self._name, "one of its arrays is absent")
        return node

    def _refuse_part_of_sparse(self) -> None:
        folder, name = posixpath.split(self._path)
        may_be_part = len(self.shape) == 1 and name in ("data", "indices", "indptr")
        if may_be_part and folder and form_of(self._hierarchy.node(folder)) in ("csr", "csc"):
            raise InputError(f"{self._name} is one array of a sparse matrix; leave out the last /{name}")
