"""HDF5, and AnnData's .h5ad with its sparse matrices. Tasks share a file by rows."""

from __future__ import annotations

import io
import posixpath
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import accumulate

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch, ceil_div, listed
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.gc_pause import gc_paused
from lpclust_dask.sources.formats.matrices import Matrix, Node, as_text, form_of, is_anndata
from lpclust_dask.sources.formats.packing import ATTRIBUTES
from lpclust_dask.sources.formats.reader import Reader, damaged
from lpclust_dask.sources.matching import first_schema, in_order
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.access import one_line
from lpclust_dask.store.files import OpenFile

BUFFER_BYTES = 64 << 10  # the library reads its index a few bytes at a time


@dataclass(frozen=True)
class Hdf5Reader(Reader):
    """The schema's `vector` is the name of the dataset."""

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return head.startswith(BINARY_STARTS["hdf5"])

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        replace(options, columns=()).refuse_column_names(file.name)
        with gc_paused(file), _open(file) as hdf5:
            key = _choose(hdf5.root, options, file.name)
            matrix = hdf5.matrix(key)
            schema = first_schema(matrix.d, matrix.column_names, options.fitted)
        note = f"Using the dataset {listed([key])} ({schema.d:,} numbers a row)."
        schema = replace(schema, vector=key, sparse=matrix.form != "dense", notes=(note,))
        return cls(options, schema) if matrix.n or or_empty else None

    def can_share(self, file: OpenFile) -> bool:
        with gc_paused(file), _open(file) as hdf5:
            return hdf5.matrix(str(self.schema.vector)).form != "csc"

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        with gc_paused(file), _open(file) as hdf5:
            start, stop = _row_range(hdf5.matrix(str(self.schema.vector)), segment)
        return stop - start

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        """The collector is never paused across a yield, since a caller that fails does not come back."""
        with closing(self._batches(file, segment)) as unread:
            while True:
                with gc_paused(file):
                    batch = next(unread, None)
                if batch is None:
                    return
                yield batch

    def _batches(self, file: OpenFile, segment: SegmentPosition) -> Generator[RawBatch, None, None]:
        with _open(file) as hdf5:
            matrix = hdf5.matrix(str(self.schema.vector))
            start, stop = _row_range(matrix, segment)
            if start == stop:
                return
            order = matrix.column_order(self.schema, self.options)
            for stored in matrix.stored_rows(start, stop):
                yield RawBatch(Place(file.name, start), in_order(matrix.unpacked(stored), order))
                start += stored.shape[0]


def _row_range(matrix: Matrix, segment: SegmentPosition) -> tuple[int, int]:
    if matrix.form == "csc":
        return (0, matrix.n) if segment.index == 0 else (0, 0)
    low, high = segment.bounds(ceil_div(matrix.n, matrix.height))
    return min(low * matrix.height, matrix.n), min(high * matrix.height, matrix.n)


@dataclass(frozen=True)
class Hdf5File:
    """An open file, as the hierarchy that a matrix lives in."""

    root: Node
    name: str

    def matrix(self, key: str) -> Matrix:
        node = self.node(key)
        if form_of(node) is None:
            raise InputError(f"{self.name} has no array {key!r}; it has {listed(_arrays(self.root))}")
        return Matrix(self, key, node, f"{key!r} in {self.name}")

    def node(self, path: str) -> Node | None:
        for start in accumulate(path.split("/"), posixpath.join):
            if hasattr(self.root.get(start, getlink=True), "filename"):  # h5py would follow it into this file
                raise InputError(f"{path!r} in {self.name} is a link to another file; name that instead")
        node = self.root.get(path)
        if form_of(node) == "dense" and (node.is_virtual or node.external):  # what is absent would read as 0
            raise InputError(f"{path!r} in {self.name} is stored in other files; name those instead")
        return node

    def read(self, array: Node, rows: slice) -> Array:
        if _absent_filters(array):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        try:
            return array[rows]
        except OSError:
            if absent := _absent_filters(array):
                raise InputError(
                    f"{self.name} is compressed with the HDF5 filter {absent[0]}, whose plug-in is missing; "
                    "pip install hdf5plugin, which has the common ones, or set HDF5_PLUGIN_PATH"
                ) from None
            raise

    def attributes(self, array: Node) -> Mapping[str, object]:
        found = {name: array.attrs[name] for name in ATTRIBUTES if name in array.attrs}
        return {name: _plain(value) for name, value in found.items()}

    def coordinate(self, path: str, array: Node) -> Node | None:
        scales = array.dims[1].values()
        if not scales:
            return None
        is_bare = "not a netCDF variable" in as_text(scales[0].attrs.get("NAME"))
        return None if is_bare else scales[0]


def _plain(attribute: object) -> object:
    return as_text(attribute) if isinstance(attribute, bytes) else np.asarray(attribute).tolist()


def _absent_filters(array: Node) -> list[str]:
    from h5py import h5z  # an extra

    pipeline = array.id.get_create_plist()
    filters = [pipeline.get_filter(place) for place in range(pipeline.get_nfilters())]
    return [
        f"{number} ({as_text(name).partition(';')[0] or 'unnamed'})"
        for number, _, _, name in filters
        if not h5z.filter_avail(number)
    ]


@contextmanager
def _open(file: OpenFile) -> Iterator[Hdf5File]:
    h5py = require("h5py", "hdf5", f"reading {file.name}")
    try:
        with h5py.File(io.BufferedReader(file.stream(), BUFFER_BYTES), "r") as root:
            yield Hdf5File(root, file.name)
    except (KeyError, OverflowError, RuntimeError, TypeError) as error:  # as h5py reports some damage
        raise damaged(file.name, one_line(error)) from error


def _arrays(root: Node) -> list[str]:
    """Return the names of what could be the points: the matrices, or if there are none the lists."""
    matrices = []
    lists = []

    def visit(key: str, node: Node) -> None:
        form = form_of(node)
        if not form or form_of(node.parent):
            return
        if form != "dense" or (node.ndim > 1 and node.dtype.kind not in "OS") or node.dtype.names:
            matrices.append(key)
        elif node.ndim == 1 and (node.dtype.metadata or {}).get("vlen") not in (None, str, bytes):
            matrices.append(key)  # vectors of any length, which cannot be read but must not be overlooked
        elif node.ndim == 1 and node.dtype.kind in "biuf":
            lists.append(key)

    root.visititems(visit)
    return matrices or lists


def _choose(root: Node, options: ReadOptions, source: str) -> str:
    if len(options.columns) == 1:
        return options.columns[0].strip("/")
    fitted = options.fitted.vector if options.fitted and not options.columns else None
    if fitted and fitted in root:
        return fitted
    if any("pandas_type" in group.attrs for group in root.values() if group is not None):
        raise InputError(f"{source} is a pandas store, which is not supported; save the frame as Parquet")
    if is_anndata(root) and "X" in root and not options.columns:
        return "X"
    keys = _arrays(root)
    if len(keys) != 1 or options.columns:
        raise InputError(f"{source} holds the arrays {listed(keys) or '(none)'}; name one with `columns`")
    return keys[0]
