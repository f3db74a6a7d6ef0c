"""HDF5, and AnnData's .h5ad with its sparse matrices. Tasks share a file by rows."""

from __future__ import annotations

import gc
import io
import posixpath
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import (
    BLOCK_VALUES,
    Batch,
    Layout,
    Part,
    Place,
    csr,
    even_ranges,
    listed,
    matrix_shape,
    sparse_ranges,
)
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.npz import MAX_LOADED_BYTES
from lpclust_dask.sources.formats.reader import Reader, damaged
from lpclust_dask.sources.formats.zarr_store import MAX_SLAB_BYTES
from lpclust_dask.sources.objects.arrays import as_rows, check_pointers
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.access import one_line
from lpclust_dask.store.files import OpenFile

BUFFER_BYTES = 64 << 10  # the library reads its index a few bytes at a time


@dataclass(frozen=True)
class Hdf5Reader(Reader):
    """The layout's `vector` is the name of the dataset."""

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return head.startswith(BINARY_STARTS["hdf5"])

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        replace(options, columns=()).refuse_column_names(file.name)
        with _open(file) as root:
            key = _choose(root, options, file.name)
            matrix = Matrix(root, key, file.name)
        note = f"Using the dataset {listed([key])} ({matrix.d:,} numbers a row)."
        layout = Layout(matrix.d, None, key, matrix.form != "dense", (note,))
        return cls(options, layout) if matrix.n or or_empty else None

    def can_share(self, file: OpenFile) -> bool:
        with _open(file) as root:
            return Matrix(root, str(self.layout.vector), file.name).form != "csc"

    def count(self, file: OpenFile, part: Part) -> int:
        with _open(file) as root:
            start, stop = Matrix(root, str(self.layout.vector), file.name).share(part)
        return stop - start

    def batches(self, file: OpenFile, part: Part) -> Iterator[Batch]:
        with _open(file) as root:
            matrix = Matrix(root, str(self.layout.vector), file.name)
            start, stop = matrix.share(part)
            if start == stop:
                return
            self.layout.require_width(matrix.d, file.name)
            if matrix.form != "dense" and not self.layout.sparse:
                raise InputError(f"{file.name} is sparse, but the first file is dense; save them all alike")
            for rows in matrix.rows(start, stop):
                yield Batch(Place(file.name, start), rows)
                start += rows.shape[0]


class Matrix:
    """A dataset, or a group that holds the three arrays of a sparse matrix."""

    def __init__(self, root: Any, key: str, source: str) -> None:
        self._name = f"{key!r} in {source}"
        for path in accumulate(key.split("/"), posixpath.join):  # the library would follow it into this file
            if hasattr(root.get(path, getlink=True), "filename"):
                raise InputError(f"{self._name} is a link to another file; name that instead")
        self._node = root.get(key)
        self.form = _form(self._node)
        if self.form is None:
            raise InputError(f"{source} has no array {key!r}; it has {listed(_arrays(root))}")
        self._values = self._array(self._node if self.form == "dense" else self._node.get("data"))
        attributes = self._node.attrs
        stated = attributes.get("shape", attributes.get("h5sparse_shape", ()))
        shape = self._values.shape if self.form == "dense" else [int(length) for length in stated]
        self.n, self.d = matrix_shape(shape or (), self._values.dtype, self._name)
        if self.n < 0:
            raise damaged(self._name, "its shape is negative")
        # Whole chunks, so that none is decoded twice, unless a row of them would not fit in memory.
        height = self._values.chunks[0] if self.form == "dense" and self._values.chunks else 1
        self._height = max(min(height, MAX_SLAB_BYTES // (max(self.d, 1) * self._values.dtype.itemsize)), 1)

    def share(self, part: Part) -> tuple[int, int]:
        if self.form == "csc":
            return 0, 0 if part.index else self.n
        low, high = part.of(-(-self.n // self._height))
        return min(low * self._height, self.n), min(high * self._height, self.n)

    def rows(self, start: int, stop: int) -> Iterator[Rows]:
        if self.form == "dense":
            step = self._height * max(BLOCK_VALUES // (self._height * self.d), 1)
            return (
                self._values[low:high].reshape(-1, self.d) for low, high in even_ranges(start, stop, step)
            )
        indices, indptr = (self._array(self._node.get(key)) for key in ("indices", "indptr"))
        fits = (
            indptr.shape == ((self.n if self.form == "csr" else self.d) + 1,)
            and indices.shape == self._values.shape
        )
        if not fits or indices.ndim != 1 or indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise damaged(self._name, "its arrays do not fit its shape")
        return self._csr(indices, indptr, start, stop) if self.form == "csr" else self._csc(indices, indptr)

    def _csr(self, indices: Any, indptr: Any, start: int, stop: int) -> Iterator[Rows]:
        for first, last in even_ranges(start, stop, BLOCK_VALUES):
            pointers = indptr[first : last + 1].astype(np.int64)
            check_pointers(pointers, max(pointers[0], 0) if first else 0, indices.size, self._name)
            for low, high in sparse_ranges(pointers, BLOCK_VALUES):
                entries = slice(pointers[low], pointers[high])
                yield csr(
                    self._values[entries], indices[entries], pointers[low : high + 1] - pointers[low], self.d
                )

    def _csc(self, indices: Any, indptr: Any) -> Iterator[Rows]:
        from scipy import sparse

        if max(self._values.nbytes, indices.nbytes, 8 * self.n) > MAX_LOADED_BYTES:
            raise InputError(f"{self._name} is stored by column, and too large to load whole; save it as CSR")
        yield as_rows(
            sparse.csc_array((self._values[:], indices[:], indptr[:]), (self.n, self.d)), self._name
        )

    def _array(self, node: Any) -> Any:
        if _form(node) != "dense":
            raise damaged(self._name, "one of its arrays is absent")
        if node.is_virtual or node.external:  # the library would give zeros for what it cannot find
            raise InputError(f"{self._name} is stored in other files; name those instead")
        return node


class _GarbagePause:
    """Keeps the garbage collector out of fsspec's thread while any remote file is open.

    h5py holds a global lock while it waits for that thread's bytes, and freeing one of its objects takes
    the same lock. So a collection that starts there would never end.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._was_on = threading.RLock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._was_on = gc.isenabled()
                gc.disable()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        gc.collect(0)  # here it is safe, and files whose reading overlaps leave no garbage to pile up
        with self._lock:
            self._users -= 1
            if not self._users and self._was_on:
                gc.enable()


_garbage_pause = _GarbagePause()


@contextmanager
def _open(file: OpenFile) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", file.name)
    try:
        with (
            _garbage_pause if file.remote else nullcontext(),
            h5py.File(io.BufferedReader(file.stream(), BUFFER_BYTES), "r") as root,
        ):
            yield root
    except (KeyError, OverflowError, RuntimeError, TypeError) as error:  # as h5py reports some damage
        raise damaged(file.name, one_line(error)) from error


def _form(node: Any) -> str | None:
    if node is None:
        return None
    if hasattr(node, "shape"):
        return "dense"
    stated = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format"))
    stated = stated.decode(errors="replace") if isinstance(stated, bytes) else str(stated)
    return stated[:3] if stated.removesuffix("_matrix") in ("csr", "csc") else None


def _arrays(root: Any) -> list[str]:
    """Return the names of what could be the points: the matrices, or if there are none the lists."""
    matrices, lists = [], []

    def visit(key: str, node: Any) -> None:
        if not (form := _form(node)) or _form(node.parent):
            return
        if form != "dense" or (node.ndim > 1 and node.dtype.kind not in "OS") or node.dtype.names:
            matrices.append(key)
        elif node.ndim == 1 and (node.dtype.metadata or {}).get("vlen") not in (None, str, bytes):
            matrices.append(key)  # vectors of any length, which cannot be read but must not be overlooked
        elif node.ndim == 1 and node.dtype.kind in "biuf":
            lists.append(key)

    root.visititems(visit)
    return matrices or lists


def _choose(root: Any, options: ReadOptions, source: str) -> str:
    if len(options.columns) == 1:
        return options.columns[0].strip("/")
    if any("pandas_type" in group.attrs for group in root.values() if group is not None):
        raise InputError(f"{source} is a pandas store, which is not supported; save the frame as Parquet")
    is_anndata = "obs" in root or "anndata" in str(root.attrs.get("encoding-type"))
    if is_anndata and "X" in root and not options.columns:
        return "X"
    keys = _arrays(root)
    if len(keys) != 1 or options.columns:
        raise InputError(f"{source} holds the arrays {listed(keys) or '(none)'}; name one with --columns")
    return keys[0]
