"""The passes behind an inverted index: draw rows as centres, and give every row its list."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.executors.map_combine import Pass, tree
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.model.centres import Centres, as_dense
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.sketch import hashing
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.sources.source import Source

NO_HIT = -1  # the id by which faiss says that it found nothing
_WAVES = 16
_PIECES_A_THREAD = 2  # in a wave, at least
_LARGEST_VALUE = 1e16  # whose squares float32 can add up


class Entries(NamedTuple):
    """Rows for the index."""

    vectors: Array
    ids: Array
    lists: Array


class Listed(NamedTuple):
    entries: list[Entries]
    dropped: int


class _Drawn(NamedTuple):
    vectors: Array
    priorities: Array


def draw_rows(job: Job, count: int, centres: Centres | None) -> Array:
    """Draw up to so many rows: evenly, or by their costs at the centres, as k-means++ does."""
    key = hashing.key(job.spec.seed, f"lists {centres.k if centres else 0}")
    work = Pass[_Drawn]("Drawing centres", partial(_draw, key, count), partial(_highest, count))
    drawn = job.run(work, centres).value
    return drawn.vectors[drawn.priorities > 0]


def list_rows(job: Job, centres: Centres, starts: Array) -> Iterator[Listed]:
    """Yield the rows a few pieces at a time, so that they are not all held beside the index.

    `starts` has each piece's first position, which is a row's id unless a column is kept.
    """
    source = job.source
    fewest = len(starts) if job.executor.is_remote else _PIECES_A_THREAD * job.executor.threads
    waves = blocks(len(starts), max(math.ceil(len(starts) / _WAVES), fewest))
    for number, wave in enumerate(waves, 1):
        work = Pass[Listed](f"Filling {number}/{len(waves)}", partial(_list, starts[wave]), _joined)
        some = Source(source.pieces[wave], source.payloads[wave])
        for held in job.executor.start(work, some, centres, span=1):
            yield job.executor.fetch(held).value


def _draw(key: np.uint64, count: int, centres: Centres | None, reader: PieceReader) -> _Drawn:
    def of_batch(batch: Batch) -> _Drawn:
        _ids(batch, 0)  # refuses them before the fit
        vectors = _vectors(batch)
        costs = 1 if centres is None else centres.nearest(vectors)[1]
        return _Drawn(vectors, costs / hashing.exponentials(key, batch.ids, 1)[:, 0])

    nothing = _Drawn(np.empty((0, reader.piece.schema.d), np.float32), np.empty(0))
    return tree(chain([nothing], map(of_batch, reader)), partial(_highest, count))


def _highest(count: int, parts: list[_Drawn]) -> _Drawn:
    vectors, priorities = map(np.concatenate, zip(*parts, strict=True))
    highest = np.argsort(-priorities, kind="stable")[:count]
    return _Drawn(vectors[highest], priorities[highest])


def _list(starts: Array, centres: Centres, reader: PieceReader) -> Listed:
    entries = []
    for batch in reader:
        vectors = _vectors(batch)
        entries.append(Entries(vectors, _ids(batch, starts[reader.number]), centres.nearest(vectors)[0]))
    return Listed(entries, reader.dropped)


def _joined(parts: list[Listed]) -> Listed:
    return Listed([one for part in parts for one in part.entries], sum(part.dropped for part in parts))


def _vectors(batch: Batch) -> Array:
    vectors = as_dense(batch.rows)
    if max(vectors.max(), -vectors.min()) > _LARGEST_VALUE:
        raise InputError(f"faiss works in float32, so rescale the data to below {_LARGEST_VALUE:g}")
    return vectors.astype(np.float32, copy=False)


def _ids(batch: Batch, start: int) -> Array:
    """Whole numbers may be stored as text, as those of a CSV file are."""
    if batch.kept is None:
        return batch.positions + start
    import pyarrow as pa  # an array needs none

    with suppress(pa.ArrowException):
        ids = batch.kept.column(0).cast(pa.int64()).fill_null(NO_HIT).to_numpy()
        if NO_HIT not in ids:
            return ids
    raise InputError(
        f"`id`: faiss needs a whole number of 64 bits, other than {NO_HIT}, in each row of "
        f"{batch.kept.column_names[0]!r}; without `id`, a hit gives the row's position"
    )
