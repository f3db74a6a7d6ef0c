"""Zarr arrays. One is a tree of objects, not a file, so its segments are runs of chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import (
    BLOCK_VALUES,
    Batch,
    Layout,
    Place,
    even_ranges,
    listed,
    matrix_shape,
)
from lpclust_dask.sources.dataset import Dataset, assemble
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.origins import stable_hash, values_origin
from lpclust_dask.store.access import attempt, changed, is_local, shown, store_settings

MAX_SLAB_BYTES = 256 << 20


@dataclass(frozen=True)
class ZarrSegment:
    url: str
    shape: tuple[int, ...]
    start: int
    stop: int
    step: int  # rows to read at once
    nbytes: int
    options: ReadOptions

    identity = None  # nothing short of listing every chunk tells whether the array has changed

    def count(self, payload: None) -> int:
        return self.stop - self.start

    def read(self, payload: None) -> Iterator[tuple[int, Batch]]:
        array, origin = _open(self.url, self.options), None
        if array.shape != self.shape:
            raise changed(self.url)
        for start, stop in even_ranges(self.start, self.stop, self.step):
            slab = attempt(
                partial(array.__getitem__, slice(start, stop)), self.url, self.options.storage_options
            )
            rows = slab.reshape(stop - start, -1)
            if origin is None:
                name = shown(self.url).rstrip("/").rpartition("/")[2]
                origin = stable_hash(name, self.stop, values_origin(self.start, self.shape, rows))
            yield origin, Batch(Place(shown(self.url), start), rows)


def plan_zarr(urls: Sequence[str], options: ReadOptions) -> Dataset:
    options.refuse_column_names("a Zarr array")
    layout, segments = None, []
    for url in urls:
        array = _open(url, options)
        n, d = matrix_shape(array.shape, array.dtype, shown(url))
        layout = layout or Layout(d)
        layout.check_width(shown(url))
        layout.require_width(d, shown(url))
        # Whole chunks, so that none is decoded twice, unless a row of them would not fit in memory.
        row_bytes = d * array.dtype.itemsize
        height = max(min(array.chunks[0], MAX_SLAB_BYTES // row_bytes), 1)
        step = height * max(BLOCK_VALUES // (height * d), 1)
        ranges = even_ranges(0, n, height * max(options.piece_bytes // (height * row_bytes), 1))
        segments += [
            ZarrSegment(url, array.shape, start, stop, step, (stop - start) * row_bytes, options)
            for start, stop in list(ranges) or [(0, 0)]
        ]
    assert layout is not None
    return assemble(segments, layout, options)


def _open(url: str, options: ReadOptions) -> Any:
    zarr = require("zarr", "zarr", shown(url))
    settings = None if is_local(url) else store_settings(url, options.storage_options)
    node = attempt(lambda: zarr.open(url, mode="r", storage_options=settings), url, options.storage_options)
    if isinstance(node, zarr.Group):
        arrays = dict(attempt(lambda: list(node.arrays()), url, options.storage_options))
        if len(arrays) != 1:
            raise InputError(
                f"{shown(url)} is a group; add an array's name to the path: {listed(sorted(arrays))}"
            )
        (array,) = arrays.values()
    else:
        array = node
    description = array.metadata.to_dict()
    if "pickle" in str([description.get(key) for key in ("filters", "compressor", "codecs")]).lower():
        raise InputError(
            f"{shown(url)} is stored with pickle, which could run code; save it as plain numbers"
        )
    return array
