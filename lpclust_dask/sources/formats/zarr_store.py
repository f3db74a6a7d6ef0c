"""Zarr arrays, and AnnData's sparse matrices. A store is not one file, so its segments are runs of chunks."""

from __future__ import annotations

import base64
import posixpath
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch, even_ranges, listed
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.formats.matrices import Matrix, Node, form_of, is_anndata
from lpclust_dask.sources.matching import first_schema, in_order
from lpclust_dask.sources.source import Source, assemble
from lpclust_dask.sources.source_ids import stable_hash, values_source_id
from lpclust_dask.store.access import (
    StorageOptions,
    attempt,
    changed,
    is_local,
    one_line,
    shown,
    store_settings,
)
from lpclust_dask.store.urls import Url

T = TypeVar("T")


@dataclass(frozen=True)
class ZarrSegment:
    store: ZarrStore
    path: str  # of the matrix
    shape: tuple[int, ...]
    order: Array | None  # of its columns
    start: int
    stop: int
    nbytes: int

    identity = None  # nothing short of listing every chunk tells whether the array has changed

    def count(self, payload: None) -> int:
        return self.stop - self.start

    def read(self, payload: None) -> Iterator[tuple[int, RawBatch]]:
        matrix = self.store.matrix(self.path)
        if matrix.shape != self.shape:
            raise changed(self.store.url)
        if self.start == self.stop:
            return
        place = Place(shown(self.store.url), self.start)
        source_id = None
        for stored in matrix.stored_rows(self.start, self.stop):
            if source_id is None:
                name = place.name.rstrip("/").rpartition("/")[2]
                source_id = stable_hash(name, self.stop, values_source_id(self.start, self.shape, stored))
            yield source_id, RawBatch(place, in_order(matrix.unpacked(stored), self.order))
            place = place.after(stored.shape[0])


def plan_zarr(urls: Sequence[str], options: ReadOptions) -> Source:
    options.refuse_column_names("a Zarr array")
    schema = None
    segments = []
    for url in urls:
        store = ZarrStore(url, options.storage_options)
        path = store.choose()
        matrix = store.matrix(path)
        if schema is None:
            schema = first_schema(matrix.d, matrix.column_names, options.fitted)
            schema = replace(schema, sparse=matrix.form != "dense")
            schema.check_width(shown(url))
        order = matrix.column_order(schema, options)
        step = matrix.height * max(options.piece_bytes // (matrix.height * matrix.row_bytes), 1)
        segments += [
            ZarrSegment(store, path, matrix.shape, order, start, stop, (stop - start) * matrix.row_bytes)
            for start, stop in list(even_ranges(0, matrix.n, step)) or [(0, 0)]
        ]
    assert schema is not None
    return assemble(segments, schema, options)


@dataclass(frozen=True)
class ZarrStore:
    """The hierarchy around a URL. Its paths are those of whole URLs, since it has no root to speak of."""

    url: str
    settings: StorageOptions = field(repr=False)

    def choose(self) -> str:
        """Return the path of the matrix that the URL stands for."""
        path = Url.of(self.url).place
        node = self._open(path, must_exist=True)
        if form_of(node):
            return path
        if attempt(lambda: is_anndata(node) and "X" in node, self.url, self.settings):
            return posixpath.join(path, "X")
        members = dict(self._asking(lambda: list(node.members())))
        arrays = sorted(name for name, member in members.items() if _may_hold_rows(member))
        without_coordinates = [name for name in arrays if _dimensions(members[name]) != (name,)]
        data = without_coordinates or arrays
        if len(data) != 1:
            names = listed(data or sorted(members))
            raise InputError(f"{shown(self.url)} is a group; add an array's name to the path: {names}")
        return posixpath.join(path, data[0])

    def matrix(self, path: str) -> Matrix:
        return Matrix(self, path, self._open(path, must_exist=True), shown(self.url))

    def node(self, path: str) -> Node | None:
        own = Url.of(self.url).place
        is_outside = own.lower().endswith(".zarr") and not path.startswith(f"{own}/")
        return None if is_outside else self._open(path, must_exist=False)

    def read(self, array: Node, rows: slice) -> Array:
        return attempt(lambda: array[rows], self.url, self.settings)

    def attributes(self, array: Node) -> Mapping[str, object]:
        """xarray keeps the fill value as the array's own in Zarr 2, and a float's as base64 in Zarr 3."""
        found = dict(array.attrs)
        if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in found and array.fill_value is not None:
            found.setdefault("_FillValue", array.fill_value.item())
        if isinstance(found.get("_FillValue"), str):
            with suppress(ValueError, struct.error):  # the text is then refused as no number
                (found["_FillValue"],) = struct.unpack("<d", base64.b64decode(found["_FillValue"]))
        return found

    def coordinate(self, path: str, array: Node) -> Node | None:
        dimensions = _dimensions(array)
        if len(dimensions) != 2 or not dimensions[1]:
            return None
        return self.node(posixpath.join(posixpath.dirname(path), dimensions[1]))

    def _open(self, path: str, must_exist: bool) -> Node:
        zarr = require("zarr", "zarr", f"reading {shown(self.url)}")
        url = Url.of(self.url).at(path)
        settings = None if is_local(url) else store_settings(url, self.settings)

        def opened() -> Node:
            try:
                return zarr.open(url, mode="r", storage_options=settings)
            except FileNotFoundError:
                if must_exist:
                    raise
                return None

        node = self._asking(opened)
        description = node.metadata.to_dict() if form_of(node) == "dense" else {}
        if "pickle" in str([description.get(key) for key in ("filters", "compressor", "codecs")]).lower():
            raise InputError(
                f"{shown(url)} is stored with pickle, which could run code; save it as plain numbers"
            )
        return node

    def _asking(self, action: Callable[[], T]) -> T:
        """Read metadata, which names the codecs."""

        def explained() -> T:
            try:
                return action()
            except (KeyError, ValueError) as error:
                if "codec" not in f"{type(error).__name__} {error}".lower():
                    raise
                raise InputError(
                    f"{shown(self.url)} needs a codec whose plug-in is missing ({one_line(error)}); "
                    "install the package that provides it, such as imagecodecs"
                ) from None

        return attempt(explained, self.url, self.settings)


def _may_hold_rows(node: Node) -> bool:
    """AnnData stores an absent member, and xarray a single value, as an array without axes."""
    return form_of(node) is not None and getattr(node, "shape", None) != ()


def _dimensions(node: Node) -> tuple[str | None, ...]:
    """Return the names of an array's axes."""
    return tuple(node.attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", None) or ())
